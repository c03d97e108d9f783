"""The horizontal axis of a panel: linear, or bent for a fit that spans orders of magnitude."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lcjax.distributions.transform import ASINH, IDENTITY, LOG

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# So many fit under a small panel.
_TICKS = 5
# Enough for a curve to look smooth.
_CURVE_POINTS = 600


class Axis(NamedTuple):
    """A value's place is itself, its logarithm, or asinh((value - center) / scale)."""

    kind: int = IDENTITY
    center: float = 0.0
    scale: float = 1.0

    @property
    def name(self) -> str:
        return {IDENTITY: "", LOG: "log axis", ASINH: "asinh axis"}[self.kind]

    def place(self, values: Any) -> np.ndarray:
        values = np.asarray(values, float)
        with np.errstate(all="ignore"):
            if self.kind == LOG:
                return np.log(np.maximum(values, 0))
            return np.arcsinh((values - self.center) / self.scale) if self.kind else values

    def value(self, places: Any) -> np.ndarray:
        places = np.asarray(places, float)
        with np.errstate(over="ignore"):
            if self.kind == LOG:
                return np.exp(places)
            return self.center + self.scale * np.sinh(places) if self.kind else places

    def grid(self, low: float, high: float) -> np.ndarray:
        """The values at which to draw a curve."""
        return self.value(np.linspace(self.place(low), self.place(high), _CURVE_POINTS))

    def stretch(self, values: np.ndarray) -> np.ndarray:
        """The length in values of one unit of place. Times this, a density's area is its mass."""
        if self.kind == LOG:
            return values
        return np.hypot(values - self.center, self.scale) if self.kind else np.ones_like(values)

    def apply(self, axes: Axes, low: float, high: float, discrete: bool) -> None:
        if self.kind == LOG:
            axes.set_xscale("log")
        elif self.kind == ASINH:
            axes.set_xscale("function", functions=(self.place, self.value))
        if self.kind == IDENTITY:
            axes.locator_params(axis="x", nbins=_TICKS, integer=discrete, min_n_ticks=1)
            axes.xaxis.get_offset_text().set_fontsize("small")
        else:
            ticks = self._round_values(low, high, discrete)
            axes.set_xticks(ticks, map(compact, ticks))
            axes.set_xticks([], minor=True)
            axes.set_xlabel(self.name, size=8, loc="right", color="dimgrey", labelpad=1)
        axes.set_xlim(low, high)

    def _round_values(self, low: float, high: float, discrete: bool) -> list[float]:
        """The roundest value near the middle of each of `_TICKS` equal stretches of the axis."""
        start, stop = self.place([low, high])
        middles = start + (stop - start) * (np.arange(_TICKS) + 0.5) / _TICKS
        reach = (stop - start) / _TICKS / 4
        ticks = {_roundest(*self.value([middle - reach, middle + reach])) for middle in middles}
        return sorted(tick for tick in ticks if not discrete or tick % 1 == 0)


def _roundest(low: float, high: float) -> float:
    """The number from `low` to `high` that is a multiple of the largest of 1, 2, 5, 10, 20...."""
    if low <= 0 <= high:
        return 0.0
    top = math.ceil(math.log10(max(abs(low), abs(high))))
    units = (digit * 10.0**power for power in range(top, top - 17, -1) for digit in (5, 2, 1))
    multiples = (math.ceil(low / unit) * unit for unit in units)
    return next((float(f"{value:.15g}") for value in multiples if value <= high), low)


def compact(value: float) -> str:
    """In full where that is short, and otherwise as in 2.5e7."""
    if value == 0 or 1e-3 <= abs(value) < 1e5:
        return f"{value:,.12g}"
    return np.format_float_scientific(value, 12, trim="-", exp_digits=1).replace("+", "")
