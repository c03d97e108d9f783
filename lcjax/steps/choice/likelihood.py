"""The likelihood of any model of a dataset: that of its counts in cells of the data's own axis.

The cells are the same whatever the transform, and an atom has a probability in them as a curve
does. So all explanations of a dataset can be compared, those that call some of it noise included.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.distributions.entrywise import divide
from lcjax.steps.choice.frames import Frame, centre_and_scale, to_z
from lcjax.steps.choice.penalties import NOISE_PENALTY, in_nats
from lcjax.steps.short_arrays import running_sum
from lcjax.steps.summary import Blocks, Summary
from lcjax.steps.summary.blocks import FAR
from lcjax.steps.summary.ties import Ties

# Zero, a top code and a few heaps. Each slot costs every later call of the distribution.
MOST_ATOMS = 6
# A prior on the share of noise, worth this many clean values: a few values cannot show that much
# of the data is noise.
PRESUMED_CLEAN = 20.0
# Noise is flat over the data's range, or over this many shortest halves if that is more. So a
# second mode is no likelier as noise than a thin background would be.
NOISE_WIDTH = 20.0
# Noise has no reason to keep to one side, as a heavy tail does. So its range is widened by
# OTHER_SIDE * (the longer side's length - the shorter side's).
OTHER_SIDE = 0.5
# The series in `possible_gain` has one term for this many cells, which can resolve it.
CELLS_A_TERM = 4
# It has at most this many. Finer misses are not ones that a curve's knots could mend.
MOST_TERMS = 32


class Binned(NamedTuple):
    """A cell is a block with the nearer half of both its gaps."""

    edges: Array  # (blocks - 1,): where cells meet; the outer cells are endless
    counts: Array  # without the junk that was fenced off
    noise: Array  # the chance that a value of noise falls in each cell
    aim: Array  # the share of its cell that a curve must hit: less than 1 where values are tied
    noise_aim: Array  # the same for noise
    dispersion: Array
    least: Array  # the count that a model must keep: outliers are the minority
    terms: Array  # of the series in `possible_gain`

    def log_likelihood(self, expected: Array, held: Array, atoms: Array | int = 0) -> Array:
        """For `atoms`, and curves that `expected` these counts and `held` those. The rest is noise.

        Noise pays its penalty here. A model that keeps too little gets -inf.
        """
        aside = jnp.maximum(self.counts - held - atoms, 0).sum()
        expected = self.aim * expected + self.noise_aim * aside * self.noise + atoms
        ratio = jnp.maximum(expected / self.counts, jnp.finfo(expected.dtype).tiny)
        total = jnp.where(self.counts > 0, self.counts * jnp.log(ratio), 0).sum()
        valid = ~jnp.isnan(total) & (self.counts.sum() - aside >= self.least)
        penalty = in_nats(NOISE_PENALTY, self.n) * jnp.minimum(aside, 1)
        penalty += aside / self.dispersion * jnp.log1p(PRESUMED_CLEAN / self.counts.sum())
        return lax.stop_gradient(jnp.where(valid, total / self.dispersion - penalty, -jnp.inf))

    def possible_gain(self, expected: Array, atoms: Array) -> Array:
        """What curves of a better shape than those that `expected` these counts might gain.

        The misses are a cosine series in the ranks, as in Neyman's smooth test. Each term
        gains about half its square, and pays 1, as in AIC.
        """
        counts, n = self.counts - atoms, (self.counts - atoms).sum()
        both = counts + expected
        ranks = (running_sum(both) - both / 2) / (2 * n)
        orders = np.arange(min(len(counts) // CELLS_A_TERM, MOST_TERMS), dtype=ranks.dtype) + 1
        terms = _cos_pi(ranks * orders[:, None]) @ (counts - expected)
        return running_sum(
            jnp.where(orders <= self.terms, terms**2 / (n * self.dispersion), 0) - 1
        ).max()

    def edges_in(self, frame: Frame, summary: Summary) -> Array:
        """Where the cells meet, in the units of the frame's blocks."""
        z = to_z(summary, frame.transform, self.edges)
        return jnp.clip(divide(z - frame.summary.loc, frame.summary.scale), -FAR, FAR)

    @property
    def n(self) -> Array:
        """The effective sample size."""
        return self.counts.sum() / self.dispersion


def _cos_pi(x: Array) -> Array:
    """cos(πx) to 0.005, by the series of a sine. XLA's own cosine is not vectorised."""
    u = np.pi * (jnp.abs(x - 2 * jnp.floor(x / 2) - 1) - 0.5)
    return u - u**3 / 6 + u**5 / 120


def to_binned(summary: Summary, counts: Array, quantiles: Array, dispersion: Array) -> Binned:
    """From these `counts` of the blocks, whose body has these `quantiles`."""
    blocks = summary.blocks
    before = blocks.high[:-1] + blocks.gaps[1:] / 2
    edges = jnp.where(blocks.counts[1:] > 0, before, jnp.inf)
    kept = blocks.with_counts(counts)
    low, high = kept.ends
    centre, scale = centre_and_scale(quantiles)
    width = jnp.fmax(
        high - low + OTHER_SIDE * jnp.abs(high + low - 2 * centre), NOISE_WIDTH * scale
    )
    width = jnp.fmax(width, high - low)  # atoms alone have no centre
    widths = kept.cell_widths
    noise = jnp.nan_to_num(jnp.minimum(divide(widths, width), 1))
    ties = summary.ties
    aim = noise_aim = jnp.ones_like(widths)
    if ties is not None:
        # Where more values repeat than can be atoms, that is how the data was recorded, and each
        # stands for its cell. Noise was not recorded so, and has no reason to repeat.
        usual = lax.top_k(jnp.minimum(ties.counts, counts), MOST_ATOMS + 1)[0][-1]
        aim = _aim(kept, widths, ties, jnp.maximum(dispersion, usual))
        noise_aim = _aim(kept, widths, ties, dispersion)
    terms = jnp.zeros_like(dispersion) + blocks.size.blocks // CELLS_A_TERM
    return Binned(edges, counts, noise, aim, noise_aim, dispersion, summary.least_kept, terms)


def _aim(blocks: Blocks, widths: Array, ties: Ties, usual: Array) -> Array:
    """Beside a tie of k times the `usual` count, the empty part of its cell counts a kth."""
    spans = blocks.high - blocks.low
    spans = jnp.where(ties.counts < blocks.counts, spans, jnp.minimum(spans, blocks.step))
    room = spans + (widths - spans) / jnp.maximum(ties.counts / usual, 1)
    return jnp.where(widths > 0, room / widths, 1)
