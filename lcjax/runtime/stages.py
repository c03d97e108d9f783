"""A *stage* is a part of a recipe that is compiled on its own, and shared by all that use it.

A stage is written for one dataset, and under tracing it is just that function. Given arrays, it
runs on the chunk of datasets along their first axis. Given shapes, it starts to compile, and
returns shapes. So a recipe does nothing between its stages but pass their results on.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from lcjax.compiling.efforts import FULL, LIGHT, Effort
from lcjax.compiling.programs import Program, runs_on_default_cpu
from lcjax.compiling.threads import stop_if_abandoned
from lcjax.distributions.compiled import rows_of
from lcjax.distributions.reading import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])
Tree = TypeVar("Tree")

# Steps that only some datasets need run on chunks this many times shorter, and so waste little.
REGROUPED_SHARE = 8


def stage(*static: int, effort: Effort = FULL, shared: int = 0) -> Callable[[Function], Function]:
    """The arguments at the positions `static` are not traced, and the last `shared` have no batch.

    The `effort` is for a whole chunk. One dataset's time goes between kernels, so it gets little.
    """

    def on_chunk(function: Callable[..., Any], *arguments: Any) -> Any:
        axes = (0,) * (len(arguments) - shared) + (None,) * shared
        # With no weak types, the outputs are just what their shapes promise the next stage.
        return jax.tree.map(lambda x: x.astype(x.dtype), jax.vmap(function, axes)(*arguments))

    def decorate(function: Function) -> Function:
        program = Program(function, static, on_chunk)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            leaves = jax.tree.leaves(program.split(arguments)[1])
            if is_traced(leaves):
                return function(*arguments)
            stop_if_abandoned()
            spent = effort if leaves[0].shape[0] > 1 else LIGHT
            if not isinstance(leaves[0], jax.ShapeDtypeStruct):
                return program(*arguments, effort=spent)
            prepared = program.prepare(*arguments, effort=spent)
            if not prepared.was_stored:
                _announce()
            return prepared.outputs

        return cast(Function, call)

    return decorate


def only_where(needed: Any, steps: Callable[..., Tree], state: Tree, *arguments: Any) -> Tree:
    """`steps(state, *arguments)` for the datasets that have `needed` it; `state` for the others.

    The host gathers those into shorter chunks, and compiles nothing until it meets one.
    """
    if is_traced(jax.tree.leaves((needed, state, arguments))):
        # Under `vmap` a `cond` would run both branches, but a loop is skipped if none needs it.
        def once(carry: tuple[Any, Tree]) -> tuple[Any, Tree]:
            return ~carry[0], steps(carry[1], *arguments)

        return jax.lax.while_loop(lambda carry: carry[0], once, (needed, state))[1]
    if isinstance(needed, jax.ShapeDtypeStruct) or not (rows := np.flatnonzero(needed)).size:
        return state
    size = max(len(needed) // REGROUPED_SHARE, 1)
    inputs = jax.tree.map(np.asarray, (state, *arguments))
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype), inputs)
    if runs_on_default_cpu([]):
        steps(*shapes)  # so that its stages compile side by side
    leaves, structure = jax.tree.flatten(jax.tree.map(np.array, inputs[0]))
    for which in np.split(rows, range(size, len(rows), size)):
        found = steps(*rows_of(inputs, np.resize(which, size), 1))
        for whole, part in zip(leaves, jax.tree.leaves(found), strict=True):
            whole[which] = np.asarray(part)[: len(which)]
    return structure.unflatten(leaves)


@functools.cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("lcjax: compiling for this machine, which takes a while", file=sys.stderr, flush=True)
