"""Pick the estimator that a set of options asks for."""

from typing import Any

from lcjax.estimators.auto import fit_auto
from lcjax.estimators.fit import fit
from lcjax.estimators.mixture import fit_mixture
from lcjax.result import FitResult


def fit_with(samples: Any, *, auto: bool = False, **options: Any) -> FitResult:
    """`fit_auto` if `auto` is set, `fit_mixture` if there are `components`, and otherwise `fit`."""
    if not auto:
        return (fit_mixture if "components" in options else fit)(samples, **options)
    for name in ("components", "transform", "method", "eps"):
        if options.pop(name, None) is not None:
            raise ValueError(f"auto=True makes its own choices, so it takes no {name}")
    return fit_auto(samples, **options)
