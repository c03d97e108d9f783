"""What a group borrows: quantiles of the model's prediction for it, and their worth in values."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.distributions.arrays import OUTWARDS
from lcjax.steps.pooling.atom import MOST_CHANCE, AtomPrior, log_distance
from lcjax.steps.pooling.frame import Frame
from lcjax.steps.pooling.posterior import Group, Model, first_guess, posterior
from lcjax.steps.pooling.prediction import Prediction
from lcjax.steps.summary.grid import STEP_TOLERANCE
from lcjax.steps.summary.sketch import LENT, Sketch

# An exponential tail, the heaviest that is log-concave, goes as far from the first of these chances
# to the second as from the second to the third...
TAIL_CHANCES = (0.3, 0.03, 0.003)
# ...and a heavy one goes this many times as far the second time.
HEAVY_RATIO = 1.3
# The worths on offer. Past the last, even a large group would have little say in its own shape.
WORTHS = tuple(np.geomspace(2, 64, 11))
# This many values say as good as nothing of a shape, so smaller groups borrow more.
SHAPELESS = 4.0
# A group whose Cramer-von Mises statistic is over this is unlike the rest, and borrows less.
UNLIKE = 0.25
# A sum of Brier scores over the values, times this, is nearly a log likelihood.
BRIER_WEIGHT = 6.0
# A prediction passes the table's ends by this share of its range at most. A logarithm could
# otherwise turn a wide posterior into absurd values.
MARGIN = 0.5
# Times that a group's grid is drawn again around its posterior.
REGRIDS = 2


class Learned(NamedTuple):
    model: Model
    atom: AtomPrior
    worth: Array  # of the model's prediction, in values; 0 if there was too little to learn from
    ends: Array  # (2,): of all the values that are not junk
    room: Array  # (2,): how far past them a fresh value may lie


class Loan(NamedTuple):
    values: Array  # (LENT,)
    weights: Array
    kept: Array  # (2,): the group's own values outside this range are junk
    heavy: Array  # (1,): 1 if the prediction has a heavy tail, and otherwise 0


def lend(sketch: Sketch, learned: Learned) -> Loan:
    model, frame = learned.model, learned.model.frame
    sketch, fence = frame.fenced(sketch)
    group = Group.of(sketch, frame)

    def regrid(_: int, guess: Array) -> Array:
        return posterior(group, model, guess).next_guess

    guess = lax.fori_loop(0, REGRIDS, regrid, first_guess(group, model))
    ahead = Prediction.of(sketch, model, group, guess)
    n, is_atom = ahead.counts.sum(), sketch.values == frame.atom
    hits = (is_atom * ahead.counts).sum()
    chance = learned.atom.chance(log_distance(sketch, frame.atom), hits, n)
    limits = _limits(sketch, ahead, learned)
    origin = sketch.values[jnp.argmax(ahead.counts * ~is_atom > 0)]
    quantiles = _quantiles(ahead, frame, limits, origin)
    values = jnp.append(jnp.where(chance > 0, frame.atom, quantiles[0]), quantiles)
    inside = (values >= limits[0]) & (values <= limits[1])

    def with_atom(chance: Array) -> Array:
        masses = inside * jnp.append(
            chance, jnp.full_like(quantiles, (1 - chance) / len(quantiles))
        )
        return masses / masses.sum()

    likeness = jnp.minimum(UNLIKE / _unlikeness(sketch, ahead, values, with_atom(chance), frame), 1)
    worth = _worth(learned.worth, n) * likeness
    # The chance has seen the group's own atoms already, so it is that of the values and the loan.
    masses = with_atom(jnp.clip((chance * (n + worth) - hits) / worth, 0, MOST_CHANCE))
    # Under a transform, a group may lie where the model cannot.
    usable = (n > 0) & (worth > 0) & inside[1:].any() & (group.n >= group.counts.sum() / 2)
    weights = jnp.where(usable, worth * masses, 0)
    kept = jnp.minimum(OUTWARDS * ahead.kept, OUTWARDS * fence)
    kept = OUTWARDS * jnp.where(usable, kept, jnp.inf)
    heavy = usable & _has_heavy_tail(ahead, limits)
    return Loan(
        jnp.where(weights > 0, values, jnp.nan), weights, kept, heavy[None].astype(kept.dtype)
    )


def held_out_losses(
    sketch: Sketch, group: Group, model: Model, atom: AtomPrior, guess: Array
) -> tuple[Array, Array]:
    """For each of `WORTHS`, how well the others predict each value; and which values are clean."""
    frame = model.frame
    ahead = Prediction.of(sketch, model, group, guess)
    found, counts, n = ahead.found, ahead.counts, ahead.counts.sum()
    is_atom = (sketch.values == frame.atom)[:, None]
    # Dividing by a value's likelihood takes it out of the posterior.
    weights = found.weights / jnp.where(is_atom, 1, found.clean + found.junk)
    weights /= weights.sum(axis=1, keepdims=True)
    edges = frame.on_grid(ahead.x, sketch.values[0] + frame.step / 2)
    z, slopes = frame.forward(edges)
    cdfs = jnp.where(slopes[:, None] > 0, model.shape.cdf(found.residuals(z)), frame.sign < 0)
    hits = (is_atom[:, 0] * counts).sum()
    chance = atom.chance(log_distance(sketch, frame.atom), hits - is_atom, n - 1)
    theirs = weights @ cdfs.T
    theirs = (1 - chance) * theirs + chance * (frame.atom <= edges)

    truth = (sketch.values[:, None] <= edges).astype(counts.dtype)
    own = ((counts[:, None] * truth).sum(axis=0) - truth) / (n - 1)
    masses, gap = counts[:, None] * jnp.asarray(jnp.gradient(ahead.cdf)), theirs - own
    share = 1 / (1 + (n - 1) / _worth(np.array(WORTHS), n - 1))
    losses = share * (share * (masses * gap**2).sum() + 2 * (masses * gap * (own - truth)).sum())
    return jnp.where((n >= 2) & jnp.isfinite(losses).all(), BRIER_WEIGHT * losses, 0), counts > 0


def _worth(worth: Any, n: Array) -> Array:
    return worth * (1 + SHAPELESS / n)


def _limits(sketch: Sketch, ahead: Prediction, learned: Learned) -> Array:
    """Within the bounds and near the table, and on one side of 0 if all the values are."""
    frame, ends = learned.model.frame, jnp.maximum(OUTWARDS * ahead.ends, OUTWARDS * learned.ends)
    room = jnp.where(ends > OUTWARDS * learned.ends, jnp.inf, learned.room)
    limits = (
        ends + jnp.minimum(room, MARGIN * ends.sum() + frame.step) + STEP_TOLERANCE * frame.step
    )
    limits = jnp.where((OUTWARDS * frame.sign < 0) & (ends <= 0), jnp.minimum(limits, 0), limits)
    return OUTWARDS * jnp.minimum(limits, OUTWARDS * sketch.bounds)


def _quantiles(ahead: Prediction, frame: Frame, limits: Array, origin: Array) -> Array:
    """Of the prediction within these `limits`, at even levels, on the grid through `origin`."""
    first, last = jnp.interp(limits + OUTWARDS * frame.step / 2, ahead.x, ahead.cdf)
    levels = first + (last - first) * (np.arange(LENT - 1) + 0.5) / (LENT - 1)
    return frame.on_grid(jnp.interp(levels, ahead.cdf, ahead.x), origin)


def _has_heavy_tail(ahead: Prediction, limits: Array) -> Array:
    levels = np.array([TAIL_CHANCES, 1 - np.array(TAIL_CHANCES)])
    strides = jnp.abs(jnp.diff(jnp.clip(jnp.interp(levels, ahead.cdf, ahead.x), *limits)))
    return (strides[:, 1] > HEAVY_RATIO * strides[:, 0]).any()


def _unlikeness(
    sketch: Sketch, ahead: Prediction, values: Array, masses: Array, frame: Frame
) -> Array:
    """Cramer and von Mises' statistic, between the group's values and those lent."""
    edges, n = (values + frame.step / 2)[:, None], ahead.counts.sum()

    def below(points: Array, weights: Array) -> Array:
        return (((points < edges) / 2 + (points <= edges) / 2) * weights).sum(axis=1)

    gaps = below(values, masses) - below(sketch.values, ahead.counts / n)
    return n * (masses * gaps**2).sum()
