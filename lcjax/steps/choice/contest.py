"""The best explanation of a dataset so far. It starts as the plain fit, and rivals challenge it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.distributions import LogConcaveMixture, Transformed, WithAtoms
from lcjax.distributions.transform import Transform
from lcjax.status import Status
from lcjax.steps import assembly
from lcjax.steps.choice.atoms import heaviest_ties, in_slots
from lcjax.steps.choice.criterion import DEPARTURE_PRICE
from lcjax.steps.choice.frames import Frame
from lcjax.steps.choice.rivals import Rival
from lcjax.steps.choice.survey import Survey
from lcjax.steps.mixture.components import MAX_COMPONENTS, Curves, expect, in_order, means_of
from lcjax.steps.polish import average_shapes
from lcjax.steps.polish.refit import Refit
from lcjax.steps.summary import Summary


class Leader(NamedTuple):
    """The first four fields have a row for each component."""

    parts: Transformed
    held: Array  # of each block
    means: Array
    used: Array
    atoms: Array  # what they take from each block
    score: Array  # less its price
    likeliest: Transform  # as for a `Rival`
    is_open: Array  # whether a further rival might win
    has_modes: Array  # whether peeling might find a better mixture


def plain_leader(summary: Summary, seen: Survey, plain: Refit, discrete: bool) -> Leader:
    alone = jax.tree.map(lambda leaf: leaf[None], plain)
    finished = _finished(summary, seen, seen.plain, alone, discrete)
    slots = jax.tree.map(lambda leaf: jnp.repeat(leaf, MAX_COMPONENTS, axis=0), finished)
    used, price = jnp.arange(MAX_COMPONENTS) == 0, jnp.where(seen.needs_atom, jnp.inf, 0)
    leader = _leader(summary, seen, *slots, used, 0 * seen.atoms, price, seen.plain.transform)

    assert summary.ties is not None
    evidence, ties = seen.evidence, heaviest_ties(seen.evidence.counts, summary.ties)
    has_atoms = (seen.atoms > 0).any() | (
        evidence.log_likelihood(0 * ties, 0 * ties, ties) > leader.score
    )
    is_open, aside = leader.is_open | has_atoms, jnp.maximum(seen.body - leader.held[0], 0).sum()
    return leader._replace(
        is_open=is_open & (summary.status == Status.OK), has_modes=aside >= seen.least_mode
    )


def challenged(
    leader: Leader, summary: Summary, seen: Survey, rival: Rival, discrete: bool
) -> Leader:
    finished = _finished(summary, seen, rival.frame, rival.fits, discrete)
    price = rival.price + seen.evidence.priced(DEPARTURE_PRICE)
    other = _leader(summary, seen, *finished, rival.used, rival.atoms, price, rival.likeliest)
    best = jax.tree.map(lambda a, b: jnp.where(other.score > leader.score, a, b), other, leader)
    has_modes = leader.has_modes & (best.is_open | (best.used.sum() > 1))
    return best._replace(likeliest=rival.likeliest, has_modes=has_modes)


def _finished(
    summary: Summary, seen: Survey, frame: Frame, fits: Refit, discrete: bool
) -> tuple[Transformed, Curves]:
    edges = seen.evidence.edges_in(frame, summary)

    def finish(fit: Refit) -> tuple[Transformed, Curves]:
        curve = average_shapes(fit.data, fit.solution, seen.evidence.dispersion, discrete)
        base = assembly.to_distribution(frame.summary, curve, fit.kept, discrete, tails=True)
        fit = fit._replace(solution=fit.solution._replace(curve=curve))
        return assembly.to_transformed(base, frame.transform, summary.sign), expect(fit, edges)

    return jax.vmap(finish)(fits)


def _leader(
    summary: Summary,
    seen: Survey,
    parts: Transformed,
    found: Curves,
    used: Array,
    atoms: Array,
    price: Array,
    likeliest: Transform,
) -> Leader:
    totals = *found.total(used), atoms
    merit = seen.evidence.log_likelihood(*totals) - price
    means = summary.sign * means_of(found.fits)
    is_open = seen.evidence.leaves_room(*totals) | ~(merit > -jnp.inf)
    held = jnp.where(used[:, None], found.counts, 0)
    return Leader(parts, held, means, used, atoms, merit, likeliest, is_open, is_open)


def to_mixture(summary: Summary, leader: Leader) -> tuple[WithAtoms, Array, Array]:
    """The curves in use, in order of their means; what they hold; and what the atoms hold."""
    assert summary.ties is not None
    parts, held, means, used, atoms = leader[:5]
    weights, parts = in_order(parts, held, means, used)
    values, counts = in_slots(atoms, summary.ties, held.sum(axis=0) + atoms, summary.sign)
    stand_in = assembly.stand_in(parts, values[0])
    parts = jax.tree.map(lambda a, b: jnp.where(used.any(), a, b), parts, stand_in)
    weights = jnp.where(used.any(), weights, jnp.arange(MAX_COMPONENTS) == 0)
    n = counts.sum() + held.sum()
    dist = WithAtoms(values, counts / n, held.sum() / n, LogConcaveMixture(weights, parts))
    return dist, held.sum(axis=0), atoms
