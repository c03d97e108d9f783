"""Grow a mixture one component at a time, by splitting one in two.

A log-concave curve must bridge a valley, and so expects more values there than were seen. That is
where a component is cut. EM then refits the two parts, while the others stay as they are.

Counts are by block, a run of sorted values. A component *holds* the counts that were assigned to
it. What no component holds is noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.steps.mixture.components import Curves
from lcjax.steps.mixture.em import EM_STEPS, Sample, Scored, run_em
from lcjax.steps.short_arrays import first_max, running_sum, shift, window_sums
from lcjax.steps.sizes import SMALL_WIDE
from lcjax.steps.summary import Blocks

# A valley is sought within 1, 2, 4, ... blocks to each side, up to this share of all blocks.
WIDEST_REACH = 1 / 4
# A hard edge is sought up to this many blocks past the valley's window.
EDGE_REACH = 2
# A gap is a hard edge if its chance is under exp(-EDGE_SURPRISE).
EDGE_SURPRISE = 10.0
# A broad base has at least this share of its count on each side of the median of its core.
LEAST_SIDE = 0.15


class Split(NamedTuple):
    owner: Array  # the component that is split
    parts: Array  # (2, blocks): the counts that the two new ones start from

    @classmethod
    def whole(cls, counts: Array) -> "Split":
        """What the first component starts from."""
        return cls(jnp.zeros((), jnp.int32), jnp.stack([counts, 0 * counts]))


def cut_at_valley(blocks: Blocks, mixture: Curves, size: Array, least: Array) -> Split:
    """Cut one of the first `size` components, leaving a count of `least` on each side.

    If no cut can, one part gets too little, and the caller refuses the mixture that follows.
    """
    used, index = jnp.arange(len(mixture.counts)) < size, jnp.arange(len(blocks.counts))
    expected, held = mixture.total(used)
    # Blocks of padding or of noise take no part. A component with no data expects NaN.
    expected = jnp.where(held > 0, jnp.nan_to_num(expected), 0)
    # For each component, whether it may be cut after each block.
    through = jax.vmap(running_sum)(jnp.where(used[:, None], mixture.counts, 0))
    allowed = (through >= least) & (through[:, -1:] - through >= least)

    # Arrays of shape (reaches, blocks), for windows that are centred on the gap after each block.
    reaches = [2**k for k in range(int(WIDEST_REACH * len(index)).bit_length())]
    window_expected, window_held = (
        jnp.stack([window_sums(field, reach - 1, reach) for reach in reaches])
        for field in (expected, held)
    )
    # The square root stabilises the variance of a Poisson count.
    deficits = jnp.sqrt(window_expected) - jnp.sqrt(window_held)
    is_tried = jnp.array(reaches)[:, None] <= WIDEST_REACH * blocks.size.blocks
    deficits = jnp.where(allowed.any(axis=0) & is_tried, deficits, -jnp.inf)
    doublings, middle = jnp.divmod(first_max(deficits.ravel()), len(index))
    owner = jnp.argmax(jnp.where(allowed[:, middle], mixture.counts[:, middle], -1))
    # How many gaps each cut lies outside the best window: negative within it.
    beyond = jnp.where(allowed[owner], jnp.abs(index - middle) - (1 << doublings), len(index))

    # The cut goes to a hard edge if there is one, and otherwise to the floor of the valley.
    edges = jnp.where(beyond < EDGE_REACH, _edge_surprise(blocks, held), 0)
    depths = window_expected[0] / (window_held[0] + 1)
    merits = jnp.where(edges.max() > EDGE_SURPRISE, edges, jnp.where(beyond < 0, depths, 0))
    below = index <= first_max(merits)
    return Split(owner, jnp.stack([below, ~below]) * mixture.counts[owner])


def _edge_surprise(blocks: Blocks, held: Array) -> Array:
    """For the gap after each block, -log of its chance if the density on either side went on.

    Beside k values that span s, a gap of g or more has the chance (s / (s + g))^(k - 1). The less
    likely side counts.
    """
    spans, gaps = blocks.high - blocks.low, shift(blocks.gaps, -1)
    powers = jnp.where(spans > 0, jnp.maximum(held - 1, 0), 0)
    sides = (shift(powers, by) * jnp.log1p(gaps / shift(spans, by)) for by in (0, -1))
    return jnp.fmax(jnp.fmax(*sides), 0)  # `fmax` drops the NaN of a block with no width


def core_and_base(core: Array, counts: Array, least: Array) -> tuple[Split, Array]:
    """Split a lone component into a narrow peak, with the counts `core`, and a broad base under it.

    Also whether the rest is such a base. The two overlap, so no cut could part them. The base
    starts without the values under the peak, which EM gives back, so it needs only half of `least`.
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
    """Replace the component `split.owner` by two, refitted by EM, so that there are `size` + 1.

    If `size` is 0, the first part becomes the only component. `score` takes the counts that a
    mixture expects in each block, and those that it holds.
    """
    slots = jnp.arange(len(mixture.counts))
    expected, held = mixture.total((slots < size) & (slots != split.owner))

    def score_with(pair: Curves) -> Array:
        more_expected, more_held = pair.total(jnp.stack([True, size > 0]))
        return score(expected + more_expected, held + more_held)

    free = jnp.maximum(sample.blocks.counts - held, 0)
    # One step of EM only fits the parts; further ones also move values to the noise. A lone curve
    # would lose a broad second mode that way, so it gets one step, unless it starts with noise.
    # To save time, a short dataset gets further steps only at its first split, or if it has noise.
    has_noise = free.sum() - split.parts.sum() >= 1
    is_short = sample.blocks.size.blocks <= SMALL_WIDE.blocks
    more = jnp.where(is_short, (size == 1) | ((size > 1) & has_noise), (size > 0) | has_noise)
    steps = jnp.where(more, EM_STEPS, 1)
    pair, merit = run_em(sample, free, split.parts, steps, score_with, discrete)

    def placed(old: Array, new: Array) -> Array:
        slot = slots.reshape(-1, *(1,) * (old.ndim - 1))
        return jnp.where(slot == split.owner, new[0], jnp.where(slot == size, new[1], old))

    return Scored(jax.tree.map(placed, mixture, pair), merit)
