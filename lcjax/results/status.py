"""Why a dataset could not be fitted, and what to do about it."""

import contextlib
import enum
import inspect
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import jax
import jax.core
import numpy as np


class Status(enum.IntEnum):
    """The outcome for one dataset. Unless it is `OK`, that dataset's distribution is NaN.

    Each status has a `message`. The guide to fitting lists them all.
    """

    OK = 0
    NO_DATA = 1
    POINT_MASS = 2
    BAD_WEIGHTS = 3
    NOT_INTEGER = 4
    OUTSIDE_SUPPORT = 5
    NEEDS_X64 = 6
    OUT_OF_RANGE = 7
    REVERSED_INTERVAL = 8
    UNDETERMINED = 9
    NOT_FINITE = 10
    NOT_CONVERGED = 11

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
    Status.REVERSED_INTERVAL: "an interval or a window has its low end above its high end",
    Status.UNDETERMINED: (
        "the intervals fix no distribution: all but the outliers share a point, as when all are "
        "censored on one side, or censored rows lie too far from the rest for one curve"
    ),
    Status.NOT_FINITE: (
        "the arithmetic overflowed on this data; call jax.config.update('jax_enable_x64', True), "
        "or pass a `support` that bounds it"
    ),
    Status.NOT_CONVERGED: (
        "the search for the likeliest curve stopped short of it; call "
        "jax.config.update('jax_enable_x64', True), or pass a `support` that bounds the data"
    ),
}


class FitWarning(UserWarning):
    """Some datasets of a batch could not be fitted; `result.status` says which."""


def held_here(field: Any) -> np.ndarray:
    """An array on the host; or, if other processes hold some of it, this one's part, flattened."""
    if getattr(field, "is_fully_addressable", True) or field.is_fully_replicated:
        return np.asarray(jax.device_get(field))
    shards = {str(shard.index): shard.data for shard in field.addressable_shards}
    return np.concatenate([np.ravel(shard) for shard in jax.device_get(list(shards.values()))])


def report_failures(status: Any, hint: str = "", remedy: str = "") -> None:
    """Raise for a lone dataset that failed, and warn once for a batch. Traced codes are silent.

    A `hint` about the input opens that warning, or makes one. A `remedy` ends either message.
    """
    codes = np.zeros(0, int) if isinstance(status, jax.core.Tracer) else held_here(status).ravel()
    if not (hint or codes.any()):
        return
    failures = np.unique(codes[codes != Status.OK], return_counts=True)
    causes = [(Status(code), count) for code, count in zip(*failures, strict=True)]
    if causes and status.ndim == 0:
        cause = f"cannot fit the dataset: {causes[0][0].message} ({causes[0][0].name})"
        raise ValueError(f"{cause}; {remedy}" if remedy else cause)
    notes = [hint] if hint else []
    if causes:
        details = "; ".join(f"{count} {code.name} ({code.message})" for code, count in causes)
        notes.append(f"{failures[1].sum()} of {len(codes)} datasets could not be fitted: {details}")
        notes[-1] += f"; {remedy}" * bool(remedy)
    if notes:
        warn(". ".join(notes))


_IS_QUIET = ContextVar("is_quiet", default=False)


@contextlib.contextmanager
def without_fit_warnings() -> Iterator[None]:
    """For a caller that reads the statuses itself. `catch_warnings` would affect every thread."""
    token = _IS_QUIET.set(True)
    try:
        yield
    finally:
        _IS_QUIET.reset(token)


def warn(message: str) -> None:
    if not _IS_QUIET.get():
        warnings.warn(message, FitWarning, stacklevel=_first_outside_frame())


def _first_outside_frame() -> int:
    """The `stacklevel` at which the caller's warning points to the user's own line."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith(("lcjax.", "contextlib")):
        frame, level = frame.f_back, level + 1
    return level
