"""The chance that a value is noise: what the noise model found, or would have found."""

import math

import jax.numpy as jnp
from jax import Array

from lcjax.distributions import LogConcaveMixture, WithAtoms
from lcjax.distributions.arrays import Points, least
from lcjax.distributions.entrywise import divide, log
from lcjax.results.noise_record import Screening
from lcjax.results.tails import Tails, log_density

# About what the noise model pays, in nats, to set a lone value aside.
_PENALTY = 9.0
# After this fall in log density the chance is 1 in any float type, and the odds do not overflow.
_CERTAIN = 50.0


def outlier_probability(tails: Tails, screening: Screening | None, rows: Array, x: Points) -> Array:
    """`tails` belong to the datasets at `rows` of the flattened batch of `screening`.

    The step functions are long, so they are looked into, and not copied out for each value.
    """
    dist, side = tails.body, tails.side(x)
    if screening is None:
        return (side != 0).astype(tails.n.dtype)
    fall = tails.fall_past_ends(x)
    if isinstance(dist, LogConcaveMixture):  # a valley between modes may be as empty as the outside
        depth = log(least(tails.end_density)) - log_density(dist, x)
        fall = jnp.where((side == 0) & (depth > 0), depth, fall)
    odds = math.exp(-_PENALTY) * jnp.expm1(jnp.minimum(fall, _CERTAIN))
    chance = jnp.maximum(
        screening.level(x, rows, side, dist.discrete), 1 / (1 + divide(jnp.ones_like(odds), odds))
    )
    if isinstance(tails.dist, WithAtoms):
        chance = jnp.where(tails.body_share > 0, chance, 1)
        chance = jnp.where(tails.dist._atom_masses(x)[1] > 0, 0, chance)
    impossible = tails.excludes(x)
    if dist.discrete:
        impossible |= (x.coarse != jnp.floor(x.coarse)) | (x.fine != jnp.floor(x.fine))
    return jnp.where(impossible, 1, chance)
