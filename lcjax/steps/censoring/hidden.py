"""The ends of a distribution that too few rows reach: their mass is known, but not their shape.

Each gets a straight log density that starts as high as the last events show.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lcjax.distributions.arrays import OUTWARDS
from lcjax.distributions.pieces.segment import log_mean_exp, tilted_mean
from lcjax.steps.short_arrays import running_sum

# The hazard at an end is estimated from the last events^HAZARD_POWER events. That power balances
# variance and bias for a one-sided mean.
HAZARD_POWER = 2 / 3
# A bound this many e-folds away is as good as none, and a density rises by as many at most.
LONGEST_FALL = 20.0
# Newton steps on a convex function, from a start that is close.
STEPS = 6


class Hidden(NamedTuple):
    """Each field is a pair: the lower end, and the upper."""

    mass: Array
    start: Array  # where it joins the rest
    length: Array  # how far it reaches
    fall: Array  # of the log density, over that length

    def beyond(self, x: Array) -> Array:
        """For each end, its mass that lies further out than each `x`."""
        mass, start, length, fall = (field[:, None] for field in self)
        u = jnp.clip(OUTWARDS[:, None] * (x - start) / length, 0, 1)
        return (
            mass * (1 - u) * jnp.exp(log_mean_exp((u - 1) * fall) - log_mean_exp(-fall) - u * fall)
        )

    def masses(self, edges: Array) -> Array:
        below, above = jnp.diff(self.beyond(edges))
        return jnp.maximum(below - above, 0)


def hazards(tiles: Array, outside: Array) -> Array:
    """At each end, the density over the mass beyond, of which some is `outside` the tiles.

    `tiles` has three rows: their widths, masses and events.
    """

    def at_top(outside: Array, widths: Array, masses: Array, events: Array) -> Array:
        wanted = events.sum() ** HAZARD_POWER
        events = jnp.minimum(events, wanted / 2)
        near = running_sum(events, reverse=True) - events < wanted
        beyond = outside + running_sum(masses, reverse=True) - masses / 2
        return (near * masses).sum() / (near * widths * beyond).sum()

    return jnp.stack([at_top(outside[0], *tiles[:, ::-1]), at_top(outside[1], *tiles)])


def extend(mass: Array, start: Array, hazard: Array, bounds: Array) -> Hidden:
    """Ends of this `mass`, whose density at the `start` is that mass times the `hazard`."""
    hazard = jnp.where((hazard > 0) & (hazard < jnp.inf), hazard, 1)
    length = jnp.minimum(OUTWARDS * (bounds - start), LONGEST_FALL / hazard)
    mass, length = jnp.where(length > 0, mass, 0), jnp.where(length > 0, length, 1)
    wanted = -jnp.log(hazard * length)

    def improve(_: int, rise: Array) -> Array:
        return jnp.minimum(rise - (log_mean_exp(rise) - wanted) / tilted_mean(rise), LONGEST_FALL)

    return Hidden(mass, start, length, -lax.fori_loop(0, STEPS, improve, -hazard * length))
