"""All that a compiled program depends on, as text that is the same in every process."""

import functools
import hashlib
import os
import platform
import re
import sys
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np

# Read at import, so that a later edit cannot put its name on the code that this process runs.
_FILES = sorted(Path(__file__).parents[1].rglob("*.py"))
SOURCE = hashlib.sha256(b"\0".join(map(Path.read_bytes, _FILES))).hexdigest()
# Settings with these in their names change no program. All others count, so new ones do too.
_IDLE_SETTINGS = re.compile("_cache_|_log_|_logging_|_traceback_|_num_cpu_devices|_transfer_")


class Foreign(Exception):
    """Code takes part whose source is not in `SOURCE`. No key would notice an edit to it."""


def source_key(*parts: Any) -> str:
    """A key for these functions, options and shapes. Raises `Foreign` if there can be none."""
    return repr((_spelled(parts), SOURCE, _surroundings()))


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
        if module.partition(".")[0] not in ("lcjax", "builtins") or "<" in name or not _FILES:
            raise Foreign
        return module, name
    return repr(part)
