"""A *stage* is a part of a recipe that is compiled on its own, and shared by all that use it.

A stage is written for one dataset, and under tracing it is just that function. Given arrays, it
runs on the chunk of datasets along their first axis. Given shapes, it starts to compile, and
returns shapes. So a recipe does nothing between its stages but pass their results on.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar, cast

import jax

from lcjax.compiling.efforts import FULL, LIGHT, Effort
from lcjax.compiling.programs import Program
from lcjax.compiling.threads import stop_if_abandoned
from lcjax.distributions.reading import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])


class Chunk(NamedTuple):
    """The datasets that go through a recipe together."""

    size: int
    # Whether their batch is long enough to be worth compiling a stage again, to run quicker.
    of_long_batch: bool = False

    @property
    def is_lone(self) -> bool:
        return self.size == 1

    @staticmethod
    def current() -> "Chunk":
        return _CHUNK.get()

    @contextlib.contextmanager
    def at_hand(self) -> Iterator[None]:
        """Make this the `current` one, so that recipes need not pass it to every stage."""
        token = _CHUNK.set(self)
        try:
            yield
        finally:
            _CHUNK.reset(token)


_CHUNK: ContextVar[Chunk] = ContextVar("chunk")


def stage(
    *static: int, effort: Effort = FULL, if_long: Effort | None = None, shared: int = 0
) -> Callable[[Function], Function]:
    """The arguments at the positions `static` are not traced, and the last `shared` have no batch.

    The `effort` is for a whole chunk, and a long batch may get more. One dataset's time goes
    between kernels, so it gets little.
    """

    def effort_for(chunk: Chunk) -> Effort:
        if chunk.is_lone:
            return LIGHT
        return if_long if if_long is not None and chunk.of_long_batch else effort

    def on_chunk(function: Callable[..., Any], *arguments: Any) -> Any:
        axes = (0,) * (len(arguments) - shared) + (None,) * shared
        # With no weak types, the outputs are just what their shapes promise the next stage.
        return jax.tree.map(lambda x: x.astype(x.dtype), jax.vmap(function, axes)(*arguments))

    def decorate(function: Function) -> Function:
        program = Program(function, static, on_chunk)
        # One trace then serves each place in a program, and each shape of the caller's data.
        traced_once = jax.jit(function, static_argnums=static)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            leaves = jax.tree.leaves(program.split(arguments)[1])
            if is_traced(leaves):
                return traced_once(*arguments)
            stop_if_abandoned()
            spent = effort_for(Chunk.current())
            if not isinstance(leaves[0], jax.ShapeDtypeStruct):
                return program(*arguments, effort=spent)
            prepared = program.prepare(*arguments, effort=spent)
            if not prepared.was_stored:
                _announce()
            return prepared.outputs

        return cast(Function, call)

    return decorate


def one_stage_if_lone(*static: int) -> Callable[[Function], Function]:
    """For a recipe so quick that, on one dataset, the calls between its stages would count."""

    def decorate(recipe: Function) -> Function:
        whole = stage(*static)(recipe)

        @functools.wraps(recipe)
        def call(*arguments: Any) -> Any:
            in_stages = is_traced(arguments) or not Chunk.current().is_lone
            return (recipe if in_stages else whole)(*arguments)

        return cast(Function, call)

    return decorate


def shapes_for(size: int, tree: Any) -> Any:
    """The shapes of a chunk of `size` datasets like those of the `tree`."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype), tree)


@functools.cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("lcjax: compiling for this machine, which takes a while", file=sys.stderr, flush=True)
