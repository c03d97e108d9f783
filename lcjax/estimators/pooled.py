"""Pool a table's groups, so that small ones borrow strength from the rest.

1. Each group is reduced to a few values with counts, its *sketch*.
2. A hierarchical model is learnt from the sketches.
3. Quantiles of its prediction for each group become that group's weighted pseudo-observations.
4. The steps of `fit_auto` run on each group's values together with those.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lcjax.compiling.efforts import LIGHT
from lcjax.distributions.compiled import compiled, on_host, own_rules
from lcjax.estimators.auto import auto_pipeline, auto_summariser, choose_model, wide_pilot
from lcjax.results.fit_result import FitResult
from lcjax.results.status import report_failures
from lcjax.runtime.batching import run
from lcjax.runtime.inputs import Datasets, read_datasets
from lcjax.runtime.pipeline import Pipeline
from lcjax.runtime.stages import stage
from lcjax.runtime.summarisers import InBlocks, OnDomain
from lcjax.steps.choice import chosen
from lcjax.steps.pilot import PilotPieces
from lcjax.steps.pooling import PseudoObservations, learn, predict, training_groups
from lcjax.steps.pooling.results import for_own_values
from lcjax.steps.summary import Summary
from lcjax.steps.summary.sketch import Sketch, augmented, sketch

# Groups that are predicted in one call. Each needs a grid for every point of its prediction.
PREDICTING_CHUNK = 64


class _Prior(NamedTuple):
    """What the fit must know of a group's pseudo-observations, besides their values."""

    weight: Any  # their total
    low: Any  # the group's own values below this are outliers
    high: Any  # and those above this
    heavy: Any  # 1 if they show a heavier tail than any log-concave law has


def fit_pooled(
    samples: Any,
    *,
    weights: Any = None,
    discrete: bool = False,
    support: tuple[Any, Any] | None = None,
    progress: bool = False,
) -> FitResult:
    """Fit the groups of one table together, so that small ones borrow from the rest.

    Each group's `dist` predicts a fresh value, from its own values and from what the other groups
    say of shape, spread and level. The groups must measure one kind of thing. With fewer than five,
    or hardly a group of two values, this is `fit_auto`. The method is deterministic, and carries no
    proof.

    Args:
        samples, weights, discrete, support, progress: As for `fit`. Each dataset is a group.

    Returns:
        A result like that of `fit_auto`, with the share of each fit that was `borrowed`.

    Examples:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> towns = [rng.normal(level, 1, size=8) for level in rng.uniform(50, 90, size=40)]
        >>> row = fit_pooled([[70.0], *towns]).summary()
        >>> round(float(row["mean"][0])), bool(1 < row["sd"][0] < 2)
        (70, True)
    """
    data, discrete = read_datasets(samples, weights, support), bool(discrete)
    if not (data.is_off_host or isinstance(data.values, list)):
        data = Datasets.of(*on_host(data.tables, "fit_pooled"))
    pseudo = _pseudo_observations(data, discrete) if math.prod(data.batch_shape) > 1 else None
    if pseudo is None:
        result = run(auto_pipeline(discrete), data, progress)
        result = dataclasses.replace(result, borrowed=0 * result.outlier_share)
    else:
        pipeline = Pipeline(
            auto_summariser(discrete), _steps, (discrete,), around=_with_and_without
        )
        result = run(pipeline, dataclasses.replace(data, columns=pseudo), progress)
    report_failures(result.status, data.hint)
    return result


@own_rules()
def _pseudo_observations(data: Datasets, discrete: bool) -> PseudoObservations | None:
    """None if it is known that there is too little to learn from."""
    # Traced data, and data on an accelerator, stay where they are. For the rest NumPy is quicker.
    here = (lambda tree: tree) if data.is_off_host else jax.device_get
    summariser = OnDomain(sketch, discrete)
    sketches = here(run(Pipeline(summariser, _unchanged), data))
    flat = Sketch(*(field.reshape(-1, field.shape[-1]) for field in sketches))
    learned = _learn(training_groups(flat), discrete)
    if not data.traced and learned.prior_weight == 0:  # too few groups
        return None
    predicting = Pipeline(summariser, _predict, cpu_chunk=PREDICTING_CHUNK)
    return here(run(predicting, data, shared=(learned,)))


def _unchanged(summary: Sketch) -> Sketch:
    return summary


def _with_and_without(summarise: InBlocks, *tables: Any) -> tuple[Summary, Summary, _Prior]:
    """Summarise each group with its pseudo-observations, and without them."""
    (values, weights, bounds), pseudo = tables[:3], PseudoObservations(*tables[3:])
    prior = pseudo.weights.sum(axis=1), pseudo.kept[:, 0], pseudo.kept[:, -1], pseudo.heavy[:, 0]
    prior = _Prior(*(field.astype(jax.dtypes.canonicalize_dtype(float)) for field in prior))
    own = summarise(values, weights, bounds)
    both = augmented(values, weights, bounds, pseudo.values, pseudo.weights, pseudo.kept)
    # Datasets of up to `most_small` values get a smaller summary. Only the group's own values count
    # for that, so the limit is set to one that the group must pass, or must fail.
    is_small = own.blocks.is_small
    most = None if is_small is None else jnp.where(is_small, jnp.inf, -1)[:, None]
    return summarise(*both, bounds, counted=True, most_small=most), own, prior


def _steps(summaries: tuple[Summary, Summary, _Prior], discrete: bool) -> FitResult:
    both, own, prior = summaries
    choice = choose_model(both, wide_pilot(both.blocks), discrete, heavy=prior.heavy)
    return _assemble(both, own, wide_pilot(own.blocks), choice, prior)


@stage()
def _assemble(
    both: Summary, own: Summary, pieces: PilotPieces, choice: chosen.Choice, prior: _Prior
) -> FitResult:
    fit = chosen.to_result(both, None, choice)
    return for_own_values(own, pieces, fit, prior.weight, prior.low, prior.high)


_learn = compiled("discrete", effort=LIGHT)(learn)
_predict = stage(shared="learned")(predict)
