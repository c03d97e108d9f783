"""Censored, truncated and binned data: fit a curve, and check it against the rows.

1. The *pilot* is a nonparametric estimate (Kaplan-Meier, or Turnbull's). Its *shown* part is the
   range that enough rows reach; of its *hidden ends* only the mass is known.
2. Rounds of EM follow. Each completes the data, by spreading every interval as a working model
   expects, sets outliers aside as `fit` does, and updates the working model.
3. The curve is fitted to the last completed data, and checked against the pilot.
"""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lcjax.distributions.compiled import own_rules
from lcjax.distributions.reading import is_traced
from lcjax.estimators.auto import auto_pipeline, choose_model, wide_pilot
from lcjax.estimators.fit import find_curve, finish_curve, robust_pipeline
from lcjax.estimators.transforms import check_transform, learn_each, prepare
from lcjax.results.fit_result import INTERVAL_FIELDS, FitResult
from lcjax.results.joining import choose, with_fields
from lcjax.results.status import held_here, report_failures
from lcjax.runtime.batching import run
from lcjax.runtime.control_flow import branch, in_rounds
from lcjax.runtime.inputs import Datasets, read_intervals
from lcjax.runtime.pipeline import Pipeline
from lcjax.runtime.stages import stage
from lcjax.steps import assembly
from lcjax.steps.censoring import diagnostics, results, rounds
from lcjax.steps.censoring.pilot import Pilot, Shown, learn_pilot, shown_summary
from lcjax.steps.censoring.rounds import Kept, Round, Screened, State
from lcjax.steps.choice.chosen import Choice, to_mixture
from lcjax.steps.finish import Learned
from lcjax.steps.summary import Summary
from lcjax.steps.summary.intervals import IntervalSummary, summarise_intervals


def fit_intervals(
    low: Any,
    high: Any,
    *,
    weights: Any = None,
    truncation: tuple[Any, Any] | None = None,
    support: tuple[Any, Any] | None = None,
    transform: str | None = None,
    auto: bool = False,
    progress: bool = False,
) -> FitResult:
    """Fit a log-concave distribution to values that are only known to lie in intervals.

    Outliers are set aside. A dataset of exact values with no truncation gets the result of `fit`,
    or with `auto` that of `fit_auto`. Where no row shows the shape, as past the last observation,
    the log density is extrapolated with its curvature: only the total mass there is from the data.
    So `summary` gives NaN for the figures that rest on it.

    Args:
        low, high: The ends of each row's interval, in any of the forms that `fit` takes. Equal ends
            are an exact value. An infinite or NaN end is open, and a row with two is missing.
        weights: As for `fit`, such as the counts of a histogram's bins.
        truncation: The window `(lo, hi)` outside which a row would not have been seen. Each is a
            number, None or shaped like `low`. The fit is conditional on lying in some window.
        support, progress: As for `fit`.
        transform: As for `fit`, but `"auto"` chooses between the identity and the logarithm.
        auto: Make the choices of `fit_auto`, for data that may not be log-concave: a cure fraction,
            a bathtub hazard, deaths at time 0, skew. The result is then like that of `fit_auto`.

    Returns:
        The fits, with failures reported as by `fit`. Each that has intervals is checked against a
        nonparametric estimate, and the result's `repr` says if one departs from it.

    Examples:
        >>> import numpy as np
        >>> lives = np.random.default_rng(0).exponential(10, size=4000)
        >>> low, high = np.minimum(lives, 12), np.where(lives < 12, lives, np.inf)
        >>> round(float(fit_intervals(low, high).dist.icdf(0.5)))
        7
    """
    check_transform(transform)
    if auto and transform is not None:
        raise ValueError("auto=True makes its own choices, so it takes no transform")
    data = read_intervals(low, high, weights, truncation, support)
    # The values are the lower ends. `columns` holds the upper ends, and any windows.
    points, is_exact = dataclasses.replace(data, columns=()), _is_exact(data)
    exact = (
        (auto_pipeline(discrete=False), points)
        if auto
        else prepare(robust_pipeline(discrete=False), points, transform)
    )
    if not data.traced and is_exact.all():
        result = with_fields(run(*exact, progress), INTERVAL_FIELDS)
    else:
        result = run(_WITH_CHOICES if auto else _PIPELINES[transform], data, progress)
        if data.traced or is_exact.any():
            result = choose(is_exact, run(*exact), result)
    # An infinite departure means that the rows were usable, but no one curve holds them.
    no_curve = not (auto or is_traced(result)) and np.isinf(held_here(result.departure)).any()
    remedy = "the rows may not be outliers: try auto=True" if no_curve else ""
    report_failures(result.status, data.hint, remedy)
    return result


@own_rules()
def _is_exact(data: Datasets) -> Any:
    """For each dataset, whether all its values are exact and could have been seen anywhere."""
    xp = jnp if data.is_off_host else np

    def exact(low: Any, weights: Any, bounds: Any, high: Any, *window: Any) -> Any:
        fine = (low == high) | (xp.isnan(low) & ~(high < np.inf))
        if window:
            fine &= ~((window[0] > bounds[..., :1]) | (window[1] < bounds[..., 1:])) | xp.isnan(low)
        return fine.all(axis=-1)

    if not isinstance(data.values, list):
        return exact(*(data.tables if data.is_off_host else jax.device_get(data.tables)))
    return np.array([exact(*data.rows(np.array([i])))[0] for i in range(len(data.values))], bool)


def _one_curve(rows: IntervalSummary) -> FitResult:
    pilot, shown = _pilot(rows)
    # The same summary serves the curve and the pilot.
    summary, screened, kept = _complete_and_screen(rows, _begin(rows, rows, pilot))
    curve = _untransformed(summary, kept, finish_curve(summary, *screened, False))
    return _with_diagnostics(rows, pilot, shown.summary, curve)


def _transformed(summaries: list[IntervalSummary]) -> FitResult:
    wide, *on_each_scale = summaries
    pilot, shown = _pilot(wide)
    return _with_diagnostics(wide, pilot, shown.summary, _best_curve(wide, pilot, on_each_scale))


def _with_choices(summaries: list[IntervalSummary]) -> FitResult:
    wide, *on_each_scale = summaries
    pilot, shown = _pilot(wide)
    choice = choose_model(shown.summary, wide_pilot(shown.summary.blocks), False, shown.exact_share)
    flexible = _flexible_result(wide, pilot, shown, choice)
    curve = _best_curve(wide, pilot, on_each_scale)
    return _with_diagnostics(
        wide, pilot, shown.summary, _curve_or_flexible(wide, pilot, curve, flexible)
    )


def _best_curve(
    wide: IntervalSummary, pilot: Pilot, on_each_scale: list[IntervalSummary]
) -> FitResult:
    """A curve for each scale, x or log x; of two, the one under which the rows are likelier."""

    def fit(rows: IntervalSummary) -> FitResult:
        summary, screened, kept = _complete_and_screen(rows, _begin(rows, wide, pilot))
        return _in_data_units(
            rows, summary, kept, finish_curve(_centred(summary), *screened, False)
        )

    fits = learn_each(fit, on_each_scale)
    return fits[0] if len(fits) == 1 else _plain_or_log(wide, pilot, *fits)


def _complete_and_screen(rows: IntervalSummary, first: State) -> tuple[Summary, Screened, Kept]:
    """The last round's completed data, its rough fit, and what that kept of the rows."""

    def one_round(state: State, round_: Round) -> tuple[State, tuple[Summary, Screened, Kept]]:
        summary, completion = _completed(rows, state, round_)
        screened = branch(round_.screens, partial(find_curve, discrete=False), _unscreened, summary)
        state, summary, kept = _next_working_model(rows, summary, completion, screened[0], round_)
        return state, (summary, screened, kept)

    return in_rounds(one_round, first, rounds.ROUNDS)


@stage()
def _pilot(rows: IntervalSummary) -> tuple[Pilot, Shown]:
    pilot = learn_pilot(rows)
    return pilot, shown_summary(rows, pilot)


@stage()
def _untransformed(summary: Summary, kept: Kept, fit: Learned) -> FitResult:
    return results.by_rows(assembly.to_result(summary, assembly.restored(summary, fit), None), kept)


@stage()
def _in_data_units(rows: IntervalSummary, summary: Summary, kept: Kept, fit: Learned) -> FitResult:
    return results.by_rows(results.in_data_units(rows, summary, fit), kept)


@stage()
def _flexible_result(
    wide: IntervalSummary, pilot: Pilot, shown: Shown, choice: Choice
) -> FitResult:
    """The model that `fit_auto` chose for the shown part, with a component for each hidden end."""
    fit, atoms, _ = to_mixture(shown.summary, choice)
    return results.with_hidden_ends(wide, pilot, shown, fit, atoms)


_begin = stage()(rounds.begin)
_completed = stage(shared="round_")(rounds.completed)
_unscreened = stage()(rounds.unscreened)
_next_working_model = stage(shared="round_")(rounds.next_working_model)
_centred = stage()(results.centred)
_plain_or_log = stage()(diagnostics.plain_or_log)
_curve_or_flexible = stage()(diagnostics.curve_or_flexible)
_with_diagnostics = stage()(diagnostics.with_diagnostics)


def _for_log(*tables: Any) -> list[IntervalSummary]:
    """The summary for the pilot, which covers the whole range finely; then that of log x."""
    return [summarise_intervals(*tables, wide=True), summarise_intervals(*tables, log=True)]


def _for_both(*tables: Any) -> list[IntervalSummary]:
    """The summary for the pilot; then those of x and of log x."""
    wide, logs = _for_log(*tables)
    return [wide, summarise_intervals(*tables), logs]


_WITH_CHOICES = Pipeline(_for_both, _with_choices)
_PIPELINES = {
    None: Pipeline(summarise_intervals, _one_curve),
    "log": Pipeline(_for_log, _transformed),
    "auto": Pipeline(_for_both, _transformed),
}
