"""Fits drawn over their data. Needs Matplotlib: `pip install 'lcjax[plot]'`."""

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
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart under colour blindness.
_FIT, _ASIDE, _COMPONENT, _KEPT = "#0072B2", "#D55E00", "#009E73", "#C8CCD2"
_PANEL_INCHES, _LONE_INCHES = (3.4, 2.5), (6.4, 4.0)
_TITLE_CHARACTERS = 36

# The view holds all but this much of the fit on each side. Values up to one such span further
# out widen it; those beyond are counted at the edge, or they would squeeze the fit to a line.
_VIEW_TAIL = 1e-3
_VIEW_MARGIN = 0.04
_CURVE_POINTS = 600
_MAX_BINS = 120
_MAX_RUG_MARKS = 500
# Up to this many integers in view, each gets a dot.
_MAX_DOTS = 60
_LOG_DECADES = 4


class _Data(NamedTuple):
    values: np.ndarray
    weights: np.ndarray
    aside: np.ndarray


def plot(
    result: FitResult,
    samples: Any = None,
    *,
    weights: Any = None,
    labels: Any = None,
    log: bool = False,
    max_panels: int = 16,
    xlabel: str | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Draw each fit over a histogram of its data, with the values set aside marked.

    Args:
        result: One fit or a batch.
        samples: The data as `fit` took it. Without it, each fit is drawn over its pilot.
        weights: The weights as `fit` took them.
        labels: A title per dataset, such as the labels from `fit_groups`.
        log: Use a log scale, on which a log-concave density is concave.
        max_panels: Of a larger batch, this many fits are drawn, the largest `misfit` first.
        xlabel: What the values are.
        figure: An empty figure to draw in. By default, a new one from `pyplot`.
    """
    if max_panels < 1:
        raise ValueError(f"max_panels must be at least 1, not {max_panels}")
    shape = result.batch_shape
    if 0 in shape:
        raise ValueError("the batch is empty, so there is nothing to plot")
    if weights is not None and samples is None:
        raise ValueError("weights need the samples that they belong to")
    datasets = None if samples is None else _datasets(samples, shape, "samples")
    if weights is not None and np.ndim(next(iter(weights), 0)) == 0 and shape:
        weights = np.broadcast_to(weights, (*shape, len(weights)))
    weight_sets = None if weights is None else _datasets(weights, shape, "weights")
    titles = _titles(labels, shape)
    result = jax.device_get(result)
    shown, heading = _choose(result, max_panels)

    figure = _new_figure() if figure is None else figure
    panels = _lay_out(figure, len(shown))
    for axes, flat in zip(panels, shown, strict=True):
        one = result[np.unravel_index(flat, shape)]
        data = None
        if datasets is not None:
            data = _data(one, datasets[flat], None if weight_sets is None else weight_sets[flat])
        _draw_panel(axes, one, data, log)
        index = ", ".join(map(str, np.unravel_index(flat, shape)))
        _set_title(axes, one, titles[flat] if titles else index and f"dataset {index}")
    if heading:
        figure.suptitle(heading)
    quantity = "probability" if result.dist.discrete else "density"
    figure.supylabel(quantity, fontsize="medium")
    if xlabel:
        figure.supxlabel(_plain(xlabel), fontsize="medium", parse_math=False, usetex=False)
    _add_legend(figure, panels)
    return figure


def _new_figure() -> Figure:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("lcjax.plot needs Matplotlib: pip install 'lcjax[plot]'") from error
    return pyplot.figure()


def _datasets(samples: Any, shape: tuple[int, ...], name: str) -> Any:
    """Something to index by position in the flattened batch."""
    if len(shape) == 1 and isinstance(samples, list | tuple):
        found, datasets = (len(samples),) if all(map(np.ndim, samples)) else (), samples
    else:
        array = np.asarray(samples)
        found, datasets = array.shape[:-1], array.reshape(-1, *array.shape[-1:])
    if found != shape:
        raise ValueError(f"{name} has batch shape {found}, but the result has {shape}")
    return datasets


def _titles(labels: Any, shape: tuple[int, ...]) -> list[Any]:
    if labels is None:
        return []
    titles = list(labels) if isinstance(labels, list | tuple) else list(np.ravel(labels))
    if len(titles) != math.prod(shape):
        raise ValueError(f"there are {len(titles)} labels for {math.prod(shape)} datasets")
    return titles


def _choose(result: FitResult, max_panels: int) -> tuple[np.ndarray, str]:
    """Which datasets to draw, and a heading that says so."""
    fitted = np.ravel(result.status) == Status.OK
    if fitted.size <= max_panels:
        return np.arange(fitted.size), ""
    misfit = np.where(fitted, np.ravel(result.misfit), -np.inf)
    shown = np.argsort(-misfit, kind="stable")[: min(max_panels, fitted.sum() or max_panels)]
    heading = f"The {len(shown)} worst of {fitted.sum():,} fits, by misfit" if fitted.any() else ""
    failed = "" if fitted.all() else f"{np.sum(~fitted):,} could not be fitted"
    return shown, "; ".join(filter(None, [heading, failed]))


def _lay_out(figure: Figure, count: int) -> list[Axes]:
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    width, height = _LONE_INCHES if count == 1 else _PANEL_INCHES
    figure.set_size_inches(columns * width + 1.4, rows * height + 0.4)
    figure.set_layout_engine("constrained")
    grid = figure.add_gridspec(rows, columns)
    return [figure.add_subplot(grid[i]) for i in range(count)]


def _data(result: FitResult, values: Any, weights: Any) -> _Data:
    values = np.asarray(values, dtype=float)
    weights = np.ones_like(values) if weights is None else np.asarray(weights, dtype=float)
    if weights.shape != values.shape:
        raise ValueError(f"a dataset has {values.size} values but {weights.size} weights")
    used = ~np.isnan(values) & (weights > 0)
    values, kept_range = values[used], np.asarray(result.kept_range)
    # In the fit's precision, or the least and greatest value kept could round to outside.
    with np.errstate(over="ignore"):
        rounded = values.astype(kept_range.dtype)
    return _Data(values, weights[used], (rounded < kept_range[0]) | (rounded > kept_range[1]))


def _draw_panel(axes: Axes, result: FitResult, data: _Data | None, log: bool) -> None:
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
    density, components, pilot = map(np.asarray, _densities(result, grid))
    grid, first = np.unique(grid, return_index=True)
    density, components, pilot = density[first], components[first], pilot[first]

    # The backdrop is scaled so that the part kept has the fit's area.
    kept_share = max(1 - float(result.outlier_share), _VIEW_TAIL)
    if data is None:
        backdrop = pilot / kept_share
        axes.fill_between(grid, backdrop, step="mid", color=_KEPT, linewidth=0, label="pilot")
    else:
        backdrop = _draw_data(axes, data, low, high, kept_share)
    used = [curve for curve in components.T if curve.any()]
    for curve in used if len(used) > 1 else ():
        axes.plot(grid, curve, "--", color=_COMPONENT, linewidth=1, label="component", zorder=3)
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
def _densities(result: FitResult, grid: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The fit, its weighted components (one column each) and the pilot."""
    dist = result.dist
    density = dist.prob(grid)
    components = density[:, None]
    if isinstance(dist, LogConcaveMixture):
        components = dist.weights * dist.components.prob(grid[:, None])
    return density, components, result.pilot.prob(grid)


def _view(result: FitResult, data: _Data | None) -> tuple[float, float]:
    low, high = map(float, np.asarray(_central_range(result)))
    least, greatest = map(float, np.asarray(result.kept_range))
    # The tails of a small sample are long and thin: show only their start.
    if (kept_span := greatest - least) > 0:
        low, high = max(low, least - kept_span / 2), min(high, greatest + kept_span / 2)
    span = max(high - low, 2.0 if result.dist.discrete else 0.0)
    if data is not None:
        near = data.values[(data.values >= low - span) & (data.values <= high + span)]
        low, high = float(near.min(initial=low)), float(near.max(initial=high))
    margin = max(_VIEW_MARGIN * (high - low), 1.0 if result.dist.discrete else 0.0)
    return low - margin, high + margin


def _draw_data(axes: Axes, data: _Data, low: float, high: float, kept_share: float) -> np.ndarray:
    """Draw the histogram and mark what was set aside. Returns the bars' heights."""
    values, weights, aside = data
    for beyond, x, side, template in (
        (values < low, 0.01, "left", "← {:,} more"),
        (values > high, 0.99, "right", "{:,} more →"),
    ):
        if beyond.any():
            color = _ASIDE if aside[beyond].any() else "dimgrey"
            text = template.format(beyond.sum())
            axes.text(x, 0.99, text, transform=axes.transAxes, ha=side, va="top", c=color, size=8)
    visible = (values >= low) & (values <= high)
    if not visible.any():
        return np.zeros(1)
    edges = _bin_edges(values[visible], values[visible & ~aside], high - low)
    area = weights.sum() * kept_share * np.diff(edges)
    kept, total = (
        np.histogram(values[part], edges, weights=weights[part])[0] / area
        for part in (visible & ~aside, visible)
    )
    axes.stairs(kept, edges, fill=True, color=_KEPT, label="data")
    if (marks := np.unique(values[visible & aside])).size:
        axes.stairs(total, edges, baseline=kept, fill=True, color=_ASIDE, alpha=0.55, linewidth=0)
        marks = marks[:: math.ceil(marks.size / _MAX_RUG_MARKS)]
        along = axes.get_xaxis_transform()
        heights = np.full(marks.size, 0.03)
        axes.plot(marks, heights, "|", color=_ASIDE, transform=along, label="set aside")
    return total


def _bin_edges(visible: np.ndarray, kept: np.ndarray, view_width: float) -> np.ndarray:
    """Bins of Rice's width. For rounded values, whole steps, or the bars would form a comb."""
    kept_span = np.ptp(kept) if kept.size else 0.0
    width = kept_span / (2 * max(kept.size, 1) ** (1 / 3))
    width = max(width, view_width / _MAX_BINS)
    distinct = np.unique(kept)
    gaps = np.diff(distinct)
    step = gaps.min() if gaps.size else 1.0
    if gaps.size and np.allclose(gaps / step, np.round(gaps / step), rtol=0, atol=0.05):
        width = step * max(round(width / step), 1)
    elif not gaps.size:
        width = step = view_width / 2
    origin = (distinct[0] if distinct.size else visible.min()) - min(step, width) / 2
    first, last = np.floor((np.array([visible.min(), visible.max()]) - origin) / width)
    return origin + width * np.arange(first, last + 2)


def _set_title(axes: Axes, result: FitResult, label: Any) -> None:
    parts: Any = label if isinstance(label, tuple | np.void) else [label]
    name = _plain(", ".join(map(str, parts)))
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


def _plain(text: str) -> str:
    """One line without control characters, which SVG cannot hold."""
    return "".join(character if character.isprintable() else " " for character in text)


def _add_legend(figure: Figure, panels: list[Axes]) -> None:
    entries = {}
    for axes in panels:
        handles, names = axes.get_legend_handles_labels()
        entries.update(zip(names, handles, strict=True))
    if entries:
        figure.legend(entries.values(), entries.keys(), loc="outside right upper", frameon=False)
