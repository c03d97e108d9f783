"""One fit, drawn over its data."""

from __future__ import annotations

import math
import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lcjax.distributions import LogConcaveMixture
from lcjax.result import FitResult
from lcjax.status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart under colour blindness.
_FIT, _ASIDE, _COMPONENT, _KEPT = "#0072B2", "#D55E00", "#009E73", "#C8CCD2"
_TITLE_CHARACTERS = 36

# The view holds all but this much of the fit on each side. Values up to one such span further
# out widen it; those beyond are counted at the edge, or they would squeeze the fit to a line.
_VIEW_TAIL = 1e-3
_VIEW_MARGIN = 0.04
_CURVE_POINTS = 600
_MAX_BINS = 120
_PILOT_POINTS = 8192  # Enough that no bar shows their spacing.
_MAX_RUG_MARKS = 500
# A normal sample spans about this many times the reciprocal of its peak density.
_PEAK_WIDTHS = 3
# Values are judged this many at a time. One size, one compile.
_CHUNK_VALUES = 8192
# Up to this many integers in view, each gets a dot.
_MAX_DOTS = 60
_LOG_DECADES = 4


class _Data(NamedTuple):
    values: np.ndarray
    weights: np.ndarray
    noise: np.ndarray  # each value's `outlier_probability`
    from_pilot: bool = False

    @property
    def aside(self) -> np.ndarray:
        return self.noise > 0.5


def draw_panel(
    axes: Axes, result: FitResult, values: Any, weights: Any, label: Any, log: bool
) -> None:
    """Draw one dataset's fit over its values, or over its pilot if `values` is `None`."""
    _set_title(axes, result, label)
    data = _pilot_data(result) if values is None else _data(result, values, weights)
    _draw_fit(axes, result, data, log)


def _pilot_data(result: FitResult) -> _Data:
    """Evenly spaced quantiles of the pilot, which stand in for the values."""
    values = np.asarray(result.pilot.icdf((np.arange(_PILOT_POINTS) + 0.5) / _PILOT_POINTS), float)
    return _Data(values, np.ones_like(values), np.zeros_like(values), from_pilot=True)


def _data(result: FitResult, values: Any, weights: Any) -> _Data:
    values = np.asarray(values, dtype=float)
    weights = np.ones_like(values) if weights is None else np.asarray(weights, dtype=float)
    if weights.shape != values.shape:
        raise ValueError(f"a dataset has {values.size} values but {weights.size} weights")
    used = ~np.isnan(values) & (weights > 0)
    values = values[used]
    chunks = np.resize(values, (-(-values.size // _CHUNK_VALUES), _CHUNK_VALUES))
    noise = np.ravel([np.asarray(result.outlier_probability(chunk), float) for chunk in chunks])
    return _Data(values, weights[used], noise[: values.size])


def _draw_fit(axes: Axes, result: FitResult, data: _Data, log: bool) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize="small")
    if result.status != Status.OK:
        cause = textwrap.fill(Status(int(result.status)).message.split(";")[0], _TITLE_CHARACTERS)
        axes.text(0.5, 0.5, cause, ha="center", va="center", size="small", color="dimgrey")
        axes.set(xticks=[], yticks=[])
        return
    low, high = _view(result, data)
    discrete = result.dist.discrete
    grid = np.linspace(low, high, _CURVE_POINTS)
    grid = np.round(grid) if discrete else grid
    density, components = map(np.asarray, _densities(result, grid))
    grid, first = np.unique(grid, return_index=True)
    density, components = density[first], components[first]

    _count_unseen(axes, data, low, high)
    backdrop = _draw_histogram(axes, result, data, grid, density)
    used = [curve for curve in components.T if curve.any()]
    for curve in used if len(used) > 1 else ():
        axes.plot(grid, curve, "--", color=_COMPONENT, linewidth=1, label="component")
    marker = "o" if discrete and len(grid) <= _MAX_DOTS else ""
    axes.plot(grid, density, color=_FIT, linewidth=1.6, marker=marker, markersize=3, label="fit")

    peak = density.max() or 1.0
    top = max(peak, backdrop.max(initial=0))
    axes.set_xlim(low, high)
    axes.locator_params(axis="x", nbins=5, integer=discrete, min_n_ticks=1)
    axes.xaxis.get_offset_text().set_fontsize("small")
    if log:
        axes.set_yscale("log")
        axes.set_ylim(peak / 10**_LOG_DECADES, 3 * top)
    else:
        # A spike is cut short sooner than let it flatten the fit.
        axes.set_ylim(0, 1.12 * min(top, 3 * peak))


@jax.jit
def _central_range(result: FitResult) -> jax.Array:
    return result.dist.icdf(jnp.array([_VIEW_TAIL, 1 - _VIEW_TAIL]))


@jax.jit
def _densities(result: FitResult, grid: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The fit, and its weighted components as a column each."""
    dist = result.dist
    density = dist.prob(grid)
    components = density[:, None]
    if isinstance(dist, LogConcaveMixture):
        components = dist.weights * dist.components.prob(grid[:, None])
    return density, components


def _view(result: FitResult, data: _Data) -> tuple[float, float]:
    low, high = map(float, np.asarray(_central_range(result)))
    least, greatest = map(float, np.asarray(result.kept_range))
    # The tails of a small sample are long and thin: show only their start.
    if (kept_span := greatest - least) > 0:
        low, high = max(low, least - kept_span / 2), min(high, greatest + kept_span / 2)
    span = max(high - low, 2.0 if result.dist.discrete else 0.0)
    near = data.values[(data.values >= low - span) & (data.values <= high + span)]
    low, high = float(near.min(initial=low)), float(near.max(initial=high))
    margin = max(_VIEW_MARGIN * (high - low), 1.0 if result.dist.discrete else 0.0)
    return low - margin, high + margin


def _count_unseen(axes: Axes, data: _Data, low: float, high: float) -> None:
    for beyond, x, side, template in (
        (data.values < low, 0.01, "left", "← {} more"),
        (data.values > high, 0.99, "right", "{} more →"),
    ):
        if beyond.any():
            color = _ASIDE if data.aside[beyond].any() else "dimgrey"
            text = template.format(
                f"{100 * beyond.mean():.2g}%" if data.from_pilot else f"{beyond.sum():,}"
            )
            axes.text(x, 0.99, text, transform=axes.transAxes, ha=side, va="top", c=color, size=8)


def _draw_histogram(
    axes: Axes, result: FitResult, data: _Data, grid: np.ndarray, density: np.ndarray
) -> np.ndarray:
    """Draw the bars and mark what was set aside. Returns the bars' heights."""
    (values, weights, noise, from_pilot), aside = data, data.aside
    visible = (values >= grid[0]) & (values <= grid[-1])
    kept_values = values[visible & (noise < 1)]
    if not kept_values.size:
        return np.zeros(1)
    step = 1.0 if result.dist.discrete else _rounding_step(kept_values)
    edges = _bin_edges(values[visible], kept_values, step, np.ptp(grid), density.max())
    # Scaled so that the part kept has the same area as the fit.
    area = weights.sum() * max(1 - float(result.outlier_share), _VIEW_TAIL) * np.diff(edges)
    kept, total = (
        np.histogram(values[visible], edges, weights=part[visible])[0]
        for part in (weights * (1 - noise), weights)
    )
    axes.stairs(kept / area, edges, fill=True, color=_KEPT, label="pilot" if from_pilot else "data")
    if noise[visible].any():
        style = {"color": _ASIDE, "alpha": 0.55, "linewidth": 0, "label": "set aside"}
        axes.stairs(total / area, edges, baseline=kept / area, fill=True, **style)
    # One value among thousands makes too low a bar to see.
    if (marks := np.unique(values[visible & aside])).size:
        marks = marks[:: math.ceil(marks.size / _MAX_RUG_MARKS)]
        along = axes.get_xaxis_transform()
        axes.plot(marks, np.full(marks.size, 0.03), "|", color=_ASIDE, transform=along, gid="rug")
    return total / area


def _rounding_step(values: np.ndarray) -> float:
    """The spacing of the grid that the values lie on, or 0 if there is none."""
    gaps = np.diff(np.unique(values))
    if not gaps.size:
        return 0.0
    steps = gaps / gaps.min()
    return gaps.min() if np.allclose(steps, np.round(steps), rtol=0, atol=0.05) else 0.0


def _bin_edges(
    visible: np.ndarray, kept: np.ndarray, step: float, view: float, peak: float
) -> np.ndarray:
    """Bins of Rice's width. For rounded values, whole steps, or the bars would form a comb."""
    # Narrow modes far apart need finer bins than their range suggests.
    span = min(np.ptp(kept), _PEAK_WIDTHS / peak) if peak else np.ptp(kept)
    width = max(span / (2 * kept.size ** (1 / 3)), view / _MAX_BINS)
    if step:
        width = step * max(round(width / step), 1)
    origin = kept.min() - step / 2
    first, last = np.floor((np.array([visible.min(), visible.max()]) - origin) / width)
    return origin + width * np.arange(first, last + 2)


def _set_title(axes: Axes, result: FitResult, label: Any) -> None:
    parts: Any = label if isinstance(label, tuple | np.void) else [label]
    name = plain(", ".join(map(str, parts)))
    if len(name) > _TITLE_CHARACTERS:
        half = _TITLE_CHARACTERS // 2
        name = f"{name[:half]}…{name[-half:]}"
    facts = f"n = {int(result.n):,}"
    if result.status == Status.OK:
        facts += f", misfit {float(result.misfit):.2f}"
        if result.outlier_share > 0:
            facts += f", {100 * float(result.outlier_share):.2g}% set aside"
    title = f"{name}\n{facts}" if name else facts
    axes.set_title(title, size=9, parse_math=False, usetex=False)


def plain(text: str) -> str:
    """One line without control characters, which SVG cannot hold."""
    return "".join(character if character.isprintable() else " " for character in text)
