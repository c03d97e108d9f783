"""A group's pseudo-observations: quantiles of its predictive distribution, and their weight.

A hierarchical model of the table predicts a fresh value of each group. Quantiles of that prediction
are added to the group's own values, as a prior worth w values. With n values of its own, the
group's cdf is then (1 - s) * its empirical cdf + s * the predictive one, where s = w / (n + w).

A `Sketch` is a group's values with their counts. The table's `traits` are the `step` of its grid,
its `atom` (one very common value, such as 0), and the `side` of 0 on which it lies, if any. Pairs
are (lower, upper); times `OUTWARDS`, which is (-1, 1), both sides grow outwards.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.distributions.arrays import OUTWARDS
from lcjax.steps.pooling.atom import MOST_CHANCE, AtomPrior, log_distance
from lcjax.steps.pooling.posterior import Group, Hierarchy, first_guess, posterior
from lcjax.steps.pooling.predictive import Predictive
from lcjax.steps.pooling.traits import Traits
from lcjax.steps.summary.grid import STEP_TOLERANCE
from lcjax.steps.summary.sketch import PSEUDO_VALUES, Sketch

# Three tail chances in equal ratios. Under an exponential tail, the heaviest that is log-concave,
# their quantiles q1, q2 and q3 are equally spaced.
TAIL_CHANCES = (0.3, 0.03, 0.003)
# A tail is heavy if q3 - q2 > HEAVY_RATIO * (q2 - q1).
HEAVY_RATIO = 1.3
# The prior weights that are tried, in values. With more, even a large group would lose its shape.
PRIOR_WEIGHTS = tuple(np.geomspace(2, 64, 11))
# A group's prior weight is multiplied by min(MOST_DISCREPANCY / W, 1), where W is the Cramer-von
# Mises statistic against the prediction. So a group that is unlike the rest borrows less.
MOST_DISCREPANCY = 0.25
# BRIER_WEIGHT * (the sum of the values' Brier scores) is nearly a negative log likelihood.
BRIER_WEIGHT = 6.0
# Predictions also end at max + MARGIN * (max - min). The inverse of a logarithm could otherwise
# turn a wide posterior into absurd values.
MARGIN = 0.5
# Times that a group's grid is centred again on its posterior. With none, real tails lose 1%.
REGRIDS = 2


class Learned(NamedTuple):
    model: Hierarchy
    atom: AtomPrior
    prior_weight: Array  # in values; 0 if there was too little to learn from
    ends: Array  # (2,): of all the values that are not junk
    room: Array  # (2,): how far past them a fresh value may lie


class PseudoObservations(NamedTuple):
    values: Array  # (PSEUDO_VALUES,)
    weights: Array
    kept: Array  # (2,): the group's own values outside this range are junk
    heavy: Array  # (1,): 1 if the prediction has a heavy tail, and otherwise 0


def predict(sketch: Sketch, learned: Learned) -> PseudoObservations:
    """The atom, and then the quantiles. All weights are 0 if the group cannot borrow."""
    model, traits = learned.model, learned.model.traits
    sketch, fence = traits.fenced(sketch)
    group, traits = Group.of(sketch, traits), traits.for_group(sketch)

    def regrid(_: int, guess: Array) -> Array:
        return posterior(group, model, guess).next_guess

    guess = lax.fori_loop(0, REGRIDS, regrid, first_guess(group, model))
    predictive = Predictive.of(sketch, model, group, guess)
    n, is_atom = predictive.counts.sum(), sketch.values == traits.atom
    hits = (is_atom * predictive.counts).sum()
    chance = learned.atom.chance(log_distance(sketch, traits.atom), hits, n)
    limits = _limits(sketch, predictive, learned)
    points = _quantiles(predictive, traits, limits, traits.origin(sketch.values, predictive.counts))
    values = jnp.append(jnp.where(chance > 0, traits.atom, points[0]), points)
    inside = (values >= limits[0]) & (values <= limits[1])

    def with_atom(chance: Array) -> Array:
        masses = inside * jnp.append(chance, jnp.full_like(points, (1 - chance) / len(points)))
        return masses / masses.sum()

    discount = jnp.minimum(
        MOST_DISCREPANCY / _cramer_von_mises(sketch, predictive, values, with_atom(chance), traits),
        1,
    )
    prior_weight = learned.prior_weight * discount
    # The chance has counted the group's own atoms, so it must hold for the two sets together.
    masses = with_atom(
        jnp.clip((chance * (n + prior_weight) - hits) / prior_weight, 0, MOST_CHANCE)
    )
    # Under a transform, a group may lie where the model cannot.
    usable = (n > 0) & (prior_weight > 0) & inside[1:].any() & (group.n >= group.counts.sum() / 2)
    weights = jnp.where(usable, prior_weight * masses, 0)
    kept = jnp.minimum(OUTWARDS * predictive.kept, OUTWARDS * fence)
    kept = OUTWARDS * jnp.where(usable, kept, jnp.inf)
    heavy = usable & _has_heavy_tail(predictive, limits)
    return PseudoObservations(
        jnp.where(weights > 0, values, jnp.nan), weights, kept, heavy[None].astype(kept.dtype)
    )


def held_out_losses(
    sketch: Sketch, group: Group, model: Hierarchy, atom: AtomPrior, guess: Array
) -> tuple[Array, Array]:
    """The leave-one-out Brier loss under each of `PRIOR_WEIGHTS`; and which values are not junk.

    For a value x that is left out, it is the mean over the prediction's t of (F(t) - [x <= t])^2,
    less its value at s = 0, where F is the mixed cdf above. It is 0 for a group of one value.
    """
    traits = model.traits
    predictive = Predictive.of(sketch, model, group, guess)
    found, counts, n = predictive.found, predictive.counts, predictive.counts.sum()
    is_atom = (sketch.values == traits.atom)[:, None]
    # Dividing by a value's likelihood takes it out of the posterior.
    weights = found.weights / jnp.where(is_atom, 1, found.clean + found.junk)
    weights /= weights.sum(axis=1, keepdims=True)
    edges = traits.on_grid(predictive.x, traits.origin(sketch.values, counts) + traits.step / 2)
    z, slopes = traits.forward(edges)
    cdfs = jnp.where(slopes[:, None] > 0, model.errors.cdf(found.residuals(z)), traits.side < 0)
    hits = (is_atom[:, 0] * counts).sum()
    chance = atom.chance(log_distance(sketch, traits.atom), hits - is_atom, n - 1)
    theirs = weights @ cdfs.T
    theirs = (1 - chance) * theirs + chance * (traits.atom <= edges)

    truth = (sketch.values[:, None] <= edges).astype(counts.dtype)
    own = ((counts[:, None] * truth).sum(axis=0) - truth) / (n - 1)
    masses, gap = counts[:, None] * jnp.asarray(jnp.gradient(predictive.cdf)), theirs - own
    share = 1 / (1 + (n - 1) / np.array(PRIOR_WEIGHTS))
    losses = share * (share * (masses * gap**2).sum() + 2 * (masses * gap * (own - truth)).sum())
    return jnp.where((n >= 2) & jnp.isfinite(losses).all(), BRIER_WEIGHT * losses, 0), counts > 0


def _limits(sketch: Sketch, predictive: Predictive, learned: Learned) -> Array:
    """Within the bounds and near the table, and on one side of 0 if all the values are."""
    traits = learned.model.traits
    # These are (-least, greatest), so their sum is the range.
    ends = jnp.maximum(OUTWARDS * predictive.ends, OUTWARDS * learned.ends)
    # A group that passes the table's own end shows that nothing stops values there.
    room = jnp.where(ends > OUTWARDS * learned.ends, jnp.inf, learned.room)
    limits = (
        ends + jnp.minimum(room, MARGIN * ends.sum() + traits.step) + STEP_TOLERANCE * traits.step
    )
    limits = jnp.where((OUTWARDS * traits.side < 0) & (ends <= 0), jnp.minimum(limits, 0), limits)
    return OUTWARDS * jnp.minimum(limits, OUTWARDS * sketch.bounds)


def _quantiles(predictive: Predictive, traits: Traits, limits: Array, origin: Array) -> Array:
    """Of the prediction within these `limits`, at even levels, on the grid through `origin`."""
    first, last = jnp.interp(limits + OUTWARDS * traits.step / 2, predictive.x, predictive.cdf)
    levels = first + (last - first) * (np.arange(PSEUDO_VALUES - 1) + 0.5) / (PSEUDO_VALUES - 1)
    return traits.on_grid(jnp.interp(levels, predictive.cdf, predictive.x), origin)


def _has_heavy_tail(predictive: Predictive, limits: Array) -> Array:
    levels = np.array([TAIL_CHANCES, 1 - np.array(TAIL_CHANCES)])
    strides = jnp.abs(jnp.diff(jnp.clip(jnp.interp(levels, predictive.cdf, predictive.x), *limits)))
    return (strides[:, 1] > HEAVY_RATIO * strides[:, 0]).any()


def _cramer_von_mises(
    sketch: Sketch, predictive: Predictive, values: Array, masses: Array, traits: Traits
) -> Array:
    """Cramer and von Mises' statistic, between the group's values and the added ones."""
    n = predictive.counts.sum()
    edges = (values + OUTWARDS[:, None] * traits.step / 2)[..., None]  # both ends of each bin

    def below(points: Array, weights: Array) -> Array:
        return (((points < edges) / 2 + (points <= edges) / 2) * weights).sum(axis=-1)

    gaps = below(values, masses) - below(sketch.values, predictive.counts / n)
    return n * (masses * (gaps**2).mean(axis=0)).sum()
