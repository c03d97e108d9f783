"""Pickles name the module of each class, so the paths of earlier releases still lead to them."""

import functools
import sys
from importlib import import_module
from types import ModuleType

# For each old module: its new path, and the names that a pickle or a program may ask of it.
_MOVED = {
    "distributions.affine": ("distributions.transformed", {"Affine": "Transformed"}),
    "distributions.warped": ("distributions.transformed", {"Warped": "Transformed"}),
    "joining": ("results.joining", {"concatenate"}),
    "resampling": ("results.confidence_interval", {"Interval"}),
    "result": ("results.fit_result", {"FitResult"}),
    "screening": ("results.noise_record", {"Screening"}),
    "status": ("results.status", {"FitWarning", "Status"}),
    "storage": ("files.saved_fits", {"load", "save"}),
}


def register() -> None:
    """The new modules load on first use, since they import JAX."""
    for old in _MOVED:
        module = sys.modules[f"lcjax.{old}"] = ModuleType(f"lcjax.{old}")
        vars(module)["__getattr__"] = functools.partial(_find, old)
        vars(sys.modules["lcjax"])[old] = module


def _find(old: str, name: str) -> object:
    new, names = _MOVED[old]
    if name not in names:
        raise AttributeError(f"module 'lcjax.{old}' has no attribute {name!r}")
    return getattr(import_module(f"lcjax.{new}"), names[name] if isinstance(names, dict) else name)
