"""Arithmetic whose derivative survives padding: empty blocks, unused components, infinite bounds.

Padding gives NaN in places that a later `where` discards. Reverse mode would still multiply such a
NaN by 0, and spread it. These have the usual values, and leave such places out of the derivative.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from lcjax.distributions.compiled import own_rules
from lcjax.distributions.reading import is_traced


def entrywise(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of arrays, entry by entry. It has no derivative where that would not be finite."""
    wrapped = jax.custom_jvp(function)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    @own_rules()
    def _(inputs: tuple[Array, ...], changes: tuple[Any, ...]) -> tuple[Array, Array]:
        def term(i: int) -> Array:
            def along(x: Array) -> Array:
                return function(*inputs[:i], x, *inputs[i + 1 :])

            slope = jax.jvp(along, (inputs[i],), (jnp.ones_like(inputs[i]),))[1]
            return jnp.where(jnp.isfinite(value + slope), slope, 0) * changes[i]

        value = function(*inputs)
        moved = (i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero))
        return value, sum(map(term, moved), jnp.zeros_like(value))

    def call(*inputs: Any) -> Any:
        return (wrapped if is_traced(inputs) else function)(*inputs)

    return call


divide = entrywise(operator.truediv)
multiply = entrywise(operator.mul)
subtract = entrywise(operator.sub)
log = entrywise(jnp.log)
sqrt = entrywise(jnp.sqrt)
