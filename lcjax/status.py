"""Why a dataset could not be fitted, and what to do about it."""

import enum
import inspect
import warnings
from typing import Any

import jax.core
import numpy as np


class Status(enum.IntEnum):
    """The outcome for one dataset. Unless it is `OK`, that dataset's distribution is NaN."""

    OK = 0
    NO_DATA = 1
    POINT_MASS = 2
    BAD_WEIGHTS = 3
    NOT_INTEGER = 4
    OUTSIDE_SUPPORT = 5
    NEEDS_X64 = 6
    OUT_OF_RANGE = 7

    @property
    def message(self) -> str:
        """The cause and the remedy, in a sentence."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "the fit succeeded",
    Status.NO_DATA: "there is no finite value with a positive weight",
    Status.POINT_MASS: (
        "one value holds all or most of the weight, and a point has no density; "
        "use fit_auto, drop that value, or pass discrete=True for integers"
    ),
    Status.BAD_WEIGHTS: "a weight is negative, NaN or infinite",
    Status.NOT_INTEGER: "discrete=True needs integers, but a value is a fraction",
    Status.OUTSIDE_SUPPORT: (
        "most of the weight is infinite, lies outside `support`, or is not positive under "
        "transform='log'"
    ),
    Status.NEEDS_X64: (
        "float32 cannot hold this fit: the values are too large, or too close together for their "
        "size; call jax.config.update('jax_enable_x64', True), or shift and rescale the data"
    ),
    Status.OUT_OF_RANGE: (
        "float64 cannot hold this fit: the values are too large, or too close together for their "
        "size; shift and rescale the data"
    ),
}


class FitWarning(UserWarning):
    """Some datasets of a batch could not be fitted; `result.status` says which."""


def report_failures(status: Any) -> None:
    """Raise for a lone dataset that failed, and warn once for a batch. Traced codes are silent."""
    if isinstance(status, jax.core.Tracer):
        return
    shards = [shard.data for shard in status.addressable_shards if shard.replica_id == 0]
    codes = np.concatenate([np.empty(0, int), *(np.asarray(shard).ravel() for shard in shards)])
    failures = np.unique(codes[codes != Status.OK], return_counts=True)
    causes = [(Status(code), count) for code, count in zip(*failures, strict=True)]
    if causes and status.ndim == 0:
        raise ValueError(f"cannot fit the dataset: {causes[0][0].message} ({causes[0][0].name})")
    if causes:
        details = "; ".join(f"{count} {code.name} ({code.message})" for code, count in causes)
        message = f"{failures[1].sum()} of {len(codes)} datasets could not be fitted: {details}"
        warnings.warn(message, FitWarning, stacklevel=_first_outside_frame())


def _first_outside_frame() -> int:
    """The `stacklevel` at which the caller's warning points to the user's own line."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith("lcjax."):
        frame, level = frame.f_back, level + 1
    return level
