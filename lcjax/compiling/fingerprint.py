"""All that a compiled program depends on, as text that is the same in every process."""

import functools
import hashlib
import os
import platform
import re
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np


def _read_parts() -> dict[str, tuple[str, set[str]]]:
    """For each folder and module at the top of lcjax, a digest and the others that it names."""
    root, sources = Path(__file__).parents[1], defaultdict(bytes)
    for path in sorted(root.rglob("*.py")):
        sources[path.relative_to(root).parts[0].removesuffix(".py")] += path.read_bytes() + b"\0"
    parts = {}
    for name, text in sources.items():
        named = {found.decode() for found in re.findall(rb"from lcjax\.(\w+)", text)}
        uses_all = re.search(rb"\n *(import lcjax|from lcjax )", text)
        parts[name] = hashlib.sha256(text).hexdigest(), set(sources) if uses_all else named
    return parts


# Read at import, so that a later edit cannot put its name on the code that this process runs.
PARTS = _read_parts()
# Settings with these in their names change no program. All others count, so new ones do too.
_IDLE_SETTINGS = re.compile("_cache_|_log_|_logging_|_traceback_|_num_cpu_devices|_transfer_")


class Foreign(Exception):
    """Code from outside lcjax takes part. No key would notice an edit to it."""


def source_key(*parts: Any) -> str:
    """A key for these functions, options and shapes. Raises `Foreign` if there can be none.

    It covers only the source that they can reach: an edit to the command leaves a fit's key alone.
    """
    spelled = repr(_spelled(parts))
    waiting, digests = {"compiling", *re.findall(r"lcjax\.(\w+)", spelled)}, {}
    while waiting:
        if (name := waiting.pop()) not in PARTS:  # there is no source to read
            raise Foreign
        digests[name], named = PARTS[name]
        waiting |= named - digests.keys()
    return repr((spelled, sorted(digests.items()), _surroundings()))


def lowered_key(text: str, *parts: Any) -> str:
    """A key for a lowered program, whatever source it came from."""
    return hashlib.sha256(repr((text, parts, _surroundings())).encode()).hexdigest()


def _surroundings() -> tuple[Any, ...]:
    settings = {k: v for k, v in sorted(jax.config.values.items()) if not _IDLE_SETTINGS.search(k)}
    versions = sys.version, np.__version__, jax.__version__, jaxlib.version.__version__
    return versions, settings, jax.local_devices()[0].id, os.environ.get("XLA_FLAGS"), processor()


@functools.cache
def processor() -> str:
    """XLA compiles for the very CPU that it finds, and a home folder may serve several."""
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as file:
            lines = iter(lambda: file.readline().strip(), "")
            wanted = ("model", "cpu family", "flags", "Features", "CPU part", "isa")
            found = [line for line in lines if line.startswith(wanted)]
    except OSError:
        found = []
    # With no list of features, the machine's name stands for them.
    return repr((platform.system(), platform.machine(), found or platform.node()))


def _spelled(part: Any) -> Any:
    if isinstance(part, tuple | list):
        return [_spelled(each) for each in part]
    if isinstance(part, jax.tree_util.PyTreeDef):
        return _spelled(part.node_data()), _spelled(part.children())
    if hasattr(part, "__dataclass_fields__") and not isinstance(part, type):
        return _spelled([type(part), *vars(part).items()])
    if callable(part):
        module, name = getattr(part, "__module__", ""), getattr(part, "__qualname__", "<")
        if module.partition(".")[0] not in ("lcjax", "builtins") or "<" in name:
            raise Foreign
        return module, name
    return repr(part)
