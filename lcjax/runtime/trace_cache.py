"""Keep traced programs beside JAX's compilation cache.

That cache is looked up by the lowered program, so a new process would still spend seconds in
tracing and lowering before it found the compiled code.
"""

import contextlib
import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
from jax import export

from lcjax import distributions
from lcjax.distributions.transform import Transform
from lcjax.result import FitResult
from lcjax.runtime.atomic import write_atomically
from lcjax.screening import Screening

FOLDER = "lcjax-traces"
_DIGEST_SIZE = hashlib.sha256().digest_size
# Read at import, so that a later edit cannot put its name on the code that this process runs.
_SOURCE_DIGESTS = [
    hashlib.sha256(path.read_bytes()).hexdigest()
    for path in sorted(Path(__file__).parents[1].rglob("*.py"))
]

for _node in (
    FitResult,
    Screening,
    distributions.LogConcave,
    distributions.DiscreteLogConcave,
    distributions.LogConcaveMixture,
    distributions.PiecewiseLinear,
    distributions.Transformed,
    distributions.WithAtoms,
    Transform,
):
    export.register_pytree_node_serialization(
        _node,
        serialized_name=f"lcjax.{_node.__name__}",
        serialize_auxdata=lambda static: json.dumps(static).encode(),
        deserialize_auxdata=lambda text: tuple(json.loads(bytes(text))),
    )


def call_stored(function: Callable[[Any], Any], argument: Any, name: str) -> Any:
    """`function(argument)` on a CPU, from its stored trace if JAX has a cache in a local folder.

    `name`, JAX's settings and lcjax's source must together settle what the function does.
    """
    settings = jax.config.values
    cache = str(settings["jax_compilation_cache_dir"] or "")
    usable = settings["jax_enable_compilation_cache"] and cache and "://" not in cache
    if not (usable and _SOURCE_DIGESTS):
        return function(argument)

    leaves, structure = jax.tree.flatten(argument)
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    versions = _SOURCE_DIGESTS, jax.__version__, jaxlib.version.__version__
    key = repr((name, shapes, settings, versions))
    path = Path(cache, FOLDER, hashlib.sha256(key.encode()).hexdigest())
    trace = _read(path)
    if trace is None:
        flat = jax.jit(lambda *leaves: function(structure.unflatten(leaves)))
        trace = export.export(flat, platforms=["cpu"])(*shapes).serialize()
        _write(path, trace)
    return export.deserialize(trace).call(*leaves)


def _read(path: Path) -> bytearray | None:
    """The trace, or None if it is missing or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    digest, trace = content[:_DIGEST_SIZE], content[_DIGEST_SIZE:]
    return bytearray(trace) if hashlib.sha256(trace).digest() == digest else None


def _write(path: Path, trace: bytearray) -> None:
    with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
        path.parent.mkdir(parents=True, exist_ok=True)
        with write_atomically(path) as file:
            file.write(hashlib.sha256(trace).digest() + trace)
