"""The `lcjax` command. Only its subcommands import JAX, Polars and Matplotlib."""

import contextlib
import importlib.util
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from lcjax.tables.messages import InputError, say

_EXTRA_MODULES = ("matplotlib", "openpyxl", "polars", "rich", "typer")

# The exit code after an error.
_FAILED = 1
# The exit code after Ctrl-C: 128 + SIGINT, as in a shell.
_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    if missing := [name for name in _EXTRA_MODULES if importlib.util.find_spec(name) is None]:
        say("error", f"the command needs {', '.join(missing)}: pip install 'lcjax[cli]'")
        return _FAILED
    if arguments is None:
        sys.unraisablehook = _heed_interrupt
    from lcjax.cli.app import app

    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say("warning", str(message))
            app(arguments, prog_name="lcjax")
    except SystemExit as stop:
        if stop.code == _INTERRUPTED and arguments is None:
            _exit_at_once()
        return int(stop.code or 0)
    except Exception as error:
        if os.environ.get("LCJAX_DEBUG"):
            raise
        say("error", _explain(error))
        return _FAILED
    return 0


def _heed_interrupt(ignored: Any) -> None:
    """Python ignores a Ctrl-C that arrives during JAX's callback for the garbage collector."""
    if ignored.exc_type is KeyboardInterrupt:
        _exit_at_once()
    sys.__unraisablehook__(ignored)


def _exit_at_once() -> None:
    """Python's own exit would wait for the compiles that are under way."""
    for stream in sys.stdout, sys.stderr:
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    os._exit(_INTERRUPTED)


def _explain(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else str(error)
    if isinstance(error, MemoryError):
        return "out of memory; split the table into parts"
    return f"unexpected {type(error).__name__}: {error} (LCJAX_DEBUG=1 shows the traceback)"
