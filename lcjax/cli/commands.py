"""What `fit`, `model`, `sample` and `plot` do."""

import math
import sys
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import polars as pl

import lcjax
from lcjax.cli import advice, reports, rowwise
from lcjax.cli.censoring import announce_limits
from lcjax.cli.observations import Observations, read_observations, read_rows
from lcjax.cli.options import Fit, Model, Plot, Sample
from lcjax.cli.outputs import check_outputs, save_plot
from lcjax.cli.saved import COLUMN, label_texts, open_saved, save_fits
from lcjax.estimators.dispatch import fit_with
from lcjax.regression.fit import fit_table
from lcjax.regression.model import TableModel
from lcjax.results.fit_result import FitResult
from lcjax.results.status import Status, without_fit_warnings
from lcjax.tables import limits
from lcjax.tables.files import open_table
from lcjax.tables.messages import InputError, counted, say


def fit(flags: Fit) -> None:
    """Fit each group, save what was asked for, and print the summary."""
    check_outputs(flags.file, flags.out, flags.plot)
    names = [*(flags.value or ()), *(flags.by or ()), *flags.censoring, flags.weight, flags.entry]
    with open_table(flags.file, flags.reading(*names)) as table:
        data = read_observations(table, flags)
    model = flags.estimator()
    if data.high is not None:
        _check_for_intervals(flags)
        has_support, high = flags.support is not None, np.concatenate(data.high)
        if flags.high is None:
            announce_limits(np.concatenate(data.values), high, has_support)
        if flags.cumulative and not has_support and np.all(high >= 0):
            say("note", "the lowest bucket is taken to start at 0; if not, pass --support")
            model["support"] = 0, math.inf
    result = _fit_groups(data, model)
    fitted = advice.report_failures(result, data.labels, may_choose=not model.get("auto"))
    advice.report_doubts(result if data.labels.width else result[0])
    advice.advise_on_pooling(result, data)
    advice.advise_on_keys(data)
    several = len(data.value_names) > 1
    if fitted and flags.out is not None:
        save_fits(flags.out, result, data, flags)
    if fitted and flags.plot is not None:
        xlabel = "" if several else data.value_names[0]
        options = _plot_options(flags, data.labels) | data.arguments()
        save_plot(flags.plot, result, xlabel=xlabel, **options)
    summary = result.summary(flags.levels)
    if several:
        summary[COLUMN] = data.labels[:, -1].to_numpy().astype(str)
    if flags.test:
        summary["log_concavity_p"] = _test(data, flags.discrete)
    summary |= rowwise.interval_columns(result, flags.interval)
    if "extrapolated" in summary:
        summary["extrapolated"] = summary.pop("extrapolated")  # it comes last
        places = ["q05", "median", "q95", *rowwise.prediction_names(flags)]
        advice.note_extrapolation(result, data.labels, summary, places)
    reports.print_summary(data.by_names, data.labels[:, : len(data.by_names)], summary)
    if not fitted:
        raise InputError("nothing could be fitted")


def model(flags: Model) -> None:
    """Fit a model of the rows, save what was asked for, and print its summary."""
    check_outputs(flags.file, flags.out, flags.plot)
    names = [flags.value, flags.weight, *(flags.by or ()), *(flags.given or ())]
    with open_table(flags.file, flags.reading(*names)) as table:
        arguments = read_rows(table, flags)
    try:
        fitted = fit_table(**arguments, discrete=flags.discrete, support=flags.support)
    except ValueError as error:
        raise InputError(advice.in_flags(str(error))) from error
    if flags.out is not None:
        lcjax.save(flags.out, fitted)
    if flags.plot is not None:
        save_plot(flags.plot, fitted)
    if fitted.left_out:
        rows = f"{fitted.left_out:,} of {counted(fitted.n, 'row')}"
        say("note", f"left out {rows}, for a value far from its prediction or outside --support")
    reports.print_summary((), pl.DataFrame(), fitted.summary())


def sample(flags: Sample) -> None:
    """Print draws from each group that has a fit."""
    fits = open_saved(flags.fits)
    if isinstance(fits, TableModel):
        raise InputError(
            f"{flags.fits} holds a model, which has no groups to draw from; see 'score'"
        )
    labels = label_texts(fits)
    if not advice.report_failures(fits.result, labels):
        raise InputError(f"{flags.fits} holds no fit to draw from")
    groups = np.flatnonzero(np.asarray(fits.result.status) == Status.OK)
    limits.check(len(groups) * flags.count, limits.MAX_ROWS, "rows to draw", "lower -n")
    names = [f"group_{i + 1}" for i in range(labels.width)]
    if fits.value_columns:
        reports.print_header(fits.by_columns or (), [COLUMN, "value"])
    else:
        reports.print_header(fits.by_columns or names, [fits.value_column or "value"])
    for owners, values in rowwise.draw_rows(fits.result.dist, groups, flags.count, flags.seed):
        values = values.astype(np.int64) if fits.result.dist.discrete else values
        reports.print_rows([*(column.gather(owners) for column in labels), values])


def plot(flags: Plot) -> None:
    """Plot saved fits over their pilots, or a saved model."""
    check_outputs(flags.fits, None, flags.out)
    fits = open_saved(flags.fits)
    if isinstance(fits, TableModel):
        save_plot(flags.out, fits, log=flags.log, max_panels=flags.panels)
    else:
        options = _plot_options(flags, label_texts(fits))
        save_plot(flags.out, fits.result, xlabel=fits.value_column or "", **options)


def _plot_options(flags: Fit | Plot, labels: pl.DataFrame) -> dict[str, Any]:
    titles = labels.rows() if labels.width else [""]
    return {"labels": titles, "log": flags.log, "max_panels": flags.panels}


def _fit_groups(data: Observations, model: Mapping[str, Any]) -> FitResult:
    # Several --value columns are not of one kind, so each is pooled on its own.
    kinds = len(data.value_names) if model.get("pool") else 1
    with without_fit_warnings():
        parts = (data.arguments(slice(kind, None, kinds)) for kind in range(kinds))
        results = [fit_with(**part, progress=sys.stderr.isatty(), **model) for part in parts]
    if kinds == 1:
        return results[0]
    return lcjax.concatenate(results)[np.arange(data.labels.height).reshape(kinds, -1).T.ravel()]


def _test(data: Observations, discrete: bool) -> np.ndarray:
    """With a fixed key, so that a table always gets the same p-values."""
    with without_fit_warnings():
        key = jax.random.key(0)
        return np.asarray(
            lcjax.log_concavity_test(key, data.values, weights=data.weights, discrete=discrete)
        )


def _check_for_intervals(flags: Fit) -> None:
    asked = [name for name in ("pool", "components", "discrete") if getattr(flags, name)]
    if asked or flags.method != "robust":
        raise InputError(
            f"censored values, intervals and late entries cannot be fitted with "
            f"--{(asked or ['method'])[0]}; "
            "leave it out, and pass --auto if the data may not be log-concave"
        )
    if flags.test:
        raise InputError(
            "--test needs exact values, but some are censored, intervals or late entries"
        )
