"""Robust log-concave fits to thousands of one-dimensional datasets at once, in JAX."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from lcjax import _old_paths

if _TYPE_CHECKING:
    from lcjax import numpyro as numpyro
    from lcjax import sklearn as sklearn
    from lcjax import training as training
    from lcjax.distributions import (
        DiscreteLogConcave,
        LogConcave,
        LogConcaveMixture,
        PiecewiseLinear,
        Transformed,
        WithAtoms,
        tv_distance,
    )
    from lcjax.estimators.auto import fit_auto
    from lcjax.estimators.bootstrap import bootstrap
    from lcjax.estimators.fit import fit, fit_piecewise_linear
    from lcjax.estimators.groups import fit_groups
    from lcjax.estimators.intervals import fit_intervals
    from lcjax.estimators.log_concavity import log_concavity_test
    from lcjax.estimators.lookup import lookup
    from lcjax.estimators.mixture import fit_mixture
    from lcjax.estimators.pooled import fit_pooled
    from lcjax.estimators.standard_errors import standard_error
    from lcjax.files.saved_fits import load, save
    from lcjax.plotting import plot
    from lcjax.regression.fit import fit_table
    from lcjax.regression.model import TableModel
    from lcjax.results.fit_result import FitResult
    from lcjax.results.joining import concatenate
    from lcjax.results.status import FitWarning, Status
    from lcjax.steps.projection import project

__version__ = "0.5.0"

__all__ = [
    "DiscreteLogConcave",
    "FitResult",
    "FitWarning",
    "LogConcave",
    "LogConcaveMixture",
    "PiecewiseLinear",
    "Status",
    "TableModel",
    "Transformed",
    "WithAtoms",
    "bootstrap",
    "concatenate",
    "fit",
    "fit_auto",
    "fit_groups",
    "fit_intervals",
    "fit_mixture",
    "fit_piecewise_linear",
    "fit_pooled",
    "fit_table",
    "load",
    "log_concavity_test",
    "lookup",
    "plot",
    "project",
    "save",
    "standard_error",
    "tv_distance",
]

# Names load on first use, so that `lcjax --help` does not wait for JAX.
_HOMES = {
    "distributions": (
        "DiscreteLogConcave",
        "LogConcave",
        "LogConcaveMixture",
        "PiecewiseLinear",
        "Transformed",
        "WithAtoms",
        "tv_distance",
    ),
    "estimators.auto": ("fit_auto",),
    "estimators.bootstrap": ("bootstrap",),
    "estimators.fit": ("fit", "fit_piecewise_linear"),
    "estimators.groups": ("fit_groups",),
    "estimators.intervals": ("fit_intervals",),
    "estimators.log_concavity": ("log_concavity_test",),
    "estimators.lookup": ("lookup",),
    "estimators.mixture": ("fit_mixture",),
    "estimators.pooled": ("fit_pooled",),
    "estimators.standard_errors": ("standard_error",),
    "regression.fit": ("fit_table",),
    "regression.model": ("TableModel",),
    "results.joining": ("concatenate",),
    "plotting": ("plot",),
    "steps.projection": ("project",),
    "results.fit_result": ("FitResult",),
    "results.status": ("FitWarning", "Status"),
    "files.saved_fits": ("load", "save"),
}


_old_paths.register()


def __getattr__(name: str) -> object:
    if name in ("numpyro", "sklearn", "training"):
        return _import_module(f"lcjax.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"lcjax.{home}"), name)
    raise AttributeError(f"module 'lcjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__", "numpyro", "sklearn", "training"]
