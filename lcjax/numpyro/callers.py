"""What NumPyro assumes of a support, and offers no hook to correct. Its call stack says who asks.

tests/test_numpyro.py checks both cases against NumPyro's own Laplace distribution.
"""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from numpyro import distributions as npd
from numpyro.infer.autoguide import AutoGuide


def mixed_with(component: npd.Distribution) -> list[Any]:
    """All the components, if a `MixtureGeneral` is taking this one's support for its own,
    or is checking that all its components have supports of one class."""
    for function, names in _numpyro_calls():
        if function == "__init__" and isinstance(names.get("self"), npd.MixtureGeneral):
            return list(names["component_distributions"])
        if function == "support" and isinstance(mixture := names.get("self"), npd.MixtureGeneral):
            parts = list(mixture.component_distributions)
            return parts if parts[0] is component else [component]
    return [component]


def support_seen_by_guide() -> Any:
    """The support that an autoguide was trained with, if it is now mapping its draws onto one.

    It trains with the map from the model's first run, but reports through that of a later run.
    Those differ when a prior depends on another latent, since ours starts in the bulk.
    """
    site = None
    for function, names in _numpyro_calls():
        if function == "substitute_fn" and site is None:
            site = names.get("site")
        if site is not None and isinstance(guide := names.get("self"), AutoGuide):
            first = (guide.prototype_trace or {}).get(site["name"])
            return first and first["fn"].support
    return None


def _numpyro_calls() -> Iterator[tuple[str, Mapping[str, Any]]]:
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_globals.get("__name__", "").startswith("numpyro."):
            yield frame.f_code.co_name, frame.f_locals
