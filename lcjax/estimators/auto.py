"""Choose atoms, a transform and components for each dataset."""

from functools import partial
from typing import Any

from jax import Array

from lcjax.distributions.compiled import rows_of
from lcjax.estimators.fit import curve_from_pilot, smooth_inputs
from lcjax.results.fit_result import FitResult
from lcjax.results.status import report_failures
from lcjax.runtime.batching import run
from lcjax.runtime.control_flow import for_each_used, only_where, until_converged
from lcjax.runtime.inputs import read_datasets
from lcjax.runtime.pipeline import Pipeline
from lcjax.runtime.stages import stage
from lcjax.runtime.summarisers import InBlocks
from lcjax.steps import assembly
from lcjax.steps.choice import chosen, search
from lcjax.steps.choice.exploration import Explored, explore
from lcjax.steps.choice.frames import Frame, pieces_in
from lcjax.steps.pilot import PilotPieces
from lcjax.steps.sizes import LARGE_WIDE, MAX_COMPONENTS, MOST_SMALL_AUTO
from lcjax.steps.summary import Summary


def fit_auto(
    samples: Any,
    *,
    weights: Any = None,
    discrete: bool = False,
    support: tuple[Any, Any] | None = None,
    progress: bool = False,
) -> FitResult:
    """Fit each dataset as it is: skewed, heavy-tailed, with zeros or with several modes.

    For each dataset this chooses up to six atoms, a transform, and up to four components that are
    log-concave after it, by penalised likelihood. Junk is still set aside. Where the plain `fit`
    does about as well, it is the answer. The method is deterministic, and carries no proof. With
    its choices held, it has a derivative as `fit` does.

    Args:
        samples, weights, discrete, support, progress: As for `fit`.

    Returns:
        A result like that of `fit`, whose `dist` is a `WithAtoms` whatever was chosen. `summary()`
        says what that was. On the reals, `log_prob` at an atom is the log of its probability.

    Examples:
        >>> import numpy as np
        >>> rain = np.append(np.zeros(400), np.random.default_rng(0).lognormal(size=600))
        >>> row = fit_auto(np.append(rain, 99999)).summary()
        >>> str(row["transform"][0]), round(float(row["atom_share"][0]), 2)
        ('log', 0.4)
    """
    data = read_datasets(samples, weights, support)
    result = run(auto_pipeline(bool(discrete)), data, progress)
    report_failures(result.status, data.hint)
    return result


def auto_pipeline(discrete: bool) -> Pipeline:
    return Pipeline(
        auto_summariser(discrete), _steps, (discrete,), slopes_in=smooth_inputs(discrete)
    )


def auto_summariser(discrete: bool) -> InBlocks:
    options = {"wide": True, "atoms": True, "modes": True}
    return InBlocks(LARGE_WIDE.blocks, discrete, most_small=MOST_SMALL_AUTO, **options)


def _steps(summary: Summary, discrete: bool) -> FitResult:
    pieces = wide_pilot(summary.blocks)
    return _assemble(summary, pieces, choose_model(summary, pieces, discrete))


def choose_model(
    summary: Summary,
    pieces: PilotPieces,
    discrete: bool,
    exact: Array | None = None,
    heavy: Array | None = None,
) -> chosen.Choice:
    """The best model, and its curves once finished. `exact` and `heavy` are as for `explore`."""
    explored, frames, plain, plain_pieces = _explore(summary, pieces, discrete, exact, heavy)
    state = _begin(summary, explored, curve_from_pilot(plain, plain_pieces, discrete)[0])
    state = until_converged(MAX_COMPONENTS, partial(_advance, discrete=discrete), state, explored)
    model = state.best
    if summary.blocks.room == LARGE_WIDE:
        model = only_where(state.overlaps, partial(_overlapped, discrete=discrete), model, explored)
    shared = frames, model.is_transformed, explored.binned.dispersion
    parts = for_each_used(model.used, partial(_finish, discrete=discrete), model.curves, *shared)
    return chosen.Choice(model, *parts, explored.binned)


@stage("discrete")
def _explore(
    summary: Summary, pieces: PilotPieces, discrete: bool, exact: Array | None, heavy: Array | None
) -> tuple[Explored, Frame, Summary, PilotPieces]:
    """What `explore` gives; and the summary and the pilot as the plain fit needs them."""
    explored, frames = explore(summary, discrete, exact, heavy)
    plain = rows_of(frames, 0, 1)
    return explored, frames, plain.summary, pieces_in(plain, summary, pieces)


wide_pilot = stage()(assembly.wide_pilot)
_begin = stage()(search.begin)
_advance = stage("discrete", hot=True)(search.advance)
_overlapped = stage("discrete")(search.overlapped)
_finish = stage("discrete", hot=True)(chosen.finish)
_assemble = stage()(chosen.to_result)
