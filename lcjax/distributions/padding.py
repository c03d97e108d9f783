"""Call a method on parts of a few sizes, so that arrays of any shape share a few programs.

Each shape would cost a compile and hundreds of memory maps. So on a CPU, the host lays concrete
arguments out as a table, with a column for each member of the batch, and cuts that into parts.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np

from lcjax.compiling.efforts import Effort
from lcjax.distributions.compiled import compiled, is_on_host, placed_like
from lcjax.distributions.precision import narrowed
from lcjax.distributions.sharing import batch_leaves, map_batch

Function = TypeVar("Function", bound=Callable[..., Any])

# The lengths that a part's sides may have. Each pair of them is one compile.
SIDES = (1, 16, 128, 1024, 8192, 65536)
# The most work in one part, in entries of the table. A larger part would be no quicker.
MOST_WORK = 2**18
# A call takes about as long as this many entries.
CALL_COST = 2000
# So does each member of the batch in it, as this many.
MEMBER_COST = 30


def padded(*static: str, effort: Effort | None = None) -> Callable[[Function], Function]:
    """`compiled`, for a function that treats each member of a batch and each value on its own.

    After the `static` arguments come some with a `batch_shape`, and then at most one `Points`.
    """

    def decorate(function: Function) -> Function:
        whole = compiled(*static, effort=effort)(function)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            bound = functools.partial(whole, *arguments[: len(static)])
            *members, last = arguments[len(static) :]
            if hasattr(last, "batch_shape"):
                return in_few_shapes(bound, [*members, last])
            _check_broadcast(last.coarse.shape, members[0].batch_shape)
            return in_few_shapes(bound, members, [last], last.coarse.shape)

        return cast(Function, call)

    return decorate


def in_few_shapes(
    call: Callable[..., Any],
    members: Sequence[Any],
    values: Sequence[Any] = (),
    shape: tuple[int, ...] = (),
) -> Any:
    """`call(*members, *values)`. Each leaf of the `values` has this `shape`, and maybe more axes.

    Each output has the shape to which the batches and the values broadcast, and maybe more axes.
    """
    leaves = jax.tree.leaves((members, values))
    if not (is_on_host(leaves) and all(map(_is_regular, members))):
        sent = jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), values)
        return call(*members, *sent)
    layout = _Layout.of(tuple(member.batch_shape for member in members), shape)
    with jax.transfer_guard("allow"):
        if layout.is_one_part or 0 in layout.whole:
            return call(*members, *values)
        if not shape:  # one value stays one, so what members share is worked out once for it
            call, values = functools.partial(_with_last, call, values), ()
        tables = jax.tree.map(lambda leaf: layout.to_table(leaf, len(shape)), values)
        found = _in_parts(call, [narrowed(member) for member in members], tables, layout)
    return placed_like(leaves, jax.tree.map(layout.from_table, found))


def _with_last(call: Callable[..., Any], values: Sequence[Any], *members: Any) -> Any:
    return call(*members, *values)


class _Layout(NamedTuple):
    """A table has a column for each member of the batch, and a row for each of its values."""

    whole: tuple[int, ...]  # the shape to which all arguments broadcast
    batch: tuple[int, ...]  # with as many axes
    order: list[int]  # the axes of the rows, then those of the columns
    table: tuple[int, int]
    part: tuple[int, int]
    is_one_part: bool  # whether the arguments are a part as they stand

    @staticmethod
    @functools.lru_cache
    def of(batches: tuple[tuple[int, ...], ...], shape: tuple[int, ...]) -> "_Layout":
        whole, batch = np.broadcast_shapes(*batches, shape), np.broadcast_shapes(*batches)
        batch = (1,) * (len(whole) - len(batch)) + batch
        order = sorted(range(len(whole)), key=lambda axis: batch[axis] > 1)
        columns = math.prod(batch)
        rows = math.prod(whole) // max(columns, 1)

        def cost(part: tuple[int, int]) -> int:
            calls = math.ceil(rows / part[0]) * math.ceil(columns / part[1])
            return calls * (CALL_COST + part[1] * (MEMBER_COST + part[0]))

        heights = SIDES if rows > 1 else (1,)  # a method with no values gives one row
        parts = [(a, b) for a in heights for b in SIDES if b * (MEMBER_COST + a) <= MOST_WORK]
        part = min(parts, key=cost)
        as_given = set(batches) == {_axes(part[1])} and shape in ((), _axes(*part))
        is_one_part = as_given and part == (rows, columns)
        return _Layout(whole, batch, order, (rows, columns), part, is_one_part)

    def to_table(self, leaf: Any, rank: int) -> np.ndarray:
        inner = np.shape(leaf)[rank:]
        spread = _spread(leaf, self.whole + inner)
        moved = spread.transpose([*self.order, *range(len(self.whole), spread.ndim)])
        return moved.reshape(self.table + inner)

    def from_table(self, table: np.ndarray) -> np.ndarray:
        moved = table.reshape((*(self.whole[axis] for axis in self.order), *table.shape[2:]))
        return moved.transpose([*np.argsort(self.order), *range(len(self.whole), moved.ndim)])

    def members_from(self, member: Any, left: int) -> Any:
        columns, width, rank = self.table[1], self.part[1], len(member.batch_shape)

        def cut(leaf: Any) -> np.ndarray:
            inner = np.shape(leaf)[rank:]
            table = _spread(leaf, self.batch + inner).reshape(columns, *inner)
            return _filled(table[left : left + width], (width,)).reshape(_axes(width) + inner)

        is_ready = columns == width and member.batch_shape == _axes(width)
        return member if is_ready else map_batch(cut, member)


def _in_parts(call: Callable[..., Any], members: list[Any], tables: Any, layout: _Layout) -> Any:
    """The outputs as tables. All calls start before any is waited for."""
    (rows, columns), (height, width), axes = layout.table, layout.part, _axes(*layout.part)

    def values_at(place: tuple[slice, slice]) -> Any:
        return jax.tree.map(
            lambda table: _filled(table[place], layout.part).reshape(axes + table.shape[2:]), tables
        )

    places, parts = [], []
    for left in range(0, columns, width):
        some = [layout.members_from(member, left) for member in members]
        for top in range(0, rows, height):
            places.append(np.s_[top : top + height, left : left + width])
            parts.append(call(*some, *values_at(places[-1])))

    def joined(*pieces: jax.Array) -> np.ndarray:
        inner = pieces[0].shape[len(axes) :]
        table = np.empty(layout.table + inner, pieces[0].dtype)
        for place, piece in zip(places, pieces, strict=True):
            used = tuple(map(slice, table[place].shape))
            table[place] = np.asarray(piece).reshape(layout.part + inner)[used]
        return table

    return jax.tree.map(joined, *parts)


def _check_broadcast(shape: tuple[Any, ...], batch_shape: tuple[Any, ...]) -> None:
    pairs = zip(shape[::-1], batch_shape[::-1], strict=False)
    if any(1 not in pair and pair[0] != pair[1] for pair in pairs):
        raise ValueError(
            f"values of shape {shape} do not broadcast against the batch shape {batch_shape}; the "
            "batch axes come last, so to evaluate every distribution at every value, add axes, as "
            "in values[:, None]"
        )


def _is_regular(member: Any) -> bool:
    """A constructor checks nothing, so its fields might only broadcast to the batch."""
    batch = member.batch_shape
    return not batch or all(np.shape(x)[: len(batch)] == batch for x in batch_leaves(member))


def _axes(*sides: int) -> tuple[int, ...]:
    return tuple(side for side in sides if side > 1)


def _spread(leaf: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(leaf)
    return array if array.shape == shape else np.broadcast_to(array, shape)


def _filled(table: np.ndarray, sides: tuple[int, ...]) -> np.ndarray:
    """Padding is NaN, which every method takes for a missing value or a failed fit."""
    if table.shape[: len(sides)] == sides:
        return table
    filler = np.nan if table.dtype.kind == "f" else 0
    filled = np.full(sides + table.shape[len(sides) :], filler, table.dtype)
    filled[tuple(map(slice, table.shape))] = table
    return filled
