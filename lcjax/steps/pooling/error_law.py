"""The law of the error e = (z - m) / s, as masses at nodes that thin out towards both ends."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.steps.short_arrays import pick, running_sum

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
        u = _squeezed(e)
        return _interpolated(self.masses, u) * (1 - jnp.abs(u)) ** 2 / (BEND * _SPACING)

    def cdf(self, e: Array) -> Array:
        return _interpolated(running_sum(self.masses) - self.masses / 2, _squeezed(e))


def binned_linearly(e: Array, counts: Array) -> Array:
    """Share each count between the nodes on both sides of its `e`."""
    (node, part), total = _locate(_squeezed(e)), jnp.maximum(counts.sum(), 1)
    shares = jnp.round(jnp.stack([1 - part, part]) * counts * (UNITS / total)).astype(jnp.int32)
    sums = jnp.zeros(NODES, jnp.int32).at[jnp.stack([node, node + 1])].add(shares, mode="drop")
    return sums * (total / UNITS)


def _squeezed(e: Array) -> Array:
    """From -1 to 1: the axis on which the nodes are evenly spaced."""
    return e / (BEND + jnp.abs(e))


def _interpolated(table: Array, u: Array) -> Array:
    node, part = _locate(u)
    start, rise = pick(jnp.stack([table[:-1], jnp.diff(table)], axis=1), node).T
    return start.T + rise.T * part


def _locate(u: Array) -> tuple[Array, Array]:
    place = (u + 1) / _SPACING
    node = jnp.clip(jnp.floor(place), 0, NODES - 2)
    return node.astype(jnp.int32), place - node
