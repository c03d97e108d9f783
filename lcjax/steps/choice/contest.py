"""The best explanation of a dataset so far. It starts as the plain fit, and rivals challenge it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.distributions import LogConcaveMixture, Transformed, WithAtoms
from lcjax.distributions.transform import Transform
from lcjax.results.status import Status
from lcjax.steps import assembly
from lcjax.steps.choice.atoms import heaviest_ties, in_slots
from lcjax.steps.choice.criterion import COMPONENT_PRICE, DEPARTURE_PRICE
from lcjax.steps.choice.frames import Frame
from lcjax.steps.choice.rivals import Rival
from lcjax.steps.choice.survey import Survey
from lcjax.steps.control import select
from lcjax.steps.mixture.components import MAX_COMPONENTS, Curves, expect, in_order, means_of
from lcjax.steps.polish import average_shapes
from lcjax.steps.polish.refit import Refit
from lcjax.steps.summary import Summary

# A mixture is tried where the leader leaves room to gain a component's price. One curve costs far
# less to try, and needs only this much.
CURVE_ROOM = 0.1
# Curves are also tried where the leader sets any value aside, and mixtures where it is this share.
MIXTURE_ASIDE = 0.01


class Leader(NamedTuple):
    """The first four fields have a row for each component."""

    parts: Transformed
    held: Array  # of each block
    means: Array
    used: Array
    atoms: Array  # what they take from each block
    score: Array  # less its price
    likeliest: Transform  # as for a `Rival`
    wants_curve: Array  # whether each kind of rival is worth trying
    wants_normals: Array
    wants_peeling: Array


def plain_leader(summary: Summary, seen: Survey, plain: Refit, discrete: bool) -> Leader:
    alone = jax.tree.map(lambda leaf: leaf[None], plain)
    finished = _finished(summary, seen, seen.plain, alone, discrete)
    parts, found = jax.tree.map(lambda leaf: jnp.repeat(leaf, MAX_COMPONENTS, axis=0), finished)
    used, price = jnp.arange(MAX_COMPONENTS) == 0, jnp.where(seen.needs_atom, jnp.inf, 0)
    leader = _leader(summary, seen, parts, found, used, 0 * seen.atoms, price, seen.plain.transform)

    assert summary.ties is not None
    evidence, ties = seen.evidence, heaviest_ties(seen.evidence.counts, summary.ties)
    only_atoms = evidence.log_likelihood(0 * ties, 0 * ties, ties)
    wants_curve = leader.wants_curve | (seen.atoms > 0).any() | (only_atoms > leader.score)
    aside = jnp.maximum(seen.body - leader.held[0], 0).sum()
    return leader._replace(
        wants_curve=wants_curve & (summary.status == Status.OK),
        wants_peeling=aside >= seen.least_mode,
    )


def challenged(
    leader: Leader, summary: Summary, seen: Survey, rival: Rival, discrete: bool
) -> Leader:
    finished = _finished(summary, seen, rival.frame, rival.fits, discrete)
    price = rival.price + seen.evidence.priced(DEPARTURE_PRICE)
    other = _leader(summary, seen, *finished, rival.used, rival.atoms, price, rival.likeliest)
    best = select(other.score > leader.score, other, leader)
    has_modes = leader.wants_peeling & (best.wants_normals | (best.used.sum() > 1))
    return best._replace(likeliest=rival.likeliest, wants_peeling=has_modes)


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
    evidence, (expected, kept) = seen.evidence, found.total(used)
    merit = evidence.log_likelihood(expected, kept, atoms) - price
    means = summary.sign * means_of(found.fits)
    room, n = evidence.room(expected, atoms) / evidence.priced(1), evidence.counts.sum()
    aside, is_valid = n - (kept + atoms).sum(), merit > -jnp.inf

    def wants(least_room: float, least_aside: Array | float) -> Array:
        is_enough = is_valid & (room <= least_room) & (aside <= jnp.maximum(least_aside, 0.5))
        return ~is_enough & (summary.status == Status.OK)

    held, mixture = (
        jnp.where(used[:, None], found.counts, 0),
        wants(COMPONENT_PRICE, MIXTURE_ASIDE * n),
    )
    return Leader(
        parts, held, means, used, atoms, merit, likeliest, wants(CURVE_ROOM, 0), mixture, mixture
    )


def to_mixture(summary: Summary, leader: Leader) -> tuple[WithAtoms, Array, Array]:
    """The curves in use, in order of their means; what they hold; and what the atoms hold."""
    assert summary.ties is not None
    parts, held, means, used, atoms = leader[:5]
    weights, parts = in_order(parts, held, means, used)
    values, counts = in_slots(atoms, summary.ties, held.sum(axis=0) + atoms, summary.sign)
    stand_in = assembly.stand_in(parts, values[0])
    parts = select(used.any(), parts, stand_in)
    weights = jnp.where(used.any(), weights, jnp.arange(MAX_COMPONENTS) == 0)
    n = counts.sum() + held.sum()
    dist = WithAtoms(values, counts / n, held.sum() / n, LogConcaveMixture(weights, parts))
    return dist, held.sum(axis=0), atoms
