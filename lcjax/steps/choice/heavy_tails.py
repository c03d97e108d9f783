"""Whether the last values on a side lie further out than a model says, and what to add if so.

The likelihood hardly feels a tail that is too short, since so few values lie in it. But the high
quantiles rest on those alone. So the search penalises such a tail. If the chosen model still
has one, the values in excess get an exponential component, as in a fit to peaks over a threshold.
"""

import jax.numpy as jnp
from jax import Array, lax

from lcjax.distributions.entrywise import divide
from lcjax.steps.choice.likelihood import Binned
from lcjax.steps.short_arrays import first_max, running_sum

SIDES = (-1, 1)
# A tail is at most this share of the data.
TAIL_SHARE = 0.05
# A tail may hold this many times its expected count. Less is chance, or the curve's few knots.
TOLERATED_RATIO = 1.5
# Weighted values may repeat. So this many cells at an end say how many values count as one there.
UNIT_CELLS = 3
# A tail is too short from this log likelihood ratio on. Log-concave data seldom reaches it.
SIGNIFICANT = 2.0
# It also needs this many values, since one or two may be typos.
FEWEST_VALUES = 3.0
# Noise of less than this share, beside the data, may as well be the end of a tail.
LEAST_NOISE_SHARE = 0.01


def tail_misfit(binned: Binned, expected: Array, held: Array, atoms: Array | int) -> Array:
    """The log likelihood ratios against both tails of a model, beyond what chance gives."""
    aside, is_noise = _aside(binned, held + atoms)
    expected += atoms + jnp.where(is_noise, aside, aside.sum() * binned.noise)
    ratios = jnp.stack([_ratios(binned, binned.counts, expected, side).max() for side in SIDES])
    return lax.stop_gradient(jnp.maximum(ratios - SIGNIFICANT, 0).sum())


def excess_values(
    binned: Binned, expected: Array, held: Array, atoms: Array
) -> tuple[Array, Array]:
    """What each tail's component holds of each block, and what that side takes back from the noise.

    Both have a row for each side, the lower first.
    """
    (aside, is_noise), index = _aside(binned, held + atoms), jnp.arange(len(held))
    counts = jnp.where(is_noise, held, held + aside)

    def on_side(side: int) -> Array:
        ratios = _ratios(binned, counts + atoms, expected + atoms, side, FEWEST_VALUES)
        is_outer = running_sum(counts, reverse=side > 0) <= counts.sum() / 2
        is_lost = is_outer & (held < counts / 2)
        start = jnp.where(is_lost, side * index, side * first_max(ratios)).min()
        beyond = side * index >= jnp.minimum(start, side * first_max(ratios))
        differences = (counts - expected) * beyond
        surplus, total = jnp.maximum(differences, 0), differences.sum()
        found = jnp.stack([divide(surplus * total, surplus.sum()), (counts - held) * is_outer])
        return jnp.where((ratios.max() > SIGNIFICANT) & (total > 0), found, 0)

    excess, regained = jnp.stack([on_side(side) for side in SIDES], axis=1)
    return excess, regained


def _aside(binned: Binned, kept: Array) -> tuple[Array, Array]:
    """What a model sets aside inside the fence, and whether that is enough to be noise."""
    aside = jnp.maximum(binned.counts - kept, 0)
    clearly = jnp.where(aside > kept, aside, 0)  # the rest is only a guess of noise under the curve
    return aside, clearly.sum() >= LEAST_NOISE_SHARE * binned.counts.sum()


def _ratios(binned: Binned, counts: Array, expected: Array, side: int, fewest: float = 0) -> Array:
    """Berk and Jones's statistic, from each cell outwards.

    Where c values lie and e < c are expected, it is the log likelihood ratio c log(c / e) - c + e.
    """
    seen, due = (running_sum(x, reverse=side > 0) for x in (counts, TOLERATED_RATIO * expected))
    is_last = running_sum(counts > 0, reverse=side > 0) <= UNIT_CELLS
    unit = jnp.clip((is_last * counts).sum() / UNIT_CELLS, 1, binned.dispersion)
    ratios = seen * jnp.log(seen / jnp.maximum(due, jnp.finfo(due.dtype).tiny)) - seen + due
    counted = (seen > due) & (seen >= fewest) & (seen <= TAIL_SHARE * counts.sum())
    return jnp.where(counted, ratios / unit, 0)
