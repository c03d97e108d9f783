"""Stages that only some datasets need. The host gathers those; under tracing, a mask picks them."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from lcjax.compiling.programs import runs_on_default_cpu
from lcjax.distributions.compiled import rows_of
from lcjax.distributions.reading import is_traced
from lcjax.runtime.stages import Chunk, shapes_for
from lcjax.steps.control import once_if, while_it_goes_on

Tree = TypeVar("Tree")

# They run in chunks this many times shorter, and so waste little.
SHORTENING = 8


def only_where(needed: Any, steps: Callable[..., Tree], state: Tree, *arguments: Any) -> Tree:
    """`steps(state, *arguments)` where it is `needed`, and `state` elsewhere.

    The host compiles nothing for them until it meets such a dataset.
    """
    if is_traced(jax.tree.leaves((needed, state, arguments))):
        return once_if(needed, lambda state: steps(state, *arguments), state)
    return _gathered(_rows(needed), needed.shape[0] // SHORTENING, steps, state, *arguments)


def until_settled(steps: Callable[..., Any], state: Any, *arguments: Any) -> Any:
    """Repeat `steps(state, *arguments)` while `state.goes_on`, as it does for all at first."""
    if is_traced(jax.tree.leaves((state, arguments))):
        return while_it_goes_on(lambda state: steps(state, *arguments), state)
    state = steps(state, *arguments)
    size = state.goes_on.shape[0] // (SHORTENING if Chunk.current().of_long_batch else 1)
    while len(rows := _rows(state.goes_on)):
        state = _gathered(rows, size, steps, state, *arguments)
    return state


def _rows(needed: Any) -> np.ndarray:
    return np.flatnonzero([] if isinstance(needed, jax.ShapeDtypeStruct) else np.asarray(needed))


def _gathered(rows: np.ndarray, size: int, steps: Callable[..., Tree], *inputs: Any) -> Tree:
    if not len(rows):
        return inputs[0]
    inputs, size = jax.tree.map(np.asarray, inputs), max(size, 1)
    if len(jax.tree.leaves(inputs)[0]) == 1:
        return steps(*inputs)
    if runs_on_default_cpu([]):  # so that the stages compile side by side
        steps(*shapes_for(size, inputs))
    leaves, structure = jax.tree.flatten(jax.tree.map(np.array, inputs[0]))
    for which in np.split(rows, range(size, len(rows), size)):
        found = steps(*rows_of(inputs, np.resize(which, size), 1))
        for whole, part in zip(leaves, jax.tree.leaves(found), strict=True):
            whole[which] = np.asarray(part)[: len(which)]
    return structure.unflatten(leaves)
