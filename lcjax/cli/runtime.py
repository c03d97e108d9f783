"""The JAX settings that the command runs under."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache


@contextlib.contextmanager
def jax_settings() -> Iterator[None]:
    """Turn on float64 and the compile cache, and put both back afterwards.

    Float64 keeps large offsets such as Unix times exact.
    """
    settings: dict[str, Any] = {"jax_enable_x64": True}
    if directory := _cache_directory():
        settings["jax_compilation_cache_dir"] = directory
        # A run is many short compiles, which JAX would not keep by default.
        settings["jax_persistent_cache_min_compile_time_secs"] = 0.0
    before = {name: jax.config.values[name] for name in settings}
    _apply(settings)
    try:
        yield
    finally:
        _apply(before)


def _apply(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _cache_directory() -> str | None:
    """JAX's own folder, else one in the user's cache; `None` if there is none to make."""
    stated = jax.config.values["jax_compilation_cache_dir"]
    if not jax.config.values["jax_enable_compilation_cache"] or "://" in str(stated):
        return None
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        directory = Path(stated or home / "lcjax")
        # The cache holds code that will be run, so it is private.
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return str(directory) if os.access(directory, os.W_OK) else None
