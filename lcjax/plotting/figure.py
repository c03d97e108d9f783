"""A figure of small multiples: which fits to show, and where."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from lcjax.distributions.compiled import on_host, own_rules
from lcjax.plotting.intervals import draw_intervals
from lcjax.plotting.panel import AS_TEXT, draw_values, start_panel
from lcjax.plotting.terms import draw_model
from lcjax.regression.model import TableModel
from lcjax.results.cells import label_text
from lcjax.results.doubts import chance_misfit
from lcjax.results.fit_result import FitResult
from lcjax.results.status import Status
from lcjax.runtime.inputs import read_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The width and height of one panel among several.
_PANEL_INCHES = (3.4, 2.5)
# Those of a figure with one panel.
_LONE_INCHES = (6.4, 4.0)


@own_rules()
def plot(
    result: FitResult | TableModel,
    samples: Any = None,
    *,
    weights: Any = None,
    high: Any = None,
    truncation: Any = None,
    labels: Any = None,
    log: bool = False,
    max_panels: int = 16,
    xlabel: str | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Draw each fit over a histogram of its data, with the values set aside marked.

    Args:
        result: One fit or a batch. Or a model from `fit_table`, which takes no data: each of its
            terms gets a panel, and so do its residuals under their law.
        samples: The data as `fit` took it. Without it, each fit is drawn over `result.pilot`.
        weights: The weights as `fit` took them.
        high, truncation: As `fit_intervals` took them, with its `low` as `samples`. Such data is
            drawn as bins if it is a histogram, and otherwise as a survival curve.
        labels: A title per dataset, such as the labels from `fit_groups`.
        log: Use a log scale, on which a log-concave density is concave.
        max_panels: Of a larger batch, this many fits are drawn, first those whose `misfit` is
            furthest above what their size explains.
        xlabel: What the values are.
        figure: An empty figure to draw in. By default, a new one from `pyplot`.
    """
    if max_panels < 1:
        raise ValueError(f"max_panels must be at least 1, not {max_panels}")
    if isinstance(result, TableModel):
        if not all(data is None for data in (samples, weights, high, truncation, labels, xlabel)):
            raise ValueError("a model is plotted on its own, with no data or labels")
        return _plot_model(result, log, max_panels, figure or _new_figure())
    shape = result.batch_shape
    if 0 in shape:
        raise ValueError("the batch is empty, so there is nothing to plot")
    if weights is not None and samples is None:
        raise ValueError("weights need the samples that they belong to")
    if samples is None and not (high is None and truncation is None):
        raise ValueError("high and truncation need the samples that are the low ends")
    data = None if samples is None else read_rows(samples, weights, None, high, truncation)
    if data is not None and data.batch_shape != shape:
        raise ValueError(f"samples has batch shape {data.batch_shape}, but the result has {shape}")
    titles = _titles(labels, shape)
    result = on_host(result, "plot")
    shown, heading = _choose(result, max_panels)

    figure = figure or _new_figure()
    panels = _lay_out(figure, len(shown))
    quantities = set()
    for axes, flat in zip(panels, shown, strict=True):
        index = np.unravel_index(flat, shape)
        default, one = f"dataset {', '.join(map(str, index))}" if shape else "", result[index]
        if start_panel(axes, one, titles[flat] if titles else default):
            tables = (None,) * 3 if data is None else data.rows(np.array([flat]))
            quantities.add(_draw(axes, one, tables, log))
    if heading:
        figure.suptitle(heading)
    figure.supylabel(" or ".join(sorted(quantities)), fontsize="medium")
    if xlabel:
        figure.supxlabel(label_text(xlabel), fontsize="medium", **AS_TEXT)
    _add_legend(figure, panels)
    return figure


def _plot_model(model: TableModel, log: bool, max_panels: int, figure: Figure) -> Figure:
    sizes = model.regression.level.term_sizes
    terms = np.sort(np.argsort(-sizes, kind="stable")[: max_panels - 1])
    panels = _lay_out(figure, len(terms) + 1)
    draw_model(panels, model, terms, log)
    if len(terms) < len(sizes):
        figure.suptitle(f"The {len(terms)} of {len(sizes)} terms that move the level most")
    _add_legend(figure, panels)
    return figure


def _draw(axes: Axes, result: FitResult, tables: tuple[Any, ...], log: bool) -> str:
    values, weights, _, *columns = tables
    if len(columns) > 1 or (columns and not np.array_equal(values, columns[0], equal_nan=True)):
        return draw_intervals(axes, result, tables, log)
    return draw_values(axes, result, values, weights, log)


def _new_figure() -> Figure:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("lcjax.plot needs Matplotlib: pip install 'lcjax[plot]'") from error
    return pyplot.figure()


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
    misfit = np.where(fitted, np.ravel(result.misfit - chance_misfit(result.n)), -np.inf)
    shown = np.argsort(-misfit, kind="stable")[: min(max_panels, fitted.sum() or max_panels)]
    heading = (
        f"The {len(shown)} worst of {fitted.sum():,} fits, by misfit for their size"
        if fitted.any()
        else ""
    )
    failed = "" if fitted.all() else f"{np.sum(~fitted):,} could not be fitted"
    return shown, "; ".join(filter(None, [heading, failed]))


def _lay_out(figure: Figure, count: int) -> list[Axes]:
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    width, height = _LONE_INCHES if count == 1 else _PANEL_INCHES
    figure.set_size_inches(columns * width + 1.4, rows * height + 0.4)
    figure.set_layout_engine("constrained")
    grid = figure.add_gridspec(rows, columns)
    panels = [figure.add_subplot(grid[i]) for i in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize="small")
    return panels


def _add_legend(figure: Figure, panels: list[Axes]) -> None:
    entries = {}
    for axes in panels:
        handles, names = axes.get_legend_handles_labels()
        entries.update(zip(names, handles, strict=True))
    if entries:
        figure.legend(entries.values(), entries.keys(), loc="outside right upper", frameon=False)
