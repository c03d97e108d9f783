"""`jax.jit`, but on a CPU each program is kept for later processes.

JAX's own cache is looked up by the lowered program, so it would still cost seconds of tracing.
"""

import contextlib
import functools
import os
import pickle
import secrets
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend.backend import register_backend_cache

from lcjax.compiling import store
from lcjax.compiling.efforts import Effort, compiler_options
from lcjax.compiling.fingerprint import Foreign, fingerprint
from lcjax.compiling.settings import Settings

# Programs held in memory, as many as `jit` holds.
_MOST_HELD = 2048
# XLA does not hold Python's lock, so programs compile side by side, and while the next is traced.
_COMPILERS = ThreadPoolExecutor(4, "lcjax-compile")


class Prepared(NamedTuple):
    outputs: Any  # their shapes
    executable: Future[Any]  # of the flattened arguments
    was_stored: bool


class Program:
    """A function whose arguments at the positions `static` are not traced.

    `wrap` is applied to it once those are bound. With no `effort`, that follows the outputs' size.
    """

    def __init__(
        self, function: Callable[..., Any], static: tuple[int, ...], wrap: Callable[..., Any]
    ) -> None:
        self.function, self.static, self.wrap = function, static, wrap

        @functools.wraps(function)
        def traced(*arguments: Any) -> Any:
            fixed, dynamic = self.split(arguments)
            return self.bound(fixed)(*dynamic)

        self.jitted = jax.jit(traced, static_argnums=static)

    def __call__(self, *arguments: Any, effort: Effort | None = None) -> Any:
        fixed, dynamic = self.split(arguments)
        leaves, structure = jax.tree.flatten(dynamic)
        if not runs_on_default_cpu(leaves):
            return self.jitted(*arguments)
        return self._prepared(fixed, leaves, structure, effort).executable.result()(*leaves)

    def prepare(self, *arguments: Any, effort: Effort | None = None) -> Prepared:
        """Start to load or compile the program, for arguments that may be mere shapes."""
        fixed, dynamic = self.split(arguments)
        leaves, structure = jax.tree.flatten(dynamic)
        return self._prepared(fixed, leaves, structure, effort)

    def split(self, arguments: tuple[Any, ...]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        dynamic = tuple(a for i, a in enumerate(arguments) if i not in self.static)
        return tuple(arguments[i] for i in self.static), dynamic

    def bound(self, fixed: tuple[Any, ...]) -> Callable[..., Any]:
        def call(*dynamic: Any) -> Any:
            arguments = list(dynamic)
            for position, value in zip(self.static, fixed, strict=True):
                arguments.insert(position, value)
            return self.function(*arguments)

        return functools.partial(self.wrap, call)

    def _prepared(self, fixed: Any, leaves: Any, structure: Any, effort: Effort | None) -> Prepared:
        types = tuple(map(_type_of, leaves))
        return _prepare(self, fixed, structure, types, effort, Settings.current())


def _type_of(leaf: Any) -> tuple[tuple[int, ...], Any, bool]:
    if type(leaf) is np.ndarray:  # for which `jax.typeof` is slow
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    found = leaf.aval if isinstance(leaf, jax.Array) else jax.typeof(leaf)
    return found.shape, found.dtype, found.weak_type


def runs_on_default_cpu(leaves: list[Any]) -> bool:
    """Only such calls are stored. Traces, meshes and other devices are left to `jit`."""
    for leaf in leaves:
        if isinstance(leaf, Tracer) or (isinstance(leaf, jax.Array) and leaf.committed):
            return False
    unplaced = jax.default_device.value is None and jax.sharding.get_abstract_mesh().empty
    return unplaced and jax.default_backend() == "cpu" and not jax.debug_nans.value


@functools.lru_cache(_MOST_HELD)
def _prepare(
    program: Program,
    fixed: Any,
    structure: Any,
    types: Any,
    effort: Effort | None,
    settings: Settings,
) -> Prepared:
    try:
        key = fingerprint(program.function, fixed, structure, types, effort)
        home = store.folder()
    except Foreign:
        key, home = "", None
    writable = home if home is not None and os.access(home, os.W_OK) else None
    lower = functools.partial(_lower, program, fixed, structure, types, writable is not None)

    def compile_and_store(lowered: Any) -> Any:
        with settings.applied():
            executable = lowered.compile(compiler_options(effort, lowered.out_info))
        if writable is not None:
            with contextlib.suppress(Exception):  # some programs cannot be serialised
                entry = jax.tree.flatten(_shapes(lowered)), serialize(executable)
                store.write(writable, key, pickle.dumps(entry))
        return executable

    def load(serialized: Any) -> Any:
        try:
            return deserialize_and_load(*serialized, execution_devices=jax.local_devices()[:1])
        except Exception:
            with settings.applied():
                return compile_and_store(lower())

    if home is not None and (content := store.read(home, key)):
        (shapes, tree), serialized = pickle.loads(content)
        return Prepared(tree.unflatten(shapes), _COMPILERS.submit(load, serialized), True)
    lowered = lower()
    return Prepared(_shapes(lowered), _COMPILERS.submit(compile_and_store, lowered), False)


def _lower(program: Program, fixed: Any, structure: Any, types: Any, to_store: bool) -> Any:
    def flat(*leaves: Any) -> Any:
        return program.bound(fixed)(*structure.unflatten(leaves))

    # A program from JAX's own cache loses its code when it is stored. A fresh name misses that.
    flat.__name__ = program.function.__name__ + to_store * f"_{secrets.token_hex(4)}"
    shapes = (jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types)
    return jax.jit(flat).lower(*shapes)


def _shapes(lowered: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), lowered.out_info)


register_backend_cache(_prepare, "lcjax's programs")  # so that `jax.clear_caches` frees them
