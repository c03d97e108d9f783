"""Grow a mixture one component at a time, by splitting one in two.

A log-concave curve must bridge a valley, and so expects more values there than were seen. That is
where a component is cut. EM then refits the two parts, while the others stay as they are.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.steps.mixture.components import Curves
from lcjax.steps.mixture.em import EM_STEPS, Sample, Scored, run_em
from lcjax.steps.short_arrays import first_max, running_sum, shift, window_sums
from lcjax.steps.sizes import LARGE, size_of
from lcjax.steps.summary import Blocks

# A valley is sought within 1, 2, 4, ... blocks to each side, up to this share of all blocks.
WIDEST_REACH = 1 / 4
# A hard edge is sought up to this many blocks past that window.
EDGE_REACH = 2
# A gap is a hard edge if its chance is under exp(-EDGE_PENALTY).
EDGE_PENALTY = 10.0
# A broad base has at least this share on each side of its core.
LEAST_SIDE = 0.15


class Split(NamedTuple):
    owner: Array  # the component that is split
    parts: Array  # (2, blocks): the counts that the two new ones start from

    @classmethod
    def whole(cls, counts: Array) -> "Split":
        """What the first component starts from."""
        return cls(jnp.zeros((), jnp.int32), jnp.stack([counts, 0 * counts]))


def cut_at_valley(blocks: Blocks, mixture: Curves, size: Array, least: Array) -> Split:
    """Cut one of the first `size` components, leaving a count of `least` on each side."""
    used, index = jnp.arange(len(mixture.counts)) < size, jnp.arange(len(blocks.counts))
    expected, held = mixture.total(used)
    expected = jnp.where(held > 0, jnp.nan_to_num(expected), 0)
    # For each component, whether it may be cut after each block.
    through = jax.vmap(running_sum)(jnp.where(used[:, None], mixture.counts, 0))
    allowed = (through >= least) & (through[:, -1:] - through >= least)

    # Roots make Poisson counts equally variable.
    reaches = [2**k for k in range(int(WIDEST_REACH * len(index)).bit_length())]
    due, seen = (
        jnp.stack([window_sums(field, reach - 1, reach) for reach in reaches])
        for field in (expected, held)
    )
    deficits = jnp.where(allowed.any(axis=0), jnp.sqrt(due) - jnp.sqrt(seen), -jnp.inf)
    doublings, middle = jnp.divmod(first_max(deficits.ravel()), len(index))
    owner = jnp.argmax(jnp.where(allowed[:, middle], mixture.counts[:, middle], -1))
    beyond = jnp.where(allowed[owner], jnp.abs(index - middle) - (1 << doublings), len(index))

    # The cut goes to a hard edge if there is one, and otherwise to the floor of the valley.
    edges = jnp.where(beyond < EDGE_REACH, _edge_surprise(blocks, held), 0)
    depths = due[0] / (seen[0] + 1)
    merits = jnp.where(edges.max() > EDGE_PENALTY, edges, jnp.where(beyond < 0, depths, 0))
    below = index <= first_max(merits)
    return Split(owner, jnp.stack([below, ~below]) * mixture.counts[owner])


def _edge_surprise(blocks: Blocks, held: Array) -> Array:
    """For the gap after each block, minus the log of its chance if a neighbour's density went on.

    Beside k values that span s, a gap of g has the chance (s / (s + g))^(k - 1).
    """
    spans, gaps = blocks.high - blocks.low, shift(blocks.gaps, -1)
    others = jnp.where(spans > 0, jnp.maximum(held - 1, 0), 0)
    sides = (shift(others, by) * jnp.log1p(gaps / shift(spans, by)) for by in (0, -1))
    return jnp.fmax(jnp.fmax(*sides), 0)


def core_and_base(core: Array, counts: Array, least: Array) -> tuple[Split, Array]:
    """Split a lone component into a `core` and the rest. Also whether that is a broad base.

    No cut can find such a pair. EM gives the base its middle, so half of `least` is enough here.
    """
    core = jnp.minimum(core, counts)
    rest, is_below = counts - core, running_sum(core) < core.sum() / 2
    side = jnp.minimum((rest * is_below).sum(), (rest * ~is_below).sum())
    is_base = (rest.sum() >= least / 2) & (side >= LEAST_SIDE * rest.sum())
    return Split(jnp.zeros((), jnp.int32), jnp.stack([core, rest])), is_base


def grow(
    sample: Sample,
    mixture: Curves,
    size: Array,
    split: Split,
    score: Callable[[Array, Array], Array],
    discrete: bool,
) -> Scored:
    """The `mixture` of `size` components with one more. With none so far, the first part is that.

    `score` takes the counts that a mixture expects in each cell, and those that it holds.
    """
    slots = jnp.arange(len(mixture.counts))
    expected, held = mixture.total((slots < size) & (slots != split.owner))

    def score_with(pair: Curves) -> Array:
        more_expected, more_held = pair.total(jnp.stack([True, size > 0]))
        return score(expected + more_expected, held + more_held)

    shared = jnp.maximum(sample.blocks.counts - held, 0)
    # A lone curve seeks no noise, since it would shed a broad mode. A short dataset saves time: it
    # seeks noise at its first split, and runs EM later only if it found some.
    has_noise = shared.sum() - split.parts.sum() >= 1
    if size_of(shared) == LARGE:
        steps = jnp.where((size > 0) | has_noise, EM_STEPS, 1)
    else:
        steps = jnp.where((size == 1) | ((size > 1) & has_noise), EM_STEPS, 1)
    pair, merit = run_em(sample, shared, split.parts, steps, score_with, discrete)

    def placed(old: Array, new: Array) -> Array:
        slot = slots.reshape(-1, *(1,) * (old.ndim - 1))
        return jnp.where(slot == split.owner, new[0], jnp.where(slot == size, new[1], old))

    return Scored(jax.tree.map(placed, mixture, pair), merit)
