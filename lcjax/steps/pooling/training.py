"""The training groups: a fixed number of a table's groups, from which its model is learnt."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.steps.summary.sketch import Sketch
from lcjax.steps.summary.tables import Table, namespace

# The model is learnt from this many groups at most. More would change little.
MOST_GROUPS = 512
# A table of up to this many has only as many slots, since padding must be sorted too.
FEW_GROUPS = 64
# Groups of one value show no spread, so they get only this many slots, unless more are free.
LONE_SLOTS = 128
# Groups are handled in batches of this size, so that the batches of padding can be skipped.
GROUPS_AT_ONCE = 8


def training_groups(groups: Sketch) -> Sketch:
    """A fixed number of rows: the groups that have data, and then padding with zero counts.

    If there are over `MOST_GROUPS`, they are taken at even steps in the order of their means.
    """
    xp, n = namespace(groups.counts), groups.counts.sum(axis=1)
    means = (groups.values * (groups.counts / xp.maximum(n, 1)[:, None])).sum(axis=1)
    lone, larger = ((n > 0) & (n <= 1)).sum(), (n > 1).sum()
    # The larger groups come first in this order, and then the groups of one.
    order = xp.lexsort((means, n <= 1, n <= 0))
    for_larger = xp.minimum(larger, MOST_GROUPS - xp.minimum(lone, LONE_SLOTS))
    for_lone = xp.minimum(lone, MOST_GROUPS - for_larger)
    slots = np.arange(FEW_GROUPS if len(n) <= FEW_GROUPS else MOST_GROUPS)
    ranks = xp.where(
        slots < for_larger,
        (slots + 0.5) * (larger / xp.maximum(for_larger, 1)),
        larger + (slots - for_larger + 0.5) * (lone / xp.maximum(for_lone, 1)),
    )
    rows, count = order[xp.minimum(ranks.astype(np.int32), len(order) - 1)], for_larger + for_lone
    counts: Table = groups.counts[rows] * (slots < count)[:, None]
    return Sketch(groups.values[rows], counts, groups.bounds[rows])


def for_each_group(function: Callable[..., Any], arguments: tuple[Any, ...], count: Array) -> Any:
    """`vmap` over the training groups. A batch that lies past the first `count` gives zeros."""
    batches = jax.tree.map(lambda x: x.reshape(-1, GROUPS_AT_ONCE, *x.shape[1:]), arguments)
    mapped = jax.jit(jax.vmap(function))  # so that its shapes and its call share one trace
    shapes = jax.eval_shape(mapped, *jax.tree.map(lambda leaf: leaf[0], batches))
    # Built "like" the data, so that inside shard_map both branches vary over the same devices.
    zeros = jax.tree.map(lambda x: jnp.zeros_like(count, x.dtype, x.shape), shapes)

    def one_batch(item: tuple[Array, Any]) -> Any:
        start, batch = item
        return lax.cond(start < count, mapped, lambda *_: zeros, *batch)

    starts = GROUPS_AT_ONCE * jnp.arange(len(jax.tree.leaves(batches)[0]))
    found = lax.map(one_batch, (starts, batches))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), found)
