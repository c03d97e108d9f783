"""Loops and branches between the stages of a recipe.

Under tracing they are JAX's own, with a mask for the datasets that need a step. On a chunk, the
host reads that mask, and those datasets are gathered where they lie, on the CPU or an accelerator.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lcjax.distributions.compiled import compiled, is_on_host, rows_of
from lcjax.distributions.reading import is_traced
from lcjax.runtime.pipeline import SHORT_CHUNK
from lcjax.steps.control import at_most, once_if, stacked
from lcjax.steps.derivatives import constant_unless

Tree = TypeVar("Tree")

# On an accelerator, a few datasets are gathered into a chunk this many times shorter.
SHORTENING = 8


def only_where(needed: Any, step: Callable[..., Tree], state: Tree, *arguments: Any) -> Tree:
    """`step(state, *arguments)` where it is `needed`, and `state` elsewhere.

    Nothing is compiled for the step until a dataset needs it.
    """
    if is_traced((needed, state, arguments)):
        return once_if(needed, step, state, *arguments)
    rows, size = _true_rows(needed), needed.shape[0]
    if not len(rows):
        return state
    if len(rows) == size:
        return step(state, *arguments)
    # An accelerator's time goes by its launches, not by the length of a chunk.
    short = SHORT_CHUNK if _is_on_host(state) else size // SHORTENING
    if len(rows) > (size - short if _is_on_host(state) else short):
        return _replaced(state, rows, [step(state, *arguments)], rows)
    parts = [step(*_gather([(state, *arguments)], which)) for which in _in_chunks(rows, short)]
    return _replaced(state, rows, parts, np.arange(len(rows)))


def until_converged(most: int, step: Callable[..., Any], state: Any, *arguments: Any) -> Any:
    """Repeat `step(state, *arguments)` wherever `state.goes_on`, for `most` steps at most."""
    if is_traced((state, arguments)):
        return at_most(most, lambda state: state.goes_on, step, state, *arguments)
    while len(_true_rows(state.goes_on)):
        state = only_where(state.goes_on, step, state, *arguments)
    return state


def at_least_once(most: int, step: Callable[..., Any], state: Any, *arguments: Any) -> Any:
    """The same, where every dataset goes on at first, and so none need be gathered."""
    if not is_traced((state, arguments)):
        state = step(state, *arguments)
    return until_converged(most, step, state, *arguments)


def for_each_used(used: Any, step: Callable[..., Tree], items: Any, *arguments: Any) -> Tree:
    """`step(item, *arguments)` for each of a dataset's `items`, which lie along an axis.

    The result for one that is not `used` means nothing.
    """
    if is_traced((used, items, arguments)):

        def for_one(is_used: Any, item: Any) -> Tree:
            return step(*constant_unless(is_used, (item, *arguments)))

        return jax.vmap(for_one)(used, items)
    size, slots = used.shape
    if isinstance(used, jax.ShapeDtypeStruct):
        one = jax.tree.map(lambda x: x.update(shape=(size, *x.shape[2:])), items)
        found = step(one, *arguments)
        return jax.tree.map(lambda x: x.update(shape=used.shape + x.shape[1:]), found)
    places = np.flatnonzero(np.asarray(used) | (np.arange(slots) == 0))
    # Most datasets have one item, so few are left after the first chunk.
    short = min(SHORT_CHUNK, size) if _is_on_host(items) else size
    parts = [
        step(_gather([items], which, rank=2), *_gather([arguments], which // slots))
        for which in (places[:size], *_in_chunks(places[size:], short))
    ]
    latest = np.searchsorted(places, np.arange(used.size), "right") - 1
    return _gather(parts, latest.reshape(used.shape))


def in_rounds(
    step: Callable[[Any, Any], tuple[Any, Tree]], state: Any, rounds: Sequence[Any]
) -> Tree:
    """`state, found = step(state, settings)` for each round's settings. Returns the last `found`.

    All datasets have the same rounds.
    """
    if is_traced(state):
        return jax.tree.map(lambda leaf: leaf[-1], lax.scan(step, state, stacked(rounds))[1])
    for settings in rounds[:-1]:
        state, _ = step(state, settings)
    return step(state, rounds[-1])[1]


def branch(condition: Any, if_true: Callable[..., Tree], if_false: Any, *arguments: Any) -> Tree:
    """For a `condition` that is the same for all datasets."""
    if is_traced(condition):
        return lax.cond(condition, if_true, if_false, *arguments)
    return (if_true if condition else if_false)(*arguments)


def _replaced(state: Tree, rows: np.ndarray, parts: list[Tree], sources: np.ndarray) -> Tree:
    """`state` with these `rows` taken from the `sources` among the `parts`, laid end to end."""
    if not _is_on_host(state):
        latest = np.arange(len(jax.tree.leaves(state)[0]))
        latest[rows] = len(latest) + sources
        return _gather([state, *parts], latest)

    def replace(old: Any, *new: Any) -> np.ndarray:
        leaf = np.array(old)
        leaf[rows] = np.concatenate(new)[sources]
        return leaf

    return jax.tree.map(replace, state, *parts)


def _true_rows(mask: Any) -> np.ndarray:
    return np.flatnonzero([] if isinstance(mask, jax.ShapeDtypeStruct) else np.asarray(mask))


def _in_chunks(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """The last is filled up with repeats of its own rows."""
    return [np.resize(rows[start : start + size], size) for start in range(0, len(rows), size)]


def _is_on_host(tree: Any) -> bool:
    return is_on_host(jax.tree.leaves(tree))


def _gather(parts: list[Tree], rows: np.ndarray, rank: int = 1) -> Tree:
    """These `rows` of the `parts` laid end to end. The first `rank` axes count as one."""
    if not _is_on_host(parts):
        return _gather_on_device(parts, rows.astype(np.int32), rank)
    join = np.asarray if len(parts) == 1 else lambda *leaves: np.concatenate(leaves)
    return rows_of(jax.tree.map(join, *parts), rows, rank)


@compiled("rank")
def _gather_on_device(parts: list[Tree], rows: Any, rank: int) -> Tree:
    return rows_of(jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts), rows, rank)
