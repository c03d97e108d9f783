"""A *stage* is a part of a recipe that is compiled on its own, and shared by all that use it.

A stage is written for one dataset, and under tracing it is just that function. Given arrays, it
runs on the chunk of datasets along their first axis. Given shapes, it starts to compile, and
returns shapes. So a recipe does nothing between its stages but pass their results on.
"""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from lcjax.compiling.efforts import FULL, LIGHT, Effort
from lcjax.compiling.programs import Program
from lcjax.compiling.threads import stop_if_abandoned
from lcjax.distributions.reading import is_traced
from lcjax.runtime.pipeline import SHORT_CHUNK

Function = TypeVar("Function", bound=Callable[..., Any])


def stage(
    *static: str, shared: str | None = None, effort: Effort = LIGHT, hot: bool = False
) -> Callable[[Function], Function]:
    """The arguments named `static` are not traced. All datasets get the same `shared` one.

    A `hot` stage takes much of a large batch's time. So for a long chunk, it gets the full effort.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        axes = [
            None if name == shared else 0 for name in signature.parameters if name not in static
        ]

        def on_chunk(bound: Callable[..., Any], *arguments: Any) -> Any:
            # With no weak types, the outputs are just what their shapes promise the next stage.
            return jax.tree.map(lambda x: x.astype(x.dtype), jax.vmap(bound, axes)(*arguments))

        usual = Program(function, static, on_chunk, effort)
        if_long = Program(function, static, on_chunk, FULL) if hot else usual
        # One trace then serves each place in a program, and each shape of the caller's data.
        traced_once = jax.jit(function, static_argnames=static)

        @functools.wraps(function)
        def call(*arguments: Any, **named: Any) -> Any:
            arguments = signature.bind(*arguments, **named).args if named else arguments
            leaves = jax.tree.leaves(usual.split(arguments)[1])
            if is_traced(leaves):
                return traced_once(*arguments)
            stop_if_abandoned()
            program = if_long if hot and leaves[0].shape[0] > SHORT_CHUNK else usual
            if not isinstance(leaves[0], jax.ShapeDtypeStruct):
                return program(*arguments)
            prepared = program.prepare(*arguments)
            if not prepared.was_stored:
                _announce()
            return prepared.outputs

        return cast(Function, call)

    return decorate


def one_stage_if_lone(*static: str) -> Callable[[Function], Function]:
    """For a recipe so quick that, on one dataset, the calls between its stages take a third."""

    def decorate(recipe: Function) -> Function:
        whole = stage(*static)(recipe)

        @functools.wraps(recipe)
        def call(*arguments: Any) -> Any:
            is_lone = not is_traced(arguments) and jax.tree.leaves(arguments)[0].shape[0] == 1
            return (whole if is_lone else recipe)(*arguments)

        return cast(Function, call)

    return decorate


@functools.cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("lcjax: compiling for this machine, which takes a while", file=sys.stderr, flush=True)
