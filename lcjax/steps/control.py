"""Choices and loops for one dataset, in forms that stay cheap under `vmap`."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcjax.steps.derivatives import constant_unless

Tree = TypeVar("Tree")


def select(condition: Array | bool, chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def stacked(trees: Sequence[Tree]) -> Tree:
    """Along a new first axis, so that one trace under `vmap` serves them all."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def unstacked(tree: Tree) -> list[Tree]:
    """The inverse of `stacked`."""
    leaves, structure = jax.tree.flatten(tree)
    return [structure.unflatten(parts) for parts in zip(*leaves, strict=True)]


def once_if(needed: Array, step: Callable[..., Tree], state: Tree, *arguments: Any) -> Tree:
    """`step(state, *arguments)` if it is `needed`. Under `vmap` it is skipped if none needs it."""

    def stepped(state: Tree, *arguments: Any) -> Tree:
        return select(needed, step(*constant_unless(needed, (state, *arguments))), state)

    return lax.cond(_in_any_dataset(needed), stepped, lambda state, *_: state, state, *arguments)


def at_most(
    times: int, goes_on: Callable[[Tree], Array], step: Callable[..., Tree], state: Tree, *rest: Any
) -> Tree:
    """`state = step(state, *rest)` while it `goes_on`. With a bound, a loop has a reverse mode."""

    def turn(state: Tree, _: None) -> tuple[Tree, None]:
        return once_if(goes_on(state), step, state, *rest), None

    return lax.scan(turn, state, length=times)[0]


@jax.custom_batching.custom_vmap
def _in_any_dataset(flag: Array) -> Array:
    """Under `vmap`, one flag for the batch. A `cond` on several would run both its branches."""
    return flag


_in_any_dataset.def_vmap(lambda _size, _batched, flags: (_in_any_dataset(flags.any()), False))
