"""`jax.jit` for the library's entry points, however the caller has set JAX up."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from lcjax.compiling.efforts import Effort
from lcjax.compiling.programs import Program, runs_on_default_cpu
from lcjax.distributions.precision import KeepsDoubles, narrowed, would_narrow
from lcjax.distributions.reading import is_traced, read_index
from lcjax.distributions.sharing import batch_leaves, map_batch

Function = TypeVar("Function", bound=Callable[..., Any])
Tree = TypeVar("Tree")


@contextlib.contextmanager
def own_rules() -> Iterator[None]:
    """JAX's default promotion, and `jit`: stricter settings are for checking the caller's code.

    Products get full precision. A GPU's default, TF32, keeps three digits.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
        jax.default_matmul_precision("highest"),
    ):
        yield


def compiled(
    *static: str, batch_last: bool = False, effort: Effort | None = None
) -> Callable[[Function], Function]:
    """Compile under `own_rules`. The arguments named `static` are not traced.

    On a mesh with explicit axes, each output is sharded as the inputs' batch is. The batch axes
    come first in it, unless `batch_last` is set.
    """

    def decorate(function: Function) -> Function:
        program = Program(function, static, lambda *call: _in_auto_axes(batch_last, *call), effort)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            with own_rules():
                given = (narrowed(a) if isinstance(a, KeepsDoubles) else a for a in arguments)
                return program(*given)

        return cast(Function, call)

    return decorate


def pick_from_batch(tree: Tree, shape: tuple[int, ...], index: Any) -> Tree:
    """Index the first axes of every leaf, which have this `shape`, as NumPy would."""
    index, size, leaves = read_index(index), math.prod(shape), batch_leaves(tree)
    # JAX would clamp an index that is out of range, so NumPy reads all that it can.
    if type(index) is int and len(shape) == 1 and -size <= index < size:
        rows = np.asarray(index % size)
    else:
        rows = (jnp if is_traced(index) else np).arange(size).reshape(shape)[index]
    if not (is_traced(rows) or any(isinstance(leaf, jax.Array) for leaf in leaves)):
        return rows_of(tree, rows, len(shape))
    with jax.enable_x64(True) if would_narrow(leaves) else contextlib.nullcontext():
        if is_on_host([rows, *leaves]):  # then no shape of batch or index needs a program
            picked = rows_of(list(map(np.asarray, leaves)), rows, len(shape))
            if rows.ndim or not runs_on_default_cpu(leaves):
                picked = placed_like(leaves, picked)
            else:
                with jax.transfer_guard("allow"):
                    picked = _handed_over(list(map(np.asarray, picked)))
        else:
            picked = _compiled_rows_of(leaves, jax.device_put(rows.astype(np.int32)), len(shape))
    in_order = iter(picked)
    return map_batch(lambda _: next(in_order), tree)


def is_on_host(leaves: Sequence[Any]) -> bool:
    """Whether NumPy can read these at no cost, and JAX would compute with them on one CPU."""
    for leaf in leaves:
        if isinstance(leaf, Tracer):
            return False
        if isinstance(leaf, jax.Array) and leaf.committed:
            is_cpu = all(device.platform == "cpu" for device in leaf.devices())
            if not is_cpu or len(leaf.devices()) > 1 or isinstance(leaf.sharding, NamedSharding):
                return False
    is_plain = jax.sharding.get_abstract_mesh().empty and not jax.debug_nans.value
    return is_plain and jax.default_backend() == "cpu"


def placed_like(leaves: Sequence[Any], tree: Tree) -> Tree:
    """The tree as JAX arrays, committed to the device that any of these `leaves` is."""
    committed = (leaf.device for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed)
    with jax.ensure_compile_time_eval():
        return jax.device_put(tree, next(committed, None))


def is_all_here(tree: Any) -> bool:
    """Whether this process can read every leaf whole."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "is_fully_addressable"))
    return all(leaf.is_fully_addressable or leaf.is_fully_replicated for leaf in arrays)


def on_host(tree: Tree, caller: str) -> Tree:
    """The tree with NumPy leaves."""
    if not is_all_here(tree):
        raise ValueError(
            f"{caller} needs all the fits, but other processes hold some; in every process, "
            "first call jax.experimental.multihost_utils.process_allgather(result, tiled=True)"
        )
    return jax.device_get(tree)


def over_batch(function: Callable[..., Any], shape: tuple[int, ...]) -> Callable[..., Any]:
    for _ in shape:
        function = jax.vmap(function)
    return function


def rows_of(tree: Tree, rows: Any, rank: int) -> Tree:
    """These `rows` of the flattened batch, which is the first `rank` axes of every leaf."""

    def picked(leaf: Any) -> Any:
        return leaf.reshape(math.prod(leaf.shape[:rank]), *leaf.shape[rank:])[rows]

    return map_batch(picked, tree)


_compiled_rows_of = compiled("rank")(rows_of)


@compiled()
def _handed_over(leaves: list[Any]) -> list[Any]:
    """A call takes many small arrays several times faster than `jax.device_put` does."""
    return leaves


def _in_auto_axes(batch_last: bool, function: Callable[..., Any], *arguments: Any) -> Any:
    """Let the compiler place the work: explicit axes would need a rule for every gather."""
    traced = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in traced)
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)
    auto = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))

    def released(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            return leaf
        return jax.sharding.reshard(leaf, NamedSharding(auto, PartitionSpec()))

    with jax.sharding.use_abstract_mesh(auto):
        outputs = function(*jax.tree.map(released, arguments))
    batch = _batch_layout(arguments)

    def placed(leaf: jax.Array) -> jax.Array:
        lead = max(leaf.ndim - len(batch), 0) * batch_last
        pairs = zip(leaf.shape[lead:], batch, strict=False)
        spec = [None] * lead + [axes if size == length else None for size, (length, axes) in pairs]
        return jax.sharding.reshard(leaf, NamedSharding(mesh, PartitionSpec(*spec)))

    with jax.sharding.use_abstract_mesh(mesh):
        return jax.tree.map(placed, outputs)


def _batch_layout(arguments: Sequence[Any]) -> list[tuple[int, Any]]:
    """The length and the mesh axes of each axis, when the arguments' batches are broadcast."""
    layout: list[tuple[int, Any]] = []  # from the last axis back
    for argument in arguments:
        leaf = next(iter(jax.tree.leaves(argument)), None)
        if not isinstance(leaf, jax.Array):
            continue
        rank = len(getattr(argument, "batch_shape", leaf.shape))
        own = list(zip(leaf.shape, jax.typeof(leaf).sharding.spec, strict=False))[:rank]
        layout += [(1, None)] * (rank - len(layout))
        for i, (length, axes) in enumerate(reversed(own)):
            is_free = not any(_names(axes) & _names(taken) for _, taken in layout)
            layout[i] = max(layout[i][0], length), layout[i][1] or (axes if is_free else None)
    return layout[::-1]


def _names(axes: Any) -> set[Any]:
    return set(axes) if isinstance(axes, tuple) else {axes} - {None}
