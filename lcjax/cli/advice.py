"""What the command says about its fits: why some failed, and how far to trust the others."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from lcjax.cli.observations import Observations
from lcjax.results.doubts import doubts
from lcjax.results.fit_result import FitResult
from lcjax.results.status import Status
from lcjax.steps.pooling import FEWEST_GROUPS
from lcjax.tables.messages import counted, listed, say

# The library's advice names arguments, where the command has flags and is always in float64.
_FLAGS = {
    "discrete=True": "--discrete",
    "`support`": "--support",
    "transform='log'": "--transform log",
    "fit_auto": "--auto",
    "auto=True": "--auto",
    "call jax.config.update('jax_enable_x64', True), or ": "",
}
# Groups with fewer values than this gain much from pooling.
_SMALL_GROUP = 20
# A group with fewer values than this says little of its own.
_TINY_GROUP = 10


def report_failures(result: FitResult, labels: pl.DataFrame, may_choose: bool = False) -> bool:
    """Warn once for each cause of failure. Returns whether anything was fitted.

    With `may_choose`, point to --auto where the rows fix a distribution that one curve missed.
    """
    status = np.asarray(result.status)
    # An infinite `departure` says that the rows were usable, and only the fit failed.
    lost = np.isinf(
        np.zeros(len(status)) if result.departure is None else np.asarray(result.departure)
    )
    for code in np.unique(status[status != Status.OK]):
        groups, cause = np.flatnonzero(status == code), in_flags(Status(code).message)
        if may_choose and lost[groups].any() and "--auto" not in cause:
            cause += "; the rows set aside may not be outliers: try --auto"
        which = f"{len(groups):,} of {counted(len(status), 'group')}"
        example = naming(labels, int(groups[0]), "such as ")
        say("warning", f"no fit for {which}{example}: {Status(code).name}, {cause}")
    return bool((status == Status.OK).any())


def report_doubts(result: FitResult) -> None:
    for doubt in doubts(result, "group"):
        say("note", in_flags(doubt))


def advise_on_pooling(result: FitResult, data: Observations) -> None:
    n = np.asarray(result.n)[np.asarray(result.n) > 0]
    small, enough = int(np.sum(n < _SMALL_GROUP)), len(n) >= FEWEST_GROUPS * len(data.value_names)
    is_plain = result.borrowed is None and data.high is None and data.weights is None
    if is_plain and enough and 2 * small > len(n):
        groups = f"{small:,} of {counted(len(n), 'group')} have under {_SMALL_GROUP} values"
        say("note", f"{groups}; if all measure one kind of thing, --pool predicts better")


def advise_on_keys(data: Observations) -> None:
    """Point to `model` where `fit` has cut the table into tiny cells."""
    if len(data.by_names) <= 1 or data.high is not None:
        return
    sizes = map(len, data.values) if data.weights is None else map(np.sum, data.weights)
    tiny, groups = sum(size < _TINY_GROUP for size in sizes), len(data.values)
    if 2 * tiny > groups:
        say(
            "note",
            f"the --by columns together leave {tiny:,} of {counted(groups, 'group')} with under "
            f"{_TINY_GROUP} values; 'lcjax model' learns each column's effect from all the rows",
        )


def note_extrapolation(
    result: FitResult,
    labels: pl.DataFrame,
    summary: Mapping[str, np.ndarray],
    places: Sequence[str],
) -> None:
    """Say why figures of a fit are empty. `places` are the columns of quantiles."""
    share, fitted = summary["extrapolated"], summary["status"] == Status.OK.name
    empty = {name: np.isnan(summary[name]) & fitted for name in ("mean", "sd", *places)}
    if not (groups := np.flatnonzero(np.any(list(empty.values()), axis=0))).size:
        return
    worst = int(groups[share[groups].argmax()])
    *others, last = (name for name, these in empty.items() if these[worst])
    figures = f"{', '.join(others)} and {last} are" if others else f"{last} is"
    sides = zip(("below", "above"), np.asarray(result.shown_range)[worst], strict=True)
    where = " or ".join(f"{side} {end:.6g}" for side, end in sides if np.isfinite(end))
    which = f"{len(groups):,} of {counted(len(share), 'group')}"
    lead = f"{which} lack figures; in {listed(labels.row(worst))}, " if labels.width else ""
    say("note", f"{lead}{figures} left empty, since no row shows how the mass {where} lies")


def naming(labels: pl.DataFrame, row: int, lead: str = "") -> str:
    return f" ({lead}{listed(labels.row(row))})" if labels.width else ""


def in_flags(advice: str) -> str:
    for argument, flag in _FLAGS.items():
        advice = advice.replace(argument, flag)
    return advice
