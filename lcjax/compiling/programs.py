"""Like `jax.jit`, but on a CPU each compiled program is stored on disk for later processes.

A program is looked up by its source, which saves seconds of tracing. Once the source has changed,
it is traced and looked up by its lowered form, so only what really differs is compiled.
"""

import contextlib
import copyreg
import functools
import inspect
import os
import pickle
import secrets
import threading
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

import cachetools
import jax
import numpy as np
from jax.core import Tracer
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend.backend import register_backend_cache

from lcjax.compiling import store
from lcjax.compiling.efforts import Effort, compiler_options
from lcjax.compiling.fingerprint import Foreign, lowered_key, source_key
from lcjax.compiling.threads import Pool, jax_settings, result_of

# The most programs in memory. One that is dropped comes back from the store in under a second.
MOST_HELD = 256
# So many are always held, which is more than any one call needs.
LEAST_HELD = 32
# Each kernel takes memory maps, and Linux kills a process that runs out of them. Half of the
# programs are dropped once the process has used this share of its maps.
MAP_SHARE = 0.5
# XLA does not hold Python's lock, so programs compile side by side, and while the next is traced.
_COMPILERS = Pool(4)
_HELD = cachetools.LRUCache(MOST_HELD)
_HOLDING = threading.Condition()
_PICKLING = threading.Lock()


class Prepared(NamedTuple):
    outputs: Any  # their shapes
    structure: Any  # of the outputs
    executable: Future[Any]  # from the flattened arguments to the flattened outputs
    was_stored: bool  # whether it was found on disk


class Program:
    """Compiles `wrap(f, *traced arguments)`, where f is `function` with its `static` ones fixed.

    A `wrap` may, for one, map f over a batch. It is no part of the store's keys, so all programs
    of a function must have the same. `effort` is how hard XLA optimises; by default the size of the
    outputs decides. All arguments are passed by position.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        static: tuple[str, ...],
        wrap: Callable[..., Any],
        effort: Effort | None = None,
    ) -> None:
        self.function, self.wrap, self.effort = function, wrap, effort
        self.static = sorted(map(list(inspect.signature(function).parameters).index, static))

        @functools.wraps(function)
        def traced(*arguments: Any) -> Any:
            fixed, dynamic = self.split(arguments)
            return self.bound(fixed)(*dynamic)

        self.jitted = jax.jit(traced, static_argnums=self.static)

    def __call__(self, *arguments: Any) -> Any:
        fixed, dynamic = self.split(arguments)
        leaves, structure = jax.tree.flatten(dynamic)
        if not runs_on_default_cpu(leaves):
            return self.jitted(*arguments)
        prepared = self._prepared(fixed, leaves, structure)
        return prepared.structure.unflatten(result_of(prepared.executable)(*leaves))

    def prepare(self, *arguments: Any) -> Prepared:
        """Start to load or compile the program, for arguments that may be mere shapes."""
        fixed, dynamic = self.split(arguments)
        leaves, structure = jax.tree.flatten(dynamic)
        return self._prepared(fixed, leaves, structure)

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

    def _prepared(self, fixed: Any, leaves: Any, structure: Any) -> Prepared:
        types = tuple(map(_type_of, leaves))
        request = _Request(self, fixed, structure, types, self.effort, jax_settings())
        prepared = _prepare(request)
        if not (prepared.executable.done() and prepared.executable.exception()):
            return prepared
        with _HOLDING:  # the compiler may have run out of memory, so try again
            _HELD.pop(request, None)
        return _prepare(request)


class _Request(NamedTuple):
    program: Program
    fixed: Any
    structure: Any  # of the other arguments
    types: Any
    effort: Effort | None
    settings: Any  # JAX's, in the calling thread


def _type_of(leaf: Any) -> tuple[tuple[int, ...], Any, bool]:
    if type(leaf) is np.ndarray:  # for which `jax.typeof` is slow
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    found = leaf.aval if isinstance(leaf, jax.Array) else jax.typeof(leaf)
    return found.shape, found.dtype, found.weak_type


def runs_on_default_cpu(leaves: list[Any]) -> bool:
    """Whether a stored program can serve the call.

    Traces, arrays committed to a device, meshes, accelerators and `debug_nans` all need `jit`.
    """
    for leaf in leaves:
        if isinstance(leaf, Tracer) or (isinstance(leaf, jax.Array) and leaf.committed):
            return False
    unplaced = jax.default_device.value is None and jax.sharding.get_abstract_mesh().empty
    return unplaced and jax.default_backend() == "cpu" and not jax.debug_nans.value


@cachetools.cached(_HELD, key=lambda request: request, condition=_HOLDING)
def _prepare(request: _Request) -> Prepared:
    """Find the program in the store, or start to compile it. The store holds two kinds of entry:

    source key -> (the outputs' shapes, their structure, lowered key)
    lowered key -> the executable

    Both keys cover JAX's current settings.
    """
    _spare_memory_maps()
    function = request.program.function
    try:
        key = source_key(function, request.fixed, request.structure, request.types, request.effort)
        folder = store.folder()
    except Foreign:  # an edit to code outside lcjax would go unnoticed, so nothing is stored
        key, folder = "", None
    writable = folder if folder is not None and os.access(folder, os.W_OK) else None
    # An executable from JAX's own cache serialises without its machine code. A random name forces
    # a miss in that cache.
    name = function.__name__
    lower = functools.cache(lambda: _lower(request, name if writable is None else _fresh(name)))

    if folder is not None and (entry := store.read(folder, key)):
        shapes, structure, executable_key = pickle.loads(entry)
    else:
        lowered, structure, lowered_name = lower()
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in lowered.out_info]
        executable_key = ""
        if folder is not None:
            text = lowered.as_text().replace(lowered_name, "")  # equal programs get equal keys
            executable_key = lowered_key(text, request.types, lowered.out_info, request.effort)
        if writable is not None:
            store.write(writable, key, pickle.dumps((shapes, structure, executable_key)))
    stored = None if folder is None else store.read(folder, executable_key)

    def load_or_compile() -> Any:
        if stored is not None:
            with contextlib.suppress(Exception):
                devices = jax.local_devices()[:1]
                return deserialize_and_load(*pickle.loads(stored), execution_devices=devices)
        executable = lower()[0].compile(compiler_options(request.effort, shapes))
        if writable is not None:
            with contextlib.suppress(Exception):  # some programs cannot be serialised
                store.write(writable, executable_key, _pickled(executable))
        return executable

    executable = _COMPILERS.submit(load_or_compile)
    return Prepared(structure.unflatten(shapes), structure, executable, stored is not None)


register_backend_cache(_prepare, "lcjax's programs")  # so that `jax.clear_caches` frees them


def _spare_memory_maps() -> None:
    with contextlib.suppress(OSError), _HOLDING:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > MAP_SHARE * limit:
            for _ in range(len(_HELD) - max(len(_HELD) // 2, LEAST_HELD)):
                _HELD.popitem()


def _pickled(executable: Any) -> bytes:
    """JAX 0.12 compares its default layout with `is`, but would unpickle a copy. The outputs of a
    stored program would then match no other array's type. So here alone, pickle uses its name."""
    with _PICKLING, contextlib.ExitStack() as stack:
        layout = type(getattr(jax.typeof(0.0), "layout", None))
        if layout.__name__ == "AutoLayoutSingleton" and layout not in copyreg.dispatch_table:
            copyreg.pickle(layout, repr)  # a reducer that returns a string names a global
            stack.callback(copyreg.dispatch_table.pop, layout)
        return pickle.dumps(serialize(executable))


def _fresh(name: str) -> str:
    return f"{name.strip('_')}_{secrets.token_hex(4)}"


def _lower(request: _Request, name: str) -> tuple[Any, Any, str]:
    """The lowered program, the structure of its outputs, and its name as that text has it."""
    structures = []

    def flat(*leaves: Any) -> list[Any]:
        outputs = request.program.bound(request.fixed)(*request.structure.unflatten(leaves))
        structures.append(jax.tree.structure(outputs))
        return jax.tree.leaves(outputs)

    flat.__name__ = name
    shapes = (jax.ShapeDtypeStruct(s, dtype, weak_type=weak) for s, dtype, weak in request.types)
    # If jit dropped unused arguments, programs that use different ones could lower to one text.
    lowered = jax.jit(flat, keep_unused=True).lower(*shapes)
    return lowered, structures[0], f"jit_{name}"
