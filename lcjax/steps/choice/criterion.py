"""The one criterion: the likelihood of the counts in cells of the data's own line, less prices.

The cells are the same whatever the transform, and an atom has a probability in them as a curve
does. So all explanations of a dataset can be compared, those that call some of it noise included.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lcjax.distributions.transform import ASINH, LOG, Transform
from lcjax.steps.choice.frames import centre_and_scale
from lcjax.steps.short_arrays import shift
from lcjax.steps.summary import Blocks

# In log likelihood, about one for each number that a part of the model is free to choose.
LOG_PRICE, ASINH_PRICE, COMPONENT_PRICE, ATOM_PRICE = 0.5, 1.5, 4.0, 4.0
# Anything but the plain fit pays this too: the best of so many rivals gains that much by chance.
DEPARTURE_PRICE = 3.0
# Prices double at this many values, where a curve's few knots begin to limit its likelihood.
MANY = 5000.0
# Noise is flat, over the data's range or this many shortest halves if that is more...
NOISE_WIDTH = 20.0
# ...and each value of it pays this, so that a thin tail is not called noise for a small gain.
NOISE_TOLL = 1.0


class Evidence(NamedTuple):
    """A cell is a block with the nearer half of both its gaps."""

    edges: Array  # (blocks - 1,): where cells meet; the outer cells are endless
    counts: Array  # without the junk that was fenced off
    noise: Array  # the chance that a value of noise falls in each cell, less its toll
    dispersion: Array

    def log_likelihood(self, expected: Array, aside: Array) -> Array:
        """`expected` are a model's counts in the cells, and `aside` the count it calls noise."""
        expected += aside * self.noise
        ratio = jnp.maximum(expected / self.counts, jnp.finfo(expected.dtype).tiny)
        total = jnp.where(self.counts > 0, self.counts * jnp.log(ratio), 0).sum()
        return jnp.where(jnp.isnan(total), -jnp.inf, total) / self.dispersion

    def priced(self, price: Array | float) -> Array:
        return price * (1 + self.counts.sum() / self.dispersion / MANY)


def cell_widths(blocks: Blocks) -> Array:
    """An outer cell is taken to reach as far out as in."""
    before, after = blocks.gaps, shift(blocks.gaps, -1)
    first, last = shift(blocks.counts, 1) == 0, shift(blocks.counts, -1) == 0
    gaps = jnp.where(first, after, before) + jnp.where(last, before, after)
    return blocks.high - blocks.low + gaps / 2


def gather(blocks: Blocks, counts: Array, quantiles: Array, dispersion: Array) -> Evidence:
    """The evidence of these `counts` of the blocks, whose body has these `quantiles`."""
    before = blocks.high[:-1] + blocks.gaps[1:] / 2
    edges = jnp.where(blocks.counts[1:] > 0, before, jnp.inf)
    kept = blocks.holding(counts)
    low, high = kept.ends
    width = jnp.maximum(high - low, NOISE_WIDTH * centre_and_scale(quantiles)[1])
    noise = jnp.minimum(cell_widths(kept) / width, 1) * jnp.exp(-NOISE_TOLL)
    return Evidence(edges, counts, jnp.nan_to_num(noise), dispersion)


def transform_price(transform: Transform) -> Array:
    return LOG_PRICE * (transform.kind == LOG) + ASINH_PRICE * (transform.kind == ASINH)
