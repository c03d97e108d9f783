"""Learn a table's model from its groups, by EM under each transform on offer.

The package's docstring states the model, with a level m and a spread s for each group. A *guess* is
the mean and variance of a group's log s, on which its posterior's grid is centred.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.distributions.arrays import OUTWARDS
from lcjax.steps.pooling.atom import learn_atom_prior
from lcjax.steps.pooling.error_law import ErrorLaw, binned_linearly
from lcjax.steps.pooling.posterior import (
    FREEDOM,
    MEDIAN_DISTANCE,
    MOST_COUNT,
    RANKS,
    GridPosterior,
    Group,
    Hierarchy,
    first_guess,
    posterior,
)
from lcjax.steps.pooling.pseudo_observations import PRIOR_WEIGHTS, Learned, held_out_losses
from lcjax.steps.pooling.traits import Traits, find_traits
from lcjax.steps.quantiles import quantiles
from lcjax.steps.summary.sketch import Sketch
from lcjax.steps.summary.tables import Table, namespace

# The model is learnt from this many training groups at most. More would change little.
MOST_GROUPS = 512
# They are handled this many at a time, so that a small table need not pay for all the places.
GROUPS_AT_ONCE = 16
# Groups of one value show no spread, so they get only this many places, unless more are free.
LONE_PLACES = 128
# With fewer groups, there is too little to learn a prior from.
FEWEST_GROUPS = 5
# The same holds with fewer degrees of freedom within groups, the sum of n - 1.
FEWEST_REPEATS = 8
# The Box-Cox powers on offer: no transform, the square root and the logarithm.
POWERS = (1.0, 0.5, 0.0)
# Rounds of EM under each power.
ROUNDS = 4
# A group's vote for a power is max(its log evidence - its best log evidence, -MOST_NATS), so that
# no odd or large group decides. Any transform starts with one such vote against it.
MOST_NATS = 3.0
# In the error law, a group weighs at most max(the median size, MOST_SHARE * all the values).
MOST_SHARE = 0.04
# The share of junk with which EM starts.
FIRST_JUNK = 0.01
# The least share of junk, so that a clean table still expects a typo.
LEAST_JUNK = 0.002
# The greatest share of junk, so that EM cannot explain a whole mode by it.
MOST_JUNK = 0.2
# Predictions end at max + ROOM * (max - the LAST_VALUES-th largest value), and likewise below.
ROOM = 2.0
# So many of the last values are often equal, as at the end of a rating scale, and leave no room.
LAST_VALUES = 10
# The scale of the prior for log s with which EM starts.
FIRST_SCALE = 0.5
# The least degrees of freedom of a group in MacKay's update, which divides by them.
LEAST_FREEDOM = 0.05
# The ridge on the slope of log s against rank: two groups at ranks -1/2 and 1/2, with no slope.
SLOPE_RIDGE = 0.5


def training_groups(groups: Sketch) -> Sketch:
    """`MOST_GROUPS` rows: usable groups, evenly spaced in level if there are more, then blanks."""
    xp, n = namespace(groups.counts), groups.counts.sum(axis=1)
    means = (groups.values * (groups.counts / xp.maximum(n, 1)[:, None])).sum(axis=1)
    lone, larger = ((n > 0) & (n <= 1)).sum(), (n > 1).sum()
    # The larger groups come first in this order, and then the groups of one.
    order = xp.lexsort((means, n <= 1, n <= 0))
    for_larger = xp.minimum(larger, MOST_GROUPS - xp.minimum(lone, LONE_PLACES))
    for_lone, slots = xp.minimum(lone, MOST_GROUPS - for_larger), np.arange(MOST_GROUPS)
    places = xp.where(
        slots < for_larger,
        (slots + 0.5) * (larger / xp.maximum(for_larger, 1)),
        larger + (slots - for_larger + 0.5) * (lone / xp.maximum(for_lone, 1)),
    )
    rows, count = order[xp.minimum(places.astype(np.int32), len(order) - 1)], for_larger + for_lone
    counts: Table = groups.counts[rows] * (slots < count)[:, None]
    return Sketch(groups.values[rows], counts, groups.bounds[rows])


def learn(groups: Sketch, discrete: bool) -> Learned:
    """`groups` come from `training_groups`."""
    traits = find_traits(groups, discrete)
    groups = jax.vmap(traits.fenced)(groups)[0]
    n = groups.counts.sum(axis=1)
    count = (n > 0).sum()
    models, guesses, transformed, evidence = lax.map(
        lambda power: _fit(groups, traits._replace(power=power), count), jnp.array(POWERS)
    )
    allowed = (np.array(POWERS) == 1) | (traits.side != 0)
    allowed &= jnp.isfinite(evidence).all(axis=1)
    evidence = jnp.where(allowed[:, None], evidence, -jnp.inf)
    votes = jnp.maximum(evidence - evidence.max(axis=0), -MOST_NATS).sum(axis=1)
    votes -= MOST_NATS * (np.array(POWERS) != 1)
    best = jnp.argmax(jnp.where(allowed, votes, -jnp.inf))
    model, *known = jax.tree.map(lambda leaf: leaf[best], (models, guesses, transformed))
    atom = learn_atom_prior(groups, traits.atom)

    def judge(sketch: Sketch, guess: Array, group: Group) -> tuple[Array, Array]:
        return held_out_losses(sketch, group, model, atom, guess)

    losses, clean = _for_each(judge, (groups, *known), count)
    # The losses are nearly a log likelihood, so close calls are averaged.
    prior_weight = jnp.exp(
        jax.nn.softmax(-(_group_weights(n) * losses).sum(axis=0)) @ np.log(PRIOR_WEIGHTS)
    )
    outwards = jnp.where(
        clean & (groups.counts > 0), OUTWARDS[:, None, None] * groups.values, -jnp.inf
    )
    last = lax.top_k(outwards.reshape(2, -1), LAST_VALUES)[0]
    enough = (count >= FEWEST_GROUPS) & (jnp.maximum(n - 1, 0).sum() >= FEWEST_REPEATS)
    room = ROOM * (last[:, 0] - last[:, -1])
    return Learned(model, atom, jnp.where(enough, prior_weight, 0), OUTWARDS * last[:, 0], room)


class _Expected(NamedTuple):
    """One group's expected sufficient statistics, from the E step."""

    level: Array  # these two from `_moments`
    spread: Array
    guess: Array
    residuals: Array
    junk: Array
    evidence: Array


def _fit(sketches: Sketch, traits: Traits, count: Array) -> tuple[Hierarchy, Array, Group, Array]:
    """The model; and each group's guess of its spread, its transformed values and its evidence."""
    groups = _for_each(lambda sketch: Group.of(sketch, traits), (sketches,), count)
    n = jax.vmap(lambda group: group.n)(groups)
    has_level, has_spread = (n > 0).astype(n.dtype), (n > 1).astype(n.dtype)
    medians = quantiles(groups.median, has_level, jnp.asarray(RANKS))
    (spread,) = quantiles(groups.spread, has_spread, jnp.array([0.5]))
    width = jnp.hypot((medians[-2] - medians[1]) / (2.5 * MEDIAN_DISTANCE), jnp.exp(spread) / 4)
    level, spread = (
        jnp.stack([medians[len(RANKS) // 2], width]),
        jnp.stack([spread, 0, FIRST_SCALE]),
    )
    first = Hierarchy(
        traits, ErrorLaw.first(), jnp.full_like(width, FIRST_JUNK), level, spread, medians
    )
    ranks = first.rank(groups.median)

    def improve(state: tuple[Hierarchy, Array], _: None) -> tuple[tuple[Hierarchy, Array], Array]:
        model, guesses = state
        expected = _for_each(lambda *one: _e_step(model, *one), (groups, guesses), count)
        level = _m_step(model.level[1], expected.level, 0 * ranks, has_level)
        model = model._replace(
            errors=ErrorLaw.of((_group_weights(n) * expected.residuals).sum(axis=0)),
            junk=jnp.clip(expected.junk.sum() / groups.counts.sum(), LEAST_JUNK, MOST_JUNK),
            level=level[::2],
            spread=_m_step(model.spread[2], expected.spread, ranks, has_spread),
        )
        return (model, expected.guess), expected.evidence

    guesses = jax.vmap(first_guess, (0, None))(groups, first)
    state, evidence = lax.scan(improve, (first, guesses), length=ROUNDS)
    return *state, groups, evidence[-1]


def _group_weights(n: Array) -> Array:
    """A factor for each group, so that no large one has the error law to itself."""
    n = jnp.minimum(n, MOST_COUNT)
    (usual,) = quantiles(n, (n > 1).astype(n.dtype), jnp.array([0.5]))
    return jnp.minimum(jnp.maximum(usual, MOST_SHARE * n.sum()) / jnp.maximum(n, 1), 1)[:, None]


def _e_step(model: Hierarchy, group: Group, guess: Array) -> _Expected:
    found = posterior(group, model, guess)
    clean = group.counts[:, None] * found.weights * found.clean / (found.clean + found.junk)
    # The residuals of a lone value only repeat the error law.
    residuals = binned_linearly(found.residuals(group.z), clean * jnp.clip(group.n - 1, 0, 1))
    level = _moments(found, found.levels, *model.level)
    spread = _moments(found, found.log_spreads, model.usual_spread(group.median), model.spread[2])
    evidence = jnp.where(group.counts.sum() > 0, found.evidence, 0)
    return _Expected(
        level, spread, found.next_guess, residuals, group.counts.sum() - clean.sum(), evidence
    )


def _moments(found: GridPosterior, field: Array, centre: Array, scale: Array) -> Array:
    """A t prior is a normal one of random precision: its mean, and the moments that it weighs."""
    weights = found.weights * (FREEDOM + 1) / (FREEDOM + ((field - centre) / scale) ** 2)
    mean = (weights * field).sum() / weights.sum()
    return jnp.stack([weights.sum(), mean, (weights * (field - mean) ** 2).sum()])


def _m_step(scale: Array, moments: Array, ranks: Array, used: Array) -> Array:
    """A t prior's centre, slope and scale, given the `_moments` of each group.

    Plain EM crawls where the groups hardly differ. This is MacKay's update, which counts only the
    groups that the prior has not pinned down.
    """
    weights, means, variances = jnp.where(used[:, None] > 0, moments, 0).T
    free = used * jnp.maximum(1 - variances / scale**2, LEAST_FREEDOM)
    centre = (weights * means).sum() / weights.sum()
    rank = (weights * ranks).sum() / weights.sum()
    leverage = (weights * (ranks - rank) ** 2).sum() + SLOPE_RIDGE
    slope = (weights * (ranks - rank) * means).sum() / leverage
    scatter = (weights * (means - centre - slope * (ranks - rank)) ** 2).sum()
    # So many groups cannot show that the variance is less than this.
    unseen = jnp.where(used > 0, variances / free, 0).sum() / used.sum() ** 1.5
    variance = jnp.maximum(scatter / jnp.maximum(free.sum() - 1, LEAST_FREEDOM), unseen)
    return jnp.stack([centre - slope * rank, slope, jnp.sqrt(variance)])


def _for_each(function: Callable[..., Any], arguments: tuple[Any, ...], count: Array) -> Any:
    """`vmap`, but the work stops soon after the first `count` rows. The rest give zeros."""
    parts = jax.tree.map(lambda leaf: leaf.reshape(-1, GROUPS_AT_ONCE, *leaf.shape[1:]), arguments)
    mapped = jax.jit(jax.vmap(function))
    shapes = jax.eval_shape(mapped, *jax.tree.map(lambda leaf: leaf[0], parts))
    zeros = jax.tree.map(lambda x: jnp.zeros_like(count, x.dtype, x.shape), shapes)

    def one_part(item: tuple[Array, Any]) -> Any:
        return lax.cond(item[0] < count, mapped, lambda *_: zeros, *item[1])

    found = lax.map(one_part, (jnp.arange(0, MOST_GROUPS, GROUPS_AT_ONCE), parts))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), found)
