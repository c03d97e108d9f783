"""Choose atoms, a transform and components for each dataset."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions import LogConcaveMixture, Transformed, WithAtoms
from lcjax.estimators.fit import SMALL_CHUNK, find_curve
from lcjax.estimators.mixture.growth import MAX_COMPONENTS
from lcjax.estimators.transforms import WIDE_BLOCKS
from lcjax.result import FitResult
from lcjax.runtime.batching import Pipeline, run
from lcjax.runtime.inputs import read_datasets
from lcjax.status import report_failures
from lcjax.steps import assembly
from lcjax.steps.choice import criterion, curves, frames
from lcjax.steps.choice.atoms import in_slots
from lcjax.steps.choice.survey import Survey, survey
from lcjax.steps.polish import average_shapes
from lcjax.steps.polish.components import LEAST_COUNT, LEAST_SHARE
from lcjax.steps.polish.refit import Refit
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
    pipeline = Pipeline(
        _steps, bool(discrete), WIDE_BLOCKS, cpu_chunk=2 * SMALL_CHUNK, wide=True, atoms=True
    )
    result = run(pipeline, read_datasets(samples, weights, support), progress)
    report_failures(result.status)
    return result


class _Model(NamedTuple):
    """One explanation of a dataset. All but the last two fields have a row for each component."""

    frame: frames.Frame
    fits: Refit
    used: Array  # an unused component repeats the first
    atoms: Array  # what they take from each block
    price: Array

    @classmethod
    def of(
        cls, frame: frames.Frame, fits: Refit, size: Any, atoms: Array, price: Array
    ) -> "_Model":
        slots = jnp.arange(len(fits.data.counts))
        each = jax.tree.map(lambda leaf: jnp.stack([leaf] * len(slots)), frame)
        return cls(each, fits, slots < size, atoms, price)


def _steps(summary: Summary, discrete: bool) -> FitResult:
    seen = survey(summary, discrete)
    evidence = seen.evidence
    plain = jax.tree.map(lambda leaf: leaf[None], find_curve(seen.plain.summary, discrete)[0])
    rival = _best_rival(summary, seen, discrete)

    def finish(frame: frames.Frame, fit: Refit) -> tuple[Transformed, curves.Curves]:
        curve = average_shapes(fit.data, fit.solution, evidence.dispersion, discrete)
        base = assembly.to_distribution(frame.summary, curve, fit.kept, discrete, tails=True)
        fit = fit._replace(solution=fit.solution._replace(curve=curve))
        found = curves.expect(fit, curves.edges_in(frame, summary, evidence))
        return assembly.to_transformed(base, frame.transform), found

    # The plain fit is the first of the list, and the rival's components follow.
    listed = (jax.tree.map(lambda leaf: leaf[None], seen.plain), plain), rival[:2]
    parts, found = jax.vmap(finish)(*jax.tree.map(lambda *both: jnp.concatenate(both), *listed))
    alone, together = np.arange(1 + MAX_COMPONENTS) == 0, jnp.append(False, rival.used)
    price = rival.price + evidence.priced(criterion.DEPARTURE_PRICE)
    plain_score = jnp.where(seen.needs_atom, -jnp.inf, _score(evidence, found, alone, 0))
    departs = _score(evidence, found, together, rival.atoms) - price > plain_score
    used = jnp.where(departs, together, alone)
    return _assemble(summary, parts, found, used, departs * rival.atoms)


def _score(evidence: criterion.Evidence, found: curves.Curves, used: Any, atoms: Any) -> Array:
    expected, held = (
        jnp.where(used[:, None], field, 0).sum(axis=0) for field in (found.expected, found.counts)
    )
    return evidence.log_likelihood(expected + atoms, held + atoms)


def _best_rival(summary: Summary, seen: Survey, discrete: bool) -> _Model:
    """The best of: the atoms alone, and with mixtures of each size in the two best frames."""
    evidence, n = seen.evidence, seen.evidence.counts.sum()
    pair, edges, singles = seen.best_frames(summary, discrete)
    mixed = jax.vmap(
        lambda frame, edges: curves.fit_mixtures(
            frame, edges, seen.body, evidence.noise, MAX_COMPONENTS, discrete
        )
    )(pair, edges)
    # The single curves, which call nothing noise, join each frame's list as its first entry.
    listed = jax.tree.map(lambda a, b: jnp.concatenate([a[:, None], b], axis=1), singles, mixed)
    members = jax.scipy.linalg.block_diag(1, curves.memberships(MAX_COMPONENTS)) > 0
    members = jnp.vstack([members, jnp.zeros_like(members[:1])])
    sizes = members.sum(axis=1)

    def score(found: curves.Curves, used: Array) -> Array:
        # Beside atoms, a lone curve may be small; but it takes a mode to be one of several.
        several, alone = (
            jnp.maximum(LEAST_SHARE * n, LEAST_COUNT),
            jnp.minimum(LEAST_SHARE * n, curves.FEWEST),
        )
        least = jnp.where(used.sum() > 1, several, alone)
        sizeable = (~used | (found.counts.sum(axis=1) >= least)).all()
        return jnp.where(sizeable, _score(evidence, found, used, seen.atoms), -jnp.inf)

    scores = jax.vmap(jax.vmap(score, (None, 0)), (0, None))(listed, members)
    transforms = jax.tree.map(lambda leaf: leaf[:, None], pair.transform)
    prices = evidence.priced(criterion.model_price(transforms, sizes, (seen.atoms > 0).sum()))
    which, row = jnp.unravel_index(jnp.argmax(scores - prices), scores.shape)
    slots = np.arange(MAX_COMPONENTS)
    places = jnp.argmax(members[row]) + jnp.where(slots < sizes[row], slots, 0)
    frame = jax.tree.map(lambda leaf: leaf[which], pair)
    fits = jax.tree.map(lambda leaf: leaf[which, places], listed.fits)
    return _Model.of(frame, fits, sizes[row], seen.atoms, prices[which, row])


def _assemble(
    summary: Summary, parts: Transformed, found: curves.Curves, used: Array, atoms: Array
) -> FitResult:
    """The result from those of the `parts` that are `used`, in order of their means."""
    assert summary.ties is not None
    held, means = (
        jnp.where(used[:, None], found.counts, 0),
        jax.vmap(lambda data: data.mean)(found.fits.data),
    )
    order = jnp.argsort(jnp.where(used, means, jnp.inf))[:MAX_COMPONENTS]
    totals, parts = held.sum(axis=1)[order], parts[jnp.where(used[order], order, order[0])]
    values, counts = in_slots(atoms, summary.ties)
    stand_in = assembly.stand_in(parts, values[0])
    parts = jax.tree.map(lambda a, b: jnp.where(used.any(), a, b), parts, stand_in)
    weights = jnp.where(used.any(), totals / totals.sum(), jnp.arange(MAX_COMPONENTS) == 0)
    n = counts.sum() + totals.sum()
    dist = WithAtoms(values, counts / n, totals.sum() / n, LogConcaveMixture(weights, parts))
    return assembly.to_wide_result(summary, dist, held.sum(axis=0), atoms)
