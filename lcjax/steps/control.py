"""Choices and loops for one dataset, in forms that stay cheap under `vmap`."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")


def select(condition: Array | bool, chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def stacked(trees: Sequence[Tree]) -> Tree:
    """Along a new first axis, so that one trace under `vmap` serves them all."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def once_if(needed: Array, step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Under `vmap` a `cond` would run both branches, but a loop is skipped if none needs it."""
    return lax.while_loop(lambda s: s[0], lambda s: (~s[0], step(s[1])), (needed, state))[1]
