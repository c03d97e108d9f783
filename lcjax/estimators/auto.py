"""Choose atoms, a transform and components for each dataset."""

from functools import partial
from typing import Any

from jax import Array

from lcjax.compiling.efforts import LIGHT, MEDIUM
from lcjax.estimators.fit import find_curve
from lcjax.results.fit_result import FitResult
from lcjax.results.status import report_failures
from lcjax.runtime.batching import run
from lcjax.runtime.inputs import read_datasets
from lcjax.runtime.pipeline import Pipeline
from lcjax.runtime.regrouping import only_where
from lcjax.runtime.stages import stage
from lcjax.runtime.summarisers import InBlocks
from lcjax.steps import assembly
from lcjax.steps.choice import contest, rivals
from lcjax.steps.choice.contest import Leader
from lcjax.steps.choice.survey import Survey, survey
from lcjax.steps.mixture.components import MAX_COMPONENTS
from lcjax.steps.sizes import LARGE
from lcjax.steps.summary import Summary

# Datasets in a chunk: enough that those which need rivals can share a shorter one.
AUTO_CHUNK = 128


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
    does about as well, it is the answer. The method is deterministic, and carries no proof.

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
    summariser = InBlocks(LARGE.wide_blocks, discrete, wide=True, atoms=True, sized=True)
    return Pipeline(summariser, _steps, (discrete,), AUTO_CHUNK)


def _steps(summary: Summary, discrete: bool) -> FitResult:
    return _assemble(summary, choose_model(summary, discrete))


def choose_model(summary: Summary, discrete: bool, exact: Array | None = None) -> Leader:
    """The plain fit leads at first. Each kind of rival is tried only where it might win."""
    seen = _survey(summary, discrete, exact)
    leader = _plain(summary, seen, find_curve(seen.plain.summary, discrete)[0], discrete)
    leader = only_where(leader.wants_curve, partial(_by_curve, discrete), leader, summary, seen)
    leader = only_where(leader.wants_normals, partial(_by_normals, discrete), leader, summary, seen)
    return only_where(leader.wants_peeling, partial(_by_peeling, discrete), leader, summary, seen)


def _by_curve(discrete: bool, leader: Leader, summary: Summary, seen: Survey) -> Leader:
    return _challenged(leader, summary, seen, _single(summary, seen, discrete), discrete)


def _by_normals(discrete: bool, leader: Leader, summary: Summary, seen: Survey) -> Leader:
    starts = _normals(summary, seen, leader.likeliest, discrete)
    return _by_mixture(discrete, leader, summary, seen, starts)


def _by_peeling(discrete: bool, leader: Leader, summary: Summary, seen: Survey) -> Leader:
    return _by_mixture(discrete, leader, summary, seen, _peeled(seen, discrete))


def _by_mixture(
    discrete: bool, leader: Leader, summary: Summary, seen: Survey, starts: rivals.Starts
) -> Leader:
    rival = _mixture(summary, seen, starts, MAX_COMPONENTS, True, discrete)
    return _challenged(leader, summary, seen, rival, discrete)


_survey = stage(1, effort=LIGHT)(survey)
_plain = stage(3, effort=LIGHT)(contest.plain_leader)
_single = stage(2, effort=MEDIUM)(rivals.best_single)
_normals = stage(3, effort=MEDIUM)(rivals.from_normals)
_peeled = stage(1, effort=MEDIUM)(rivals.from_peeling)
_mixture = stage(3, 4, 5, effort=MEDIUM)(rivals.best_mixture)
_challenged = stage(4, effort=LIGHT)(contest.challenged)


@stage(effort=LIGHT)
def _assemble(summary: Summary, leader: Leader) -> FitResult:
    return assembly.to_wide_result(summary, *contest.to_mixture(summary, leader))
