"""A `TableModel`: what each term does to a typical row, and the residuals under their law."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from lcjax.distributions.compiled import on_host
from lcjax.plotting.axis import compact
from lcjax.plotting.panel import (
    AS_TEXT,
    ATOM,
    FIT,
    KEPT,
    TITLE_CHARACTERS,
    draw_values,
    start_panel,
)
from lcjax.regression.model import TableModel
from lcjax.regression.terms import Covariate, Key, design_of
from lcjax.results.cells import label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The band holds this much of the error law.
_BAND = 0.8
# A key with more labels has only the lowest and highest named, and some between.
_NAMED_LABELS = 12
# Longer names would crowd out the panel.
_LABEL_CHARACTERS = 14
# A covariate is drawn between these ranks, so that a long tail does not squeeze the rest.
_SHOWN_RANKS = (0.005, 0.995)
# A small panel shows no more labels, or points of a curve, than this.
_CURVE_POINTS = 200


def draw_model(panels: Sequence[Axes], model: TableModel, terms: np.ndarray, log: bool) -> None:
    """The `terms`, by their positions, in all panels but the last."""
    for axes, position in zip(panels, terms, strict=False):
        term = (*model.keys, *model.covariates)[position]
        if axes is not panels[0]:
            axes.sharey(panels[0])
        if isinstance(term, Key):
            _draw_key(axes, model, position, term)
        else:
            _draw_covariate(axes, model, position, term)
        axes.set_title(label_text(term.name, TITLE_CHARACTERS), size="medium", **AS_TEXT)
        unless = ", if not 0" * (0 in model.atoms)
        axes.set_ylabel(label_text(model.value, TITLE_CHARACTERS) + unless, size="small", **AS_TEXT)
        axes.yaxis.set_major_formatter(lambda value, _: compact(float(f"{value:.12g}")))
    errors = on_host(model.errors, "plot")
    start_panel(panels[-1], errors, "residuals")
    panels[-1].set_ylabel(draw_values(panels[-1], errors, model.residuals, None, log), size="small")


def _draw_key(axes: Axes, model: TableModel, position: int, key: Key) -> None:
    low, median, high, zero = _effects(model, position, np.arange(len(key.labels)))
    order = np.argsort(median, kind="stable")
    order = order[_spaced(len(order), _CURVE_POINTS)]
    places = np.arange(len(order))
    width = np.clip(100 / len(order), 1, 8)
    axes.vlines(places, low[order], high[order], KEPT, lw=width, label=f"{_BAND:.0%} range")
    axes.plot(places, median[order], "o", color=FIT, markersize=min(width, 4), label="median")
    named = _spaced(len(order), _NAMED_LABELS)
    names = [label_text(key.labels[i], _LABEL_CHARACTERS) for i in order[named]]
    axes.set_xticks(named, names, rotation=60, ha="right", rotation_mode="anchor", **AS_TEXT)
    axes.set_xlim(-0.5 - len(order) / 50, len(order) * 1.02 - 0.5)
    if zero is not None:
        _draw_chance(axes, places, zero[order], ".")


def _draw_covariate(axes: Axes, model: TableModel, position: int, covariate: Covariate) -> None:
    first, last = np.interp(_SHOWN_RANKS, covariate.ranks, covariate.knots)
    grid = np.linspace(first, last, _CURVE_POINTS)
    low, median, high, zero = _effects(model, position, grid)
    axes.fill_between(grid, low, high, color=KEPT, linewidth=0, label=f"{_BAND:.0%} range")
    axes.plot(grid, median, color=FIT, linewidth=1.6, label="median")
    axes.locator_params(axis="x", nbins=5)
    axes.ticklabel_format(axis="x", useOffset=False)
    if zero is not None:
        _draw_chance(axes, grid, zero, "--")


def _draw_chance(axes: Axes, places: np.ndarray, chances: np.ndarray, style: str) -> None:
    right = axes.twinx()
    right.plot(places, chances, style, color=ATOM, linewidth=1, markersize=3)
    right.set_ylim(0, 1)
    right.set_ylabel("chance of 0", size="small", color=ATOM)
    right.tick_params(labelsize="small", colors=ATOM)
    right.spines["top"].set_visible(False)


def _spaced(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _effects(model: TableModel, position: int, points: np.ndarray) -> tuple[Any, ...]:
    """Three quantiles and any chance of 0, along one term. Other keys have no effect, and other
    covariates are at their medians."""
    count, keys = len(points), len(model.keys)
    columns = [np.full(count, -1)] * keys
    columns += [np.full(count, np.interp(0.5, c.ranks, c.knots)) for c in model.covariates]
    columns[position] = points
    design = design_of(model.keys, columns[:keys], model.covariates, columns[keys:], count)
    level, spread = model.regression.level.mean(design), model.regression.own_spread(design)
    errors = np.asarray(model.errors.dist.icdf([(1 - _BAND) / 2, 0.5, (1 + _BAND) / 2]), float)
    quantiles = model.warp.center + model.warp.inverse(level + spread * errors[:, None])
    odds = dict(zip(model.atoms, model.atom_odds, strict=True)).get(0)
    return *quantiles, odds and scipy.special.expit(odds.mean(design))
