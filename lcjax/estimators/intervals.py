"""Censored, truncated and binned data: complete it under a guide, then fit it as `fit` would."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.compiling.efforts import LIGHT
from lcjax.distributions.transform import IDENTITY, LOG, Transform
from lcjax.estimators.fit import ROBUST, find_curve, finish_curve, to_result
from lcjax.estimators.transforms import check_transform, prepare
from lcjax.joining import choose
from lcjax.result import FitResult
from lcjax.runtime.batching import run
from lcjax.runtime.inputs import Datasets, read_intervals
from lcjax.runtime.pipeline import Pipeline
from lcjax.runtime.stages import stage
from lcjax.status import Status, report_failures
from lcjax.steps import assembly
from lcjax.steps.censoring import Completed, complete_and_screen
from lcjax.steps.censoring.guide import log_likelihoods
from lcjax.steps.choice.criterion import DEPARTURE_PRICE
from lcjax.steps.noise.model import EDGE_PRICE
from lcjax.steps.summary.clusters import TILES, Span
from lcjax.steps.summary.intervals import IntervalSummary, summarise_intervals
from lcjax.steps.summary.orientation import times_sign

# Datasets in a chunk: each holds tables of clusters by tiles, which should stay in the CPU's cache.
_CHUNK = 64


def fit_intervals(
    low: Any,
    high: Any,
    *,
    weights: Any = None,
    truncation: tuple[Any, Any] | None = None,
    support: tuple[Any, Any] | None = None,
    transform: str | None = None,
    progress: bool = False,
) -> FitResult:
    """Fit a log-concave distribution to values that are only known to lie in intervals.

    Typos are set aside. A dataset of exact values alone gets the result of `fit`. Where no row
    shows the shape, as past the last observation, the fit goes on bending as it did before: only
    the total mass there comes from the data.

    Args:
        low, high: The ends of each row's interval, in any of the forms that `fit` takes. Equal ends
            are an exact value. An infinite or NaN end is open, and a row with two is missing.
        weights: Frequencies, such as the counts of a histogram's bins.
        truncation: The window `(lo, hi)` outside which a row would not have been seen. Each is a
            number, None or shaped like `low`. The fit is of the values that some window could show.
        support, progress: As for `fit`.
        transform: As for `fit`, but `"auto"` chooses between the identity and the logarithm.

    Returns:
        The fits, with failures reported as by `fit`.

    Example:
        >>> import numpy as np
        >>> lives = np.random.default_rng(0).exponential(10, size=4000)
        >>> low, high = np.minimum(lives, 12), np.where(lives < 12, lives, np.inf)
        >>> round(float(fit_intervals(low, high).dist.icdf(0.5)))
        7
    """
    check_transform(transform)
    data = read_intervals(low, high, weights, truncation, support)
    summariser = _SUMMARISERS[transform]
    pipeline = Pipeline(_steps, False, TILES, (transform,), cpu_chunk=_CHUNK, summariser=summariser)
    plain = _is_plain(data)
    points = prepare(ROBUST, dataclasses.replace(data, columns=()), transform)
    if not data.traced and plain.all():
        result = run(*points, progress)
    else:
        result = run(pipeline, data, progress)
        if data.traced or plain.any():
            result = choose(plain, run(*points), result)
    report_failures(result.status, data.hint)
    return result


def _is_plain(data: Datasets) -> Any:
    """For each dataset, whether all its values are exact and could have been seen anywhere."""
    xp = jnp if data.traced else np

    def plain(low: Any, weights: Any, bounds: Any, high: Any, *window: Any) -> Any:
        fine = (low == high) | (xp.isnan(low) & ~(high < np.inf))
        if window:
            fine &= ~((window[0] > bounds[..., :1]) | (window[1] < bounds[..., 1:])) | xp.isnan(low)
        return fine.all(axis=-1)

    if not isinstance(data.values, list):
        return plain(*(data.tables if data.traced else jax.device_get(data.tables)))
    return np.array([plain(*data.rows(np.array([i])))[0] for i in range(len(data.values))], bool)


def _of_logarithms(*tables: Any) -> IntervalSummary:
    return summarise_intervals(*tables, log=True)


def _of_both(*tables: Any) -> tuple[IntervalSummary, IntervalSummary]:
    return summarise_intervals(*tables), _of_logarithms(*tables)


_SUMMARISERS = {None: summarise_intervals, "log": _of_logarithms, "auto": _of_both}


def _steps(rows: Any, discrete: bool, transform: str | None) -> FitResult:
    if transform is None:
        done = _complete(rows)
        learned = finish_curve(done.summary, *done.screened, discrete)
        return _by_rows(to_result(done.summary, *learned), done)
    if transform == "log":
        return _transformed(rows, _complete(rows), None)
    return _transformed(*_better_of(*rows, *map(_complete, rows)))


@stage()
def _complete(rows: IntervalSummary) -> Completed:
    return complete_and_screen(rows, lambda summary: find_curve(summary, False))


@stage(effort=LIGHT)
def _by_rows(result: FitResult, done: Completed) -> FitResult:
    """Count the rows that were seen, and not the completed data."""
    assert result.screening is not None
    screening = dataclasses.replace(result.screening, count=done.kept_count)
    result = dataclasses.replace(result, outlier_share=done.outlier_share, screening=screening)
    return assembly.blank_failures(result, result.status)


@stage(effort=LIGHT)
def _better_of(
    plain: IntervalSummary, logs: IntervalSummary, as_plain: Completed, as_logs: Completed
) -> tuple[IntervalSummary, Completed, Array]:
    is_log = _logarithm_wins(plain, logs, as_plain, as_logs)
    return *jax.tree.map(partial(jnp.where, is_log), (logs, as_logs), (plain, as_plain)), is_log


def _logarithm_wins(
    plain: IntervalSummary, logs: IntervalSummary, as_plain: Completed, as_logs: Completed
) -> Array:
    """Compare both guides on the same clusters. A row that is noise to one costs a slab's price."""
    rows = plain.clusters

    def to_log(span: Span) -> Span:
        low, high = (plain.loc + plain.scale * x for x in span)
        low, high = (jnp.log(jnp.maximum(x, 0)) for x in times_sign(low, high, plain.sign))
        return Span(*((x - logs.loc) / logs.scale for x in times_sign(low, high, logs.sign)))

    interval, window = to_log(rows.interval), rows.window and to_log(rows.window)
    slope = jnp.log(plain.scale / logs.scale) - logs.sign * (logs.loc + logs.scale * interval.low)
    curved = log_likelihoods(as_logs.guide, rows._replace(interval=interval, window=window))
    curved += jnp.where(rows.interval.low == rows.interval.high, slope, 0)
    straight = log_likelihoods(as_plain.guide, rows)
    gains = jnp.fmax(curved, -2 * EDGE_PRICE) - jnp.fmax(straight, -2 * EDGE_PRICE)
    fitted = [done.summary.status == Status.OK for done in (as_plain, as_logs)]
    return fitted[1] & (((rows.counts * gains).sum() > DEPARTURE_PRICE) | ~fitted[0])


@stage()
def _transformed(rows: IntervalSummary, done: Completed, is_log: Array | None) -> FitResult:
    """The result in the data's units, from data completed in z. With no choice, that is the log."""
    is_log = jnp.array(True) if is_log is None else is_log
    summary, one = done.summary, jnp.ones_like(rows.loc)
    kind, centre = jnp.where(is_log, LOG, IDENTITY) * one, jnp.where(is_log, 0, summary.true_loc)
    transform = Transform(kind, centre, jnp.where(is_log, jnp.exp(summary.true_loc), one), one)
    in_z = summary._replace(loc=0 * one, support=summary.blocks.bounds * summary.scale)
    base, kept, _ = finish_curve(in_z, *done.screened, False)

    scale, sign = transform.scale * summary.scale, summary.sign
    places = (
        sign * transform.offset(sign * summary.scale * z) / scale
        for z in (*summary.blocks[:3], in_z.blocks.bounds)
    )
    low, high, mean, bounds = (jnp.clip(x, -assembly.PILOT_FAR, assembly.PILOT_FAR) for x in places)
    blocks = summary.blocks._replace(low=low, high=high, mean=mean, bounds=bounds)
    support = jnp.where(is_log, sign * jnp.maximum(sign * rows.support, 0), rows.support)
    in_x = summary._replace(blocks=blocks, loc=sign * centre, scale=scale, support=support)
    dist = assembly.to_transformed(base, transform, sign)
    return _by_rows(assembly.to_wide_result(in_x, dist, kept.counts), done)
