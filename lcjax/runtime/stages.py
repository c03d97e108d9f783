"""A *stage* is a part of a recipe that is compiled on its own, and shared by all that use it.

A stage is written for one dataset, and under tracing it is just that function. Given arrays, it
runs on the chunk of datasets along their first axis. Given shapes, it starts to compile, and
returns shapes. So a recipe does nothing between its stages but pass their results on.
"""

import functools
import sys
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import jax

from lcjax.compiling.efforts import FULL, LIGHT, Effort
from lcjax.compiling.programs import Program
from lcjax.compiling.threads import stop_if_abandoned
from lcjax.distributions.reading import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])

# Whether the batch at hand is long enough to be worth compiling a stage again, to run quicker.
IS_LONG_BATCH = ContextVar("is_long_batch", default=False)


def stage(
    *static: int, effort: Effort = FULL, if_long: Effort | None = None, shared: int = 0
) -> Callable[[Function], Function]:
    """The arguments at the positions `static` are not traced, and the last `shared` have no batch.

    The `effort` is for a whole chunk, and a long batch may get more. One dataset's time goes
    between kernels, so it gets little.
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
            spent = if_long if if_long is not None and IS_LONG_BATCH.get() else effort
            spent = spent if leaves[0].shape[0] > 1 else LIGHT
            if not isinstance(leaves[0], jax.ShapeDtypeStruct):
                return program(*arguments, effort=spent)
            prepared = program.prepare(*arguments, effort=spent)
            if not prepared.was_stored:
                _announce()
            return prepared.outputs

        return cast(Function, call)

    return decorate


@functools.cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("lcjax: compiling for this machine, which takes a while", file=sys.stderr, flush=True)
