"""Sums and searches over arrays of a few hundred entries, in the forms that XLA does best.

On a CPU, every kernel costs about as much to compile as a hundred fits cost to run, and shifted
copies make XLA recompute whole chains of them. A product with a constant matrix costs neither.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.distributions.arrays import running_sum
from lcjax.distributions.compiled import own_rules

# Turns of a short loop that an accelerator gets as one. It then fuses their kernels, whereas a turn
# costs it a launch for each. More would only lengthen the compile.
UNROLL = 8
# XLA fuses a sum of up to this many terms into one quick kernel.
LONGEST_FUSED = 32
# A search compares a value with this many entries at once: one vector of a CPU.
SEARCH_ROW = 16


def batch_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap`, call `function` once, with the batch as the last axis of every array.

    A loop over a short table then runs along the batch, which a CPU vectorises.
    """
    return _called_once(
        function, lambda leaf: jnp.moveaxis(leaf, 0, -1), lambda leaf, _: jnp.moveaxis(leaf, -1, 0)
    )


def batch_as_rows(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap`, call a `function` of arrays of rows once, on all the rows of the batch."""
    return _called_once(
        function,
        lambda leaf: lax.collapse(leaf, 0, 2),
        lambda leaf, given: leaf.reshape(given[:2] + leaf.shape[1:]),
    )


def _called_once(function: Callable[..., Any], pack: Any, unpack: Any) -> Callable[..., Any]:
    """`pack` moves an input's batch axis. `unpack` undoes that, given the first input's shape."""
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    @own_rules()
    def _(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        def spread(leaf: Array, has_batch: bool) -> Array:
            return leaf if has_batch else jnp.broadcast_to(leaf, (size, *leaf.shape))

        inputs = jax.tree.map(spread, list(arguments), batched)
        given = jax.tree.leaves(inputs)[0].shape
        results = wrapped(*jax.tree.map(pack, inputs))
        results = jax.tree.map(lambda leaf: unpack(leaf, given), results)
        return results, jax.tree.map(lambda _: True, results)

    return functools.wraps(function)(lambda *arguments: wrapped(*arguments))


def short_scan(step: Any, first: Any, inputs: Any, reverse: bool = False) -> Any:
    """`lax.scan` for a step of a few small operations. Reverse mode redoes them, to store less."""
    step = jax.checkpoint(step, prevent_cse=False)

    def scan(unroll: int) -> Callable[..., Any]:
        return functools.partial(lax.scan, step, reverse=reverse, unroll=unroll)

    return lax.platform_dependent(first, inputs, cpu=scan(1), default=scan(UNROLL))


def overwrite(table: Array, rows: Array, start: Array, axis: int = 0) -> Array:
    """Put `rows` into the table from `start` on. `vmap` alone would make this a slower scatter."""

    def plain(table: Array, rows: Array, start: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(
            table, rows, start, axis, allow_negative_indices=False
        )

    wrapped = jax.custom_batching.custom_vmap(plain)

    @wrapped.def_vmap
    def _(size: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
        if batched == [True, True, False]:
            return overwrite(*arguments, axis=axis + 1), True
        return jax.vmap(plain, [0 if has else None for has in batched])(*arguments), True

    return wrapped(table, rows, start)


def window_sums(x: Array, before: int, after: int) -> Array:
    """At each place, the sum from `before` places back to `after` places on. `x` must be finite."""
    x = x.astype(float) if x.dtype == bool else x
    ahead = np.subtract.outer(np.arange(len(x)), np.arange(len(x)))
    window = jnp.asarray((ahead >= -before) & (ahead <= after), x.dtype)
    return x @ window


def depths(rises: Array) -> Array:
    """How far below its mode each node of a concave path lies. Summing outwards loses no digits."""
    before = running_sum(jnp.maximum(rises, 0), reverse=True)
    return jnp.pad(before, (0, 1)) + jnp.pad(running_sum(jnp.maximum(-rises, 0)), (1, 0))


def running_min(x: Array) -> Array:
    """`cummin`, which takes five kernels, in one if `x` is short."""
    if len(x) > 2 * LONGEST_FUSED:
        return lax.cummin(x)
    return jnp.where(np.tri(len(x), dtype=bool).T, x[:, None], jnp.inf).min(axis=0)


def total(x: Array) -> Array:
    """`x.sum(axis=0)`. A plain sum drags the arithmetic before it into a slower library routine."""
    ones = np.ones((len(x), 1), x.dtype)
    return (x @ ones if x.ndim == 1 else jnp.tensordot(ones.T, x, 1))[0]


@jax.custom_jvp
def sums(*terms: Array) -> tuple[Array, ...]:
    """The sum of each along its first axis, all in one kernel."""
    return _reduced(lax.add, 0, terms)


@sums.defjvp
def _(terms: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Any, Any]:
    return sums(*terms), tuple(change.sum(axis=0) for change in changes)


@jax.custom_jvp
def minima(*terms: Array) -> tuple[Array, ...]:
    """The same for the least of each."""
    return _reduced(lax.min, np.inf, terms)


@minima.defjvp
def _(terms: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Any, Any]:
    def at_least(term: Array, change: Array) -> Array:
        return jnp.take_along_axis(change, term.argmin(axis=0, keepdims=True), 0)[0]

    return minima(*terms), tuple(
        map(at_least, *(jnp.broadcast_arrays(*x) for x in (terms, changes)))
    )


def extent(low: Array, high: Array, among: Array | bool) -> tuple[Array, Array]:
    """The least `low` and the greatest `high` `among` some entries; inf and -inf for none."""
    least, most = minima(jnp.where(among, low, jnp.inf), jnp.where(among, -high, jnp.inf))
    return least, -most


def _reduced(combine: Any, neutral: float, terms: tuple[Array, ...]) -> tuple[Array, ...]:
    dtype = jnp.result_type(*terms)
    return lax.reduce(
        tuple(term.astype(dtype) for term in jnp.broadcast_arrays(*terms)),
        (np.array(neutral, dtype),) * len(terms),
        lambda these, those: tuple(map(combine, these, those)),
        (0,),
    )


def shift(x: Array, by: int) -> Array:
    """`x` moved `by` places to the right, filled with zeros."""
    return lax.pad(x, jnp.zeros((), x.dtype), [(by, -by, 0)] + [(0, 0, 0)] * (x.ndim - 1))


def pick(table: Array, places: Array) -> Array:
    """`table[places]`, for places from 0 on; those past the end give the last entry."""
    return table.at[places].get(mode="clip", wrap_negative_indices=False)


def pick_each(tables: Sequence[Array], places: Array) -> tuple[Array, ...]:
    return tuple(pick(table, places) for table in tables)


def first_true(mask: Array) -> Array:
    """The first true place, or the length."""
    return (
        jnp.where(mask, np.arange(len(mask), dtype=np.float32), len(mask)).min().astype(jnp.int32)
    )


def first_max(x: Array) -> Array:
    """`argmax`, or 0 if there is a NaN. Entries that differ only in their last few bits are equal.

    Each place rides in its entry's last bits, so one pass finds it. A search for `x == x.max()`
    may find nothing, since XLA is free to compute `x` twice, and to round it differently.
    """
    last = (1 << (len(x) - 1).bit_length()) - 1
    key = order_key(x.astype(jnp.float32)) | last
    key = jnp.where(jnp.isnan(x), np.iinfo(np.int32).max, key - np.arange(len(x), dtype=np.int32))
    return last - (key.max() & last)


def order_key(values: Array) -> Array:
    """Integers in the order of these floats, a positive NaN last. It is its own inverse."""
    bits = lax.bitcast_convert_type(values, np.dtype(f"i{values.dtype.itemsize}"))
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def count_less(table: Array, x: Array | np.ndarray, or_equal: bool = False) -> Array:
    """How many entries of the sorted `table` are less than each `x`. A NaN is less than none.

    A long table is cut into rows, and the search finds the row first. That needs no loop.
    """
    less = jnp.less_equal if or_equal else jnp.less
    if len(table) <= LONGEST_FUSED:
        return less(table[:, None], x).sum(axis=0, dtype=jnp.int32)
    filler = np.nan if jnp.issubdtype(table.dtype, jnp.floating) else np.iinfo(table.dtype).max
    rows = jnp.pad(table, (0, -len(table) % SEARCH_ROW), constant_values=filler)
    rows = rows.reshape(-1, SEARCH_ROW)
    row = count_less(rows[:-1, -1], x, or_equal)
    return SEARCH_ROW * row + less(pick(rows, row), x[:, None]).sum(axis=1, dtype=jnp.int32)


@batch_last
def solve_positive(matrix: Array, vector: Array) -> Array:
    """Solve a small positive definite system, by Gauss-Jordan elimination.

    A batched LAPACK call waits for XLA's own threads, and so hangs when chunks occupy them all.
    """
    index = np.arange(len(vector)).reshape(-1, *(1,) * vector.ndim)

    def eliminate(k: Array, table: Array) -> Array:
        row, column = table[k] / table[k, k], table[:, k, None]
        return jnp.where(index == k, row, table - column * row)

    table = jnp.concatenate([matrix, vector[:, None]], axis=1)
    return lax.fori_loop(0, len(vector), eliminate, table)[:, -1]
