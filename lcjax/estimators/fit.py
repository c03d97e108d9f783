"""The pipeline: summarise, pilot, shortest path, polish."""

import functools
import math
import numbers
from typing import Any

import jax.numpy as jnp
from jax import Array

from lcjax.compiling.efforts import FULL
from lcjax.distributions import PiecewiseLinear
from lcjax.estimators.transforms import learn_transformed, prepare
from lcjax.results.fit_result import FitResult
from lcjax.results.status import report_failures
from lcjax.runtime.batching import run
from lcjax.runtime.control_flow import at_least_once
from lcjax.runtime.inputs import read_datasets
from lcjax.runtime.pipeline import Pipeline
from lcjax.runtime.stages import one_stage_if_lone, stage
from lcjax.runtime.summarisers import InBlocks
from lcjax.steps import assembly, finish
from lcjax.steps.finish import Learned
from lcjax.steps.mirroring import restore
from lcjax.steps.pilot import PilotPieces, learn_pieces, most_pieces, pairs_to_keep
from lcjax.steps.polish import mle, rounds
from lcjax.steps.polish.refit import Refit
from lcjax.steps.projection import check_eps, default_eps, project_pilot
from lcjax.steps.sizes import LARGE, MOST_SMALL
from lcjax.steps.summary import Blocks, Summary

# Blocks in the MLE's summary. It may put a knot at each.
MLE_BLOCKS = 256
# Blocks for a pilot that is the answer, or the paper's input. It can break only between them.
PILOT_BLOCKS = 1024
# The paper's input needs only TV_BLOCKS_FACTOR / eps of them, and more would cost time.
TV_BLOCKS_FACTOR = 12
# It has at least this many, with which a summary still places cuts at hard edges.
LEAST_TV_BLOCKS = 256
# Such a pilot keeps n^(1/5) pairs split, and at most this many, which n = 20 million reaches.
PILOT_PAIRS = 30
# Datasets in a chunk, for pipelines that cost many times the default's.
SMALL_CHUNK = 32


def _steps(
    summary: Summary, transform: str | None, discrete: bool, method: str, eps: float | None = None
) -> FitResult:
    """Steps 2 to 4. Step 1, `summarise`, has sorted and reduced each dataset."""
    if transform is not None:
        learn = functools.partial(_learn, discrete=discrete, method=method, eps=eps)
        return learn_transformed(learn, summary, transform, discrete)
    if method == "robust":
        return _robust_fit(summary, discrete)
    if method == "mle":
        return to_result(summary, _mle(summary, discrete), _pieces(summary.blocks))
    pieces = _fine_pieces(summary.blocks, None)
    return to_result(summary, _tv(summary, pieces, discrete, eps), pieces)


@one_stage_if_lone("discrete")
def _robust_fit(summary: Summary, discrete: bool) -> FitResult:
    pieces = _pieces(summary.blocks)
    rough, dispersion = curve_from_pilot(summary, pieces, discrete)
    return to_result(summary, finish_curve(summary, rough, dispersion, discrete), pieces)


def _learn(summary: Summary, discrete: bool, method: str, eps: float | None) -> Learned:
    """Where the result has a pilot of its own."""
    if method == "robust":
        return finish_curve(summary, *find_curve(summary, discrete), discrete)
    if method == "tv":
        return _tv(summary, _fine_pieces(summary.blocks, None), discrete, eps)
    return _mle(summary, discrete)


def find_curve(summary: Summary, discrete: bool) -> tuple[Refit, Array]:
    """The default's steps 2 to 4, up to a rough curve. Also the dispersion."""
    return curve_from_pilot(summary, _pieces(summary.blocks), discrete)


def curve_from_pilot(summary: Summary, pieces: PilotPieces, discrete: bool) -> tuple[Refit, Array]:
    state, data = _begin(summary, pieces)
    step = functools.partial(_advance, discrete=discrete)
    state = at_least_once(LARGE.most_rounds, step, state, data)
    return state.fit, data.cells.dispersion


@stage(hot=True)
def _pieces(blocks: Blocks) -> PilotPieces:
    keep = jnp.minimum(pairs_to_keep(blocks), blocks.size.pairs)
    return learn_pieces(blocks, keep, blocks.room.pairs)


_begin = stage(hot=True)(rounds.begin)
_advance = stage("discrete", hot=True)(rounds.advance)
finish_curve = stage("discrete", hot=True)(finish.finished)


@stage(hot=True)
def to_result(summary: Summary, fit: Learned, pieces: PilotPieces) -> FitResult:
    return assembly.to_result(summary, assembly.restored(summary, fit), pieces)


@stage("discrete", "eps", effort=FULL)
def _tv(summary: Summary, pieces: PilotPieces, discrete: bool, eps: Any) -> Learned:
    pilot = assembly.blank_failures(assembly.to_pilot(summary, pieces, discrete), summary.status)
    return finish.within_support(summary, project_pilot(pilot, eps)[0])


def _mle(summary: Summary, discrete: bool) -> Learned:
    step = functools.partial(_advance_mle, discrete=discrete)
    found = at_least_once(mle.MOST_ROUNDS, step, *_begin_mle(summary.blocks, discrete))
    return _finish_mle(summary, found, discrete)


_begin_mle = stage("discrete")(mle.begin)
_advance_mle = stage("discrete", hot=True)(mle.advance)


@stage("discrete")
def _finish_mle(summary: Summary, found: mle.Search, discrete: bool) -> Learned:
    dist = finish.to_distribution(summary, found.curve, summary.blocks, discrete, tails=False)
    return Learned(dist, summary.blocks.counts, found.converged)


@stage("pairs")
def _fine_pieces(blocks: Blocks, pairs: int | None) -> PilotPieces:
    keep = pairs_to_keep(blocks) if pairs is None else jnp.asarray(pairs)
    return learn_pieces(blocks, keep, pairs or PILOT_PAIRS)


def _pilot_steps(
    summary: Summary, discrete: bool, pairs: int | None
) -> tuple[PiecewiseLinear, Array]:
    return _to_estimate(summary, _fine_pieces(summary.blocks, pairs), discrete), summary.status


@stage("discrete")
def _to_estimate(summary: Summary, pieces: PilotPieces, discrete: bool) -> PiecewiseLinear:
    pilot = restore(summary, assembly.to_pilot(summary, pieces, discrete))
    return assembly.blank_failures(pilot, summary.status)


def _tv_blocks(eps: float) -> int:
    """A power of two, so that most values of `eps` share the pilot's compiled code."""
    wanted = 2 ** math.ceil(math.log2(TV_BLOCKS_FACTOR / eps))
    return min(max(wanted, LEAST_TV_BLOCKS), PILOT_BLOCKS)


def robust_pipeline(discrete: bool) -> Pipeline:
    """The default, for `prepare`."""
    summarise = InBlocks(LARGE.blocks, discrete, most_small=MOST_SMALL)
    return Pipeline(summarise, _steps, (discrete, "robust"), slopes_in=smooth_inputs(discrete))


def smooth_inputs(discrete: bool) -> tuple[str, ...]:
    return ("weights",) if discrete else ("samples", "weights")


def fit(
    samples: Any,
    *,
    weights: Any = None,
    discrete: bool = False,
    support: tuple[Any, Any] | None = None,
    method: str = "robust",
    eps: float | None = None,
    transform: str | None = None,
    progress: bool = False,
) -> FitResult:
    """Fit a log-concave distribution to each dataset of a batch.

    The default method has an exact first derivative in `weights`, and on the reals in `samples`.
    See docs/guides/gradients.md.

    Args:
        samples: An array of shape `(..., n)`, or a list of 1-D arrays of any lengths. NaN is a
            missing value. Infinities are outliers.
        weights: Shaped like `samples`. Whole numbers are counts, so 3 equals three copies, and so
            are the weights of a histogram. Others, such as a survey's, count for no more values
            than there are rows. See docs/guides/fitting.md.
        discrete: Fit a distribution on the integers.
        support: Known bounds `(lo, hi)`, each a number, None or an array of the batch's shape.
            Values outside them are outliers.
        method: `"robust"` sets outliers aside, and smooths. `"tv"` is the algorithm of
            Diakonikolas, Kane and Stewart, and alone carries their guarantee. `"mle"` is the plain
            maximum-likelihood fit.
        eps: The accuracy of `"tv"`, 0.005 or more. By default it is about n^(-2/5) for the longest
            dataset, down to 0.01.
        transform: `"log"` fits a distribution whose logarithm is log-concave; values of 0 or less
            are then outliers. `"auto"` chooses the identity, the logarithm or an asinh for each
            dataset. Either gives a `Transformed`, in the data's own units.
        progress: Show a progress bar on standard error. It has no effect under `jit`.

    Returns:
        The fits. A dataset that cannot be fitted has a `status` that says why, and NaN for a
        distribution; a call on concrete data then gives one `FitWarning`.

    Raises:
        ValueError: If an argument is invalid, or a lone concrete dataset cannot be fitted.

    Examples:
        >>> import numpy as np
        >>> values = np.append(np.random.default_rng(0).normal(size=999), 1e6)
        >>> result = fit(values)
        >>> round(float(result.outlier_share), 3), round(float(result.dist.variance), 0)
        (0.001, 1.0)
    """
    data, discrete = read_datasets(samples, weights, support), bool(discrete)
    if method not in ("robust", "tv", "mle"):
        raise ValueError(f"method must be 'robust', 'tv' or 'mle', not {method!r}")
    if method == "tv":
        eps = default_eps(data.lengths().max(initial=1)) if eps is None else check_eps(eps)
        summarise = InBlocks(_tv_blocks(eps), discrete)
        pipeline = Pipeline(summarise, _steps, (discrete, method, eps), SMALL_CHUNK)
    elif eps is not None:
        raise ValueError(f"eps belongs to method='tv'; method={method!r} has no use for it")
    elif method == "mle":
        pipeline = Pipeline(
            InBlocks(MLE_BLOCKS, discrete, robust=False), _steps, (discrete, method)
        )
    else:
        pipeline = robust_pipeline(discrete)
    result = run(*prepare(pipeline, data, transform), progress)
    report_failures(result.status, data.hint)
    return result


def fit_piecewise_linear(
    samples: Any, *, pieces: int | None = None, weights: Any = None, discrete: bool = False
) -> PiecewiseLinear:
    """Estimate each dataset's density by lines, assuming no shape.

    This is the merging algorithm of Acharya, Diakonikolas, Li and Schmidt, *Sample-Optimal Density
    Estimation in Nearly-Linear Time*.

    Args:
        samples, weights, discrete: As for `fit`.
        pieces: The number t of lines to compete with. The estimate has at most 2t + 4, and may
            leave gaps between them. The default, n^(1/5), suits log-concave data.

    Returns:
        The estimates, NaN where a dataset cannot be fitted. That warns or raises as in `fit`.
    """
    if pieces is not None:
        whole = isinstance(pieces, numbers.Integral) and not isinstance(pieces, bool)
        if not whole or pieces < 1 or most_pieces(pieces) > PILOT_BLOCKS:
            largest = (PILOT_BLOCKS - most_pieces(0)) // 2
            raise ValueError(f"pieces must be a whole number from 1 to {largest}, not {pieces!r}")
        pieces = int(pieces)
    data, discrete = read_datasets(samples, weights, None), bool(discrete)
    pipeline = Pipeline(
        InBlocks(PILOT_BLOCKS, discrete), _pilot_steps, (discrete, pieces), SMALL_CHUNK
    )
    pilot, status = run(pipeline, data)
    report_failures(status, data.hint)
    return pilot
