"""One fit's density, drawn over a histogram of its values, with those set aside marked.

With no values, the *pilot* stands in for them: the fit's own estimate that assumes no shape.
"""

from __future__ import annotations

import math
import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lcjax.distributions import LogConcaveMixture, WithAtoms
from lcjax.plotting.axis import Axis, compact
from lcjax.plotting.view import VIEW_TAIL, View, atoms_of
from lcjax.results.cells import label_text
from lcjax.results.fit_result import FitResult
from lcjax.results.status import Status
from lcjax.steps.summary.grid import grid_step

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart under colour blindness.
FIT = "#0072B2"  # blue
_ASIDE = "#D55E00"  # vermilion
_COMPONENT = "#009E73"  # green
KEPT = "#C8CCD2"  # a light grey beside them
ATOM = "#CC79A7"  # purple
# Matplotlib would read a user's text between dollar signs as a formula.
AS_TEXT: Any = {"parse_math": False, "usetex": False}
# So many fit over a small panel.
TITLE_CHARACTERS = 36
# The room left at each side, as a share of the panel's width.
_VIEW_MARGIN = 0.04
# More bars than this would be too thin to see.
_MAX_BINS = 120
# So many of the pilot's quantiles stand in for values that no bar shows their spacing.
_PILOT_POINTS = 8192
# More marks of values set aside would overlap, and only swell the file.
_MAX_RUG_MARKS = 500
# So few values make no histogram, and each gets a tick.
_FEW_VALUES = 25
# A tick's height, as a share of the panel's.
_TICK = 0.07
# A normal sample spans about this many times the reciprocal of its peak density.
_PEAK_WIDTHS = 3
# Up to this many integers in view, each gets a dot.
_MAX_DOTS = 60
# A log scale goes this far below the peak, past what most samples can show.
_LOG_DECADES = 4
# The height of an atom that holds everything, as a share of the panel's.
_FULL_STEM = 0.85
# The width of an atom's label, as a share of the panel's.
_LABEL_WIDTH = 0.1


class _Data(NamedTuple):
    values: np.ndarray
    weights: np.ndarray
    noise: np.ndarray  # each value's `outlier_probability`
    from_pilot: bool = False

    @property
    def aside(self) -> np.ndarray:
        return self.noise > 0.5


def start_panel(axes: Axes, result: FitResult, label: Any) -> bool:
    """Write the title, and the cause if the fit failed. Returns whether there is a fit to draw."""
    _set_title(axes, result, label)
    if result.status == Status.OK:
        return True
    cause = textwrap.fill(Status(int(result.status)).message.split(";")[0], TITLE_CHARACTERS)
    axes.text(0.5, 0.5, cause, ha="center", va="center", size="small", color="dimgrey")
    axes.set(xticks=[], yticks=[])
    return False


def draw_values(axes: Axes, result: FitResult, values: Any, weights: Any, log: bool) -> str:
    """Draw a fit over its values, or else over its pilot. Returns what the heights are."""
    data = _pilot_data(result) if values is None else _data(result, values, weights)
    discrete, (atoms, chances) = result.dist.discrete, atoms_of(result)
    view = View.of(result)
    axis, (low, high) = view.axis, _limits(result, data, view)
    grid = axis.grid(low, high)
    grid = np.unique(np.round(grid) if discrete else grid)
    components = _densities(result.dist, grid) * axis.stretch(grid)[:, None]
    density = components.sum(axis=1)

    _count_unseen(axes, data, low, high)
    _draw_atoms(axes, atoms, chances, axis.place(atoms) / np.ptp(axis.place([low, high])))
    if len(data.values) <= _FEW_VALUES and data.weights.sum() <= _FEW_VALUES:
        backdrop = _draw_rug(axes, data, low, high)
    else:
        backdrop = _draw_histogram(axes, result, data, axis, grid, density)
    used = [curve for curve in components.T if curve.any()]
    for curve in used if len(used) > 1 else ():
        axes.plot(grid, curve, "--", color=_COMPONENT, linewidth=1, label="component")
    marker = "o" if discrete and len(grid) <= _MAX_DOTS else ""
    style = {"color": FIT, "linewidth": 1.6, "marker": marker, "markersize": 3}
    if used:
        axes.plot(grid, density, **style, label="fit")

    peak = density.max() or 1.0
    axis.apply(axes, low, high, discrete)
    # Heights are per unit of the axis, so on a bent one their figures would mislead.
    scale_heights(axes, peak, backdrop.max(initial=peak), log, bool(used) and not axis.name)
    return "probability" if discrete else "density"


def _pilot_data(result: FitResult) -> _Data:
    """Evenly spaced quantiles of the pilot, which stand in for the values."""
    values = np.asarray(result.pilot.icdf((np.arange(_PILOT_POINTS) + 0.5) / _PILOT_POINTS), float)
    return _Data(values, np.ones_like(values), np.zeros_like(values), from_pilot=True)


def _data(result: FitResult, values: Any, weights: Any) -> _Data:
    weights = np.ones_like(values) if weights is None else weights
    used = ~np.isnan(values) & (weights > 0)
    values = values[used]
    return _Data(values, weights[used], np.asarray(result.outlier_probability(values), float))


def scale_heights(axes: Axes, peak: float, top: float, log: bool, numbered: bool) -> None:
    """Set the vertical axis for a fit that reaches `peak`, over data that reach `top`."""
    if log:
        axes.set_yscale("log")
        axes.set_ylim(peak / 10**_LOG_DECADES, 3 * top)
    else:
        # A spike is cut short sooner than let it flatten the fit.
        axes.set_ylim(0, 1.12 * min(top, 3 * peak))
        # A common factor would be written above the axis, where the title is.
        axes.yaxis.set_major_formatter(lambda height, _: compact(float(f"{height:.6g}")))
    if not numbered:
        axes.tick_params(axis="y", which="both", left=False, labelleft=False)


def _densities(dist: Any, grid: np.ndarray) -> np.ndarray:
    """The weighted components, a column each."""
    if isinstance(dist, LogConcaveMixture | WithAtoms):
        return np.asarray(dist.weights) * np.asarray(dist.components.prob(grid[:, None]))
    return np.asarray(dist.prob(grid))[:, None]


def _limits(result: FitResult, data: _Data, view: View) -> tuple[float, float]:
    """The view, adjusted to the data."""
    axis = view.axis
    low, high = axis.place([view.low, view.high])
    least, greatest = axis.place(result.kept_range)
    if result.borrowed is not None and result.screening is not None:  # show what was borrowed
        borrowed = axis.place(result.screening.body_range)
        least, greatest = min(least, borrowed[0]), max(greatest, borrowed[1])
    # The tails of a small sample are long and thin: show only their start.
    if (kept_span := greatest - least) > 0:
        low, high = max(low, least - kept_span / 2), min(high, greatest + kept_span / 2)
    atoms = axis.place(atoms_of(result)[0])
    if isinstance(result.dist, WithAtoms) and result.dist.body_weight == 0:
        low, high = least, greatest
    low, high = atoms.min(initial=low), atoms.max(initial=high)
    unit = float(result.dist.discrete and not axis.name)
    span, places = max(high - low, 2 * unit), axis.place(data.values)
    # Values up to a span further out widen the view. Those beyond are counted at the edge, or they
    # would squeeze the fit to a line. A bent axis has little room for them, and a cut view none.
    reach = 0 if view.is_cut else span / 4 if axis.name else span
    near = places[(places >= low - reach) & (places <= high + reach)]
    low, high = near.min(initial=low), near.max(initial=high)
    margin = max(_VIEW_MARGIN * (high - low), unit) or abs(high) / 2 or 1.0
    return tuple(axis.value([low - margin, high + margin]).tolist())


def _draw_atoms(axes: Axes, atoms: np.ndarray, chances: np.ndarray, places: np.ndarray) -> None:
    """An atom has no density, so its stem has a scale of its own, and its chance on top.

    `places` are in widths of the panel.
    """
    along, labelled = axes.get_xaxis_transform(), []
    style = {"color": ATOM, "marker": "o", "markevery": [1], "markersize": 4, "zorder": 3}
    for i in np.argsort(-chances):
        height = _FULL_STEM * math.sqrt(chances[i])
        axes.plot([atoms[i]] * 2, [0, height], **style, transform=along, label="atom")
        if all(abs(places[i] - other) > _LABEL_WIDTH for other in labelled):
            labelled.append(places[i])
            text = f"{100 * chances[i]:.{0 if chances[i] >= 0.01 else 1}f}%"
            axes.text(float(atoms[i]), height + 0.03, text, transform=along, ha="center", size=8)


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


def _draw_rug(axes: Axes, data: _Data, low: float, high: float) -> np.ndarray:
    """A tick for each value, which is longer where values repeat. There are no bars."""
    visible = (data.values >= low) & (data.values <= high)
    for which, color, label in (~data.aside, "dimgrey", "value"), (data.aside, _ASIDE, "set aside"):
        marks, repeats = np.unique(data.values[visible & which], return_counts=True)
        if marks.size:
            style = {"colors": color, "linewidth": 1.2, "label": label, "gid": "rug"}
            axes.vlines(
                marks, 0, _TICK * repeats**0.5, transform=axes.get_xaxis_transform(), **style
            )
    return np.zeros(1)


def _draw_histogram(
    axes: Axes, result: FitResult, data: _Data, axis: Axis, grid: np.ndarray, density: np.ndarray
) -> np.ndarray:
    """Draw the bars and mark what was set aside. Returns the bars' heights."""
    (values, weights, noise, from_pilot), aside = data, data.aside
    visible = (values >= grid[0]) & (values <= grid[-1])
    # Scaled so that the part kept has the same area as the fit.
    count = weights.sum() * max(1 - float(result.outlier_share), VIEW_TAIL)
    for atom, chance in zip(*atoms_of(result), strict=True):
        weights = _without_atom(values, weights, atom, count * chance)
    kept_values = values[visible & (noise < 1) & (weights > 0)]
    if not (kept_values.size and density.any()):
        return np.zeros(1)
    step = 1.0 if result.dist.discrete else _rounding_step(kept_values)
    view, peak = np.ptp(axis.place(grid)), density.max()
    places = axis.place(values[visible]), axis.place(kept_values)
    edges = axis.value(_bin_edges(*places, 0.0 if axis.name else step, view, peak))
    if step and axis.name:
        origin = kept_values.min() - step / 2
        steps = (edges - origin) / step
        edges = origin + step * np.unique([*np.floor(steps[:-1]), np.ceil(steps[-1])])
    area = count * np.diff(axis.place(edges))
    kept, total = (
        np.histogram(values[visible], edges, weights=part[visible])[0]
        for part in (weights * (1 - noise), weights)
    )
    axes.stairs(kept / area, edges, fill=True, color=KEPT, label="pilot" if from_pilot else "data")
    if noise[visible].any():
        style = {"color": _ASIDE, "alpha": 0.55, "linewidth": 0, "label": "set aside"}
        axes.stairs(total / area, edges, baseline=kept / area, fill=True, **style)
    # One value among thousands makes too low a bar to see.
    if (marks := np.unique(values[visible & aside])).size:
        marks = marks[:: math.ceil(marks.size / _MAX_RUG_MARKS)]
        along = axes.get_xaxis_transform()
        axes.plot(marks, np.full(marks.size, 0.03), "|", color=_ASIDE, transform=along, gid="rug")
    return total / area


def _without_atom(values: np.ndarray, weights: np.ndarray, atom: Any, count: float) -> np.ndarray:
    """The weights, less `count` from the values nearest the atom: a pilot's only lie near it."""
    order = np.argsort(np.abs(values - atom), kind="stable")
    left = np.empty_like(weights)
    left[order] = np.clip(np.cumsum(weights[order]) - count, 0, weights[order])
    return np.where(left > 1e-3 * weights, left, 0)


def _rounding_step(values: np.ndarray) -> float:
    """The spacing of the grid that the values lie on, or 0 if there is none."""
    with np.errstate(invalid="ignore"):
        return float(grid_step(np.diff(np.unique(values))[None])[0, 0])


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
    name = label_text(", ".join(map(label_text, parts)), TITLE_CHARACTERS)
    facts = f"n = {int(result.n):,}"
    if result.status == Status.OK:
        facts += f", misfit {float(result.misfit):.2f}"
        if result.borrowed is not None:
            facts = f"n = {int(result.n):,}, {float(result.borrowed):.0%} borrowed"
        if result.outlier_share > 0:
            facts += f", {100 * float(result.outlier_share):.2g}% set aside"
    title = f"{name}\n{facts}" if name else facts
    axes.set_title(title, size=9, **AS_TEXT)
