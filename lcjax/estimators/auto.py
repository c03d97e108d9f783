"""Choose atoms, a transform and components for each dataset."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.compiling.efforts import LIGHT, MEDIUM
from lcjax.distributions import LogConcaveMixture, Transformed, WithAtoms
from lcjax.estimators.fit import SMALL_CHUNK, find_curve
from lcjax.estimators.mixture.growth import MAX_COMPONENTS
from lcjax.result import FitResult
from lcjax.runtime.batching import run
from lcjax.runtime.inputs import read_datasets
from lcjax.runtime.pipeline import Pipeline
from lcjax.runtime.stages import stage
from lcjax.status import report_failures
from lcjax.steps import assembly
from lcjax.steps.choice import curves
from lcjax.steps.choice.atoms import in_slots
from lcjax.steps.choice.criterion import DEPARTURE_PRICE
from lcjax.steps.choice.frames import Frame
from lcjax.steps.choice.rivals import Rival, best_rival, score
from lcjax.steps.choice.survey import Survey, survey
from lcjax.steps.polish import average_shapes
from lcjax.steps.polish.refit import Refit
from lcjax.steps.summary import Summary
from lcjax.steps.summary.limits import WIDE_BLOCKS

# All the curves, as distributions and as fits; which of them are used; and the atoms' counts.
Choice = tuple[Transformed, curves.Curves, Array, Array]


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

    Example:
        >>> import numpy as np
        >>> rain = np.append(np.zeros(400), np.random.default_rng(0).lognormal(size=600))
        >>> row = fit_auto(np.append(rain, 99999)).summary()
        >>> str(row["transform"][0]), round(float(row["atom_share"][0]), 2)
        ('log', 0.4)
    """
    data = read_datasets(samples, weights, support)
    result = run(dataclasses.replace(AUTO, discrete=bool(discrete)), data, progress)
    report_failures(result.status, data.hint)
    return result


def _steps(summary: Summary, discrete: bool) -> FitResult:
    return _assemble(summary, choose_model(summary, discrete))


def choose_model(summary: Summary, discrete: bool, exact: Array | None = None) -> Choice:
    seen = _survey(summary, discrete, exact)
    plain = find_curve(seen.plain.summary, discrete)[0]
    rival = _best_rival(summary, seen, MAX_COMPONENTS, discrete)
    return _choose(summary, seen, plain, rival, discrete)


AUTO = Pipeline(_steps, False, WIDE_BLOCKS, cpu_chunk=2 * SMALL_CHUNK, wide=True, atoms=True)
_survey, _best_rival = stage(1, effort=LIGHT)(survey), stage(2, 3, effort=MEDIUM)(best_rival)


@stage(4, effort=LIGHT)
def _choose(summary: Summary, seen: Survey, plain: Refit, rival: Rival, discrete: bool) -> Choice:
    evidence = seen.evidence

    def finish(frame: Frame, fit: Refit) -> tuple[Transformed, curves.Curves]:
        curve = average_shapes(fit.data, fit.solution, evidence.dispersion, discrete)
        base = assembly.to_distribution(frame.summary, curve, fit.kept, discrete, tails=True)
        fit = fit._replace(solution=fit.solution._replace(curve=curve))
        found = curves.expect(fit, curves.edges_in(frame, summary, evidence))
        return assembly.to_transformed(base, frame.transform, summary.sign), found

    # The plain fit is the first of a list, and the rival's components follow.
    listed = jax.tree.map(
        lambda a, b: jnp.concatenate([a[None], b]), (seen.plain, plain), rival[:2]
    )
    parts, found = jax.vmap(finish)(*listed)
    alone, together = np.arange(1 + MAX_COMPONENTS) == 0, jnp.append(False, rival.used)
    price = rival.price + evidence.priced(DEPARTURE_PRICE)
    plain_score = jnp.where(seen.needs_atom, -jnp.inf, score(evidence, found, alone, 0))
    departs = score(evidence, found, together, rival.atoms) - price > plain_score
    used = jnp.where(departs, together, alone)
    return parts, found, used, departs * rival.atoms


@stage(effort=LIGHT)
def _assemble(summary: Summary, choice: Choice) -> FitResult:
    return assembly.to_wide_result(summary, *to_mixture(summary, choice))


def to_mixture(summary: Summary, choice: Choice) -> tuple[WithAtoms, Array, Array]:
    """The curves in use, in order of their means; what they hold; and what the atoms hold."""
    assert summary.ties is not None
    parts, found, used, atoms = choice
    held = jnp.where(used[:, None], found.counts, 0)
    means = summary.sign * jax.vmap(lambda data: data.mean)(found.fits.data)
    order = jnp.argsort(jnp.where(used, means, jnp.inf))[:MAX_COMPONENTS]
    totals, parts = held.sum(axis=1)[order], parts[jnp.where(used[order], order, order[0])]
    values, counts = in_slots(atoms, summary.ties, held.sum(axis=0) + atoms, summary.sign)
    stand_in = assembly.stand_in(parts, values[0])
    parts = jax.tree.map(lambda a, b: jnp.where(used.any(), a, b), parts, stand_in)
    weights = jnp.where(used.any(), totals / totals.sum(), jnp.arange(MAX_COMPONENTS) == 0)
    n = counts.sum() + totals.sum()
    dist = WithAtoms(values, counts / n, totals.sum() / n, LogConcaveMixture(weights, parts))
    return dist, held.sum(axis=0), atoms
