"""A pickle names the module of each class, so the paths of earlier releases must lead to them."""

import functools
import pkgutil
import sys
from types import ModuleType

# For each module that is gone: the classes that a pickle may ask of it, and where they are now.
_MOVED = {
    "distributions.affine": {"Affine": "distributions.transformed:Transformed"},
    "distributions.warped": {"Warped": "distributions.transformed:Transformed"},
    "resampling": {"Interval": "results.confidence_interval:Interval"},
    "result": {"FitResult": "results.fit_result:FitResult"},
    "screening": {"Screening": "results.noise_record:Screening"},
    "status": {"Status": "results.status:Status"},
}


def register() -> None:
    """The classes load on first use, since they import JAX."""
    for old in _MOVED:
        module = sys.modules[f"lcjax.{old}"] = ModuleType(f"lcjax.{old}")
        vars(module)["__getattr__"] = functools.partial(_find, old)


def _find(old: str, name: str) -> object:
    if name not in _MOVED[old]:
        raise AttributeError(f"module 'lcjax.{old}' has no attribute {name!r}")
    return pkgutil.resolve_name(f"lcjax.{_MOVED[old][name]}")
