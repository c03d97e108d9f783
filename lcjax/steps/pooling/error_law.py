"""The law of the error e = (z - m) / s, as masses at nodes that thin out towards both ends."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.steps.short_arrays import pick

# Odd, so that one node lies at e = 0. They are a twentieth of a spread apart there.
NODES = 129
# The nodes are evenly spaced in e / (BEND + |e|).
BEND = 3.0
# Before any data, the law is logistic with this scale, which has a normal law's quartiles.
LOGISTIC_SCALE = 0.6
# That prior weighs as much as this many values.
PRIOR_COUNT = 40.0
# The kernel's standard deviation is SMOOTHING * n^(-1/5) nodes.
SMOOTHING = 15.0
# Shares are added as multiples of 1 / UNITS, since a sum of integers is the same in any order.
UNITS = 2.0**22

_SPACING = 2 / (NODES - 1)


class ErrorLaw(NamedTuple):
    masses: Array

    @staticmethod
    def first() -> "ErrorLaw":
        between = np.linspace(-1, 1, NODES)[:-1] + _SPACING / 2
        logistic = np.tanh(BEND * between / (1 - abs(between)) / (2 * LOGISTIC_SCALE))
        return ErrorLaw(jnp.asarray(np.diff(logistic, prepend=-1, append=1) / 2, float))

    @staticmethod
    def of(counts: Array) -> "ErrorLaw":
        """A kernel estimate, from counts that were `binned_linearly`."""
        width = SMOOTHING * jnp.maximum(counts.sum(), 1) ** -0.2
        index = np.arange(NODES, dtype=np.float32)
        kernel = jnp.exp(-(((index[:, None] - index) / width) ** 2) / 2)
        kernel /= kernel.sum(axis=1, keepdims=True)
        masses = counts @ kernel
        masses += PRIOR_COUNT * ErrorLaw.first().masses
        masses = masses.at[np.array([0, -1])].set(0)  # those nodes lie at infinity
        return ErrorLaw(masses / masses.sum())

    def density(self, e: Array) -> Array:
        node, part = _locate(e)
        mass = pick(self.masses, node) * (1 - part) + pick(self.masses, node + 1) * part
        return mass * (BEND / _SPACING) / (BEND + jnp.abs(e)) ** 2

    def cdf(self, e: Array) -> Array:
        node, part = _locate(e)
        below = jnp.cumsum(self.masses) - self.masses / 2
        return pick(below, node) * (1 - part) + pick(below, node + 1) * part


def binned_linearly(e: Array, counts: Array) -> Array:
    """Share each count between the nodes on both sides of its `e`."""
    (node, part), total = _locate(e), jnp.maximum(counts.sum(), 1)
    shares = jnp.round(jnp.stack([1 - part, part]) * counts * (UNITS / total)).astype(jnp.int32)
    sums = jnp.zeros(NODES, jnp.int32).at[jnp.stack([node, node + 1])].add(shares, mode="drop")
    return sums * (total / UNITS)


def _locate(e: Array) -> tuple[Array, Array]:
    place = (e / (BEND + jnp.abs(e)) + 1) / _SPACING
    node = jnp.clip(jnp.floor(place), 0, NODES - 2)
    return node.astype(jnp.int32), place - node
