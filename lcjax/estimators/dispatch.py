"""Pick the estimator that a set of options asks for."""

from typing import Any

from lcjax.estimators.auto import fit_auto
from lcjax.estimators.fit import fit
from lcjax.estimators.intervals import fit_intervals
from lcjax.estimators.mixture import fit_mixture
from lcjax.estimators.pooled import fit_pooled
from lcjax.results.fit_result import FitResult


def fit_with(
    samples: Any,
    *,
    auto: bool = False,
    pool: bool = False,
    high: Any = None,
    truncation: Any = None,
    **options: Any,
) -> FitResult:
    """`fit_intervals` given `high` or `truncation`, `fit_pooled` if `pool` is set, `fit_auto` if
    `auto` is, `fit_mixture` if there are `components`, and otherwise `fit`."""
    chosen = "pool" if pool else "auto" if auto else None
    if high is not None or truncation is not None:
        defaults = {"discrete": False, "method": "robust", "eps": None, "components": None}
        asked = [name for name, usual in defaults.items() if options.pop(name, usual) != usual]
        if asked or pool:
            raise ValueError(f"a fit to intervals takes no {(asked or ['pool'])[0]}")
        high = samples if high is None else high
        return fit_intervals(samples, high, truncation=truncation, auto=auto, **options)
    if not chosen:
        return (fit_mixture if "components" in options else fit)(samples, **options)
    for name in ("components", "transform", "method", "eps"):
        if options.pop(name, None) is not None:
            raise ValueError(f"{chosen}=True makes its own choices, so it takes no {name}")
    return (fit_pooled if pool else fit_auto)(samples, **options)
