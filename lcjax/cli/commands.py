"""What each subcommand does."""

import contextlib
import dataclasses
import math
import os
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl

import lcjax
from lcjax import storage
from lcjax.cli import limits, reports, rowwise
from lcjax.cli.messages import InputError, counted, listed, quoted, say
from lcjax.cli.observations import (
    Observations,
    as_labels,
    find_value_column,
    match_labels,
    read_observations,
)
from lcjax.cli.options import Censoring, Extras, ReadOptions
from lcjax.cli.pictures import Picture
from lcjax.cli.tables import ROW, NumberColumn, as_series, as_text, open_table
from lcjax.result import FitResult, count_much_aside, tails_of
from lcjax.runtime.keys import split_by_key
from lcjax.status import FitWarning, Status
from lcjax.steps.pooling import FEWEST_GROUPS

# The library's advice names arguments, where the command has flags.
_FLAGS = {
    "discrete=True": "--discrete",
    "`support`": "--support",
    "transform='log'": "--transform log",
    "fit_auto": "--auto",
}
# The heading of the label that tells several --value columns from each other.
_COLUMN = "column"
# Groups with fewer values than this gain much from pooling.
_SMALL_GROUP = 20


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    """So that large offsets, such as Unix times, stay exact."""
    with jax.enable_x64(True):
        yield


@_in_float64()
def fit(
    file: str,
    value: Sequence[str],
    by: Sequence[str],
    weight: str | None,
    censoring: Censoring,
    reading: ReadOptions,
    model: Mapping[str, Any],
    extras: Extras,
    out: Path | None,
    picture: Picture | None,
) -> None:
    """Fit each group, save what was asked for, and print the summary."""
    _check_outputs(file, out, picture.path if picture else None)
    others = filter(None, [censoring.high, censoring.flag, weight])
    reading = dataclasses.replace(reading, wanted=[*value, *others, *by])
    with open_table(file, reading) as table:
        data = read_observations(table, value, by, weight, reading, censoring)
    if data.high is not None:
        _check_model_for_intervals(model)
        if extras.test:
            raise InputError("--test needs exact values, but some are censored or intervals")
    result = _fit_groups(data, model)
    summary, several = result.summary(extras.quantiles), len(data.value_names) > 1
    fitted = _report_failures(result, data.labels)
    if count := count_much_aside(result):
        groups = f"{count:,} of {counted(len(result.status), 'group')}"
        remedy = "--auto" if data.high is None else "--transform auto"
        say("note", f"over a tenth was set aside in {groups}; if that is not junk, try {remedy}")
    _advise_on_pooling(result, data)
    name, names = (None, tuple(data.value_names)) if several else (data.value_names[0], None)
    if fitted and out is not None:
        labels = _label_array(data.labels, data.by_names + [_COLUMN] * several)
        storage.write_fits(
            out, storage.SavedFits(result, labels, name, tuple(data.by_names), names)
        )
    if fitted and picture is not None:
        columns = {"samples": data.values, "weights": data.weights, "high": data.high}
        rows = dict(zip(columns, split_by_key(data.groups, **columns)[1], strict=True))
        picture.save(result, data.labels, name or "", **rows)
    if several:
        summary[_COLUMN] = data.labels[:, -1].to_numpy().astype(str)
    if extras.test:
        summary["log_concavity_p"] = _test(data, model["discrete"])
    if extras.interval is not None:
        ends = map(np.asarray, result.prediction_interval(extras.interval))
        summary |= dict(zip(("interval_low", "interval_high"), ends, strict=True))
    reports.print_summary(data.by_names, data.labels[:, : len(by)], summary)
    if not fitted:
        raise InputError("nothing could be fitted")


@_in_float64()
def score(
    path: Path,
    file: str,
    value: Sequence[str] | None,
    by: Sequence[str] | None,
    reading: ReadOptions,
) -> None:
    """Print each row with its scores. Every cell is checked before the first row is printed."""
    fits = _open_fits(path)
    value = value or fits.value_columns or [*filter(None, [fits.value_column])]
    by, width = by or fits.by_columns, fits.labels.width - bool(fits.value_columns)
    if by is None or len(by) != width:
        columns = counted(width, "column")
        raise InputError(f"the groups in {path} are labelled by {columns}; pass --by once for each")
    with open_table(file, dataclasses.replace(reading, wanted=[*value, *by])) as table:
        by_columns = [table.find(name, "--by") for name in by]
        found = dict.fromkeys(find_value_column(table, v, by_columns) for v in value or [None])
        readers = [NumberColumn.of(table, column, reading) for column in found]
        for reader in readers:
            if fits.value_columns and reader.name not in fits.value_columns:
                known = listed(fits.value_columns)
                raise InputError(f"{path} has fits of {known}, but not of {quoted(reader.name)}")
        batches = table.batches(list(found))
        sides = (reader.parse_with_limits(batch)[1] for batch in batches for reader in readers)
        if count := sum(map(np.count_nonzero, sides)):
            say("warning", f"no score for {counted(count, 'cell')} with a limit, such as <0.006")
        prefixes = [f"{reader.name}_" for reader in readers] if len(readers) > 1 else [""]
        reports.print_header(table.header, [p + name for p in prefixes for name in rowwise.SCORES])
        matcher, tails, screening = _Matcher(fits), tails_of(fits.result), fits.result.screening
        for batch in table.batches():
            cells: list[Any] = [*map(as_text, batch.drop(ROW))]
            for reader in readers:
                named = [pl.repeat(reader.name, batch.height, eager=True)] * bool(
                    fits.value_columns
                )
                groups = matcher.groups(batch, [batch[str(c)] for c in by_columns] + named)
                values, side = reader.parse_with_limits(batch)
                values = np.where(side == 0, values, np.nan)
                cells += [*rowwise.score_rows(tails, screening, groups, values)]
            reports.print_rows(cells)
    matcher.report()


@_in_float64()
def sample(path: Path, count: int, seed: int) -> None:
    """Print `count` draws from each group that has a fit."""
    fits = _open_fits(path)
    if not _report_failures(fits.result, fits.labels):
        raise InputError(f"{path} holds no fit to draw from")
    groups = np.flatnonzero(np.asarray(fits.result.status) == Status.OK)
    limits.check(len(groups) * count, limits.MAX_ROWS, "rows to draw", "lower -n")
    names = [f"group_{i + 1}" for i in range(fits.labels.width)]
    if fits.value_columns:
        reports.print_header(fits.by_columns or (), [_COLUMN, "value"])
    else:
        reports.print_header(fits.by_columns or names, [fits.value_column or "value"])
    for owners, values in rowwise.draw_rows(fits.result.dist, groups, count, seed):
        values = values.astype(np.int64) if fits.result.dist.discrete else values
        reports.print_rows([*(column.gather(owners) for column in fits.labels), values])


@_in_float64()
def plot(path: Path, picture: Picture) -> None:
    """Plot saved fits over their pilots."""
    _check_outputs(path, picture.path)
    fits = _open_fits(path)
    picture.save(fits.result, fits.labels, fits.value_column or "")


class _Fits(NamedTuple):
    """Saved fits as a flat batch, with their labels as text."""

    result: FitResult
    labels: pl.DataFrame
    value_column: str | None
    by_columns: Sequence[str] | None
    value_columns: Sequence[str] | None


def _open_fits(path: Path) -> _Fits:
    """Open a file from the command or the library. Unlabelled datasets go by their position."""
    try:
        result, labels, value, by, values = storage.read_fits(path)
    except ValueError as error:
        raise InputError(str(error)) from error
    rank, size = len(result.batch_shape), math.prod(result.batch_shape)
    if size == 0:
        raise InputError(f"{path} holds no fits")

    def flatten(leaf: jax.Array, widen: bool = True) -> jax.Array:
        flat = np.asarray(leaf).reshape(size, *leaf.shape[rank:])
        return jax.device_put(flat.astype(float) if widen and flat.dtype.kind == "f" else flat)

    # The screening keeps its precision, which tells how much rounding error its edges have.
    screening = jax.tree.map(lambda leaf: flatten(leaf, widen=False), result.screening)
    result = jax.tree.map(flatten, dataclasses.replace(result, screening=None))

    if labels is None:
        columns, by = ([], ()) if size == 1 else ([np.arange(size)], by)
    elif labels.dtype.names:
        columns, by = [labels[name] for name in labels.dtype.names], by or labels.dtype.names
    else:
        columns = [labels]
    texts = as_labels([as_series(np.ravel(column)) for column in columns])
    return _Fits(dataclasses.replace(result, screening=screening), texts, value, by, values)


def _label_array(labels: pl.DataFrame, names: Sequence[str]) -> np.ndarray | None:
    """Labels in the form that `fit_groups` gives: a column, or a record array of several."""
    columns = [column.to_numpy().astype(str) for column in labels]
    if len(columns) < 2:
        return columns[0] if columns else None
    fields = [f"{name}_{i + 1}" if names.count(name) > 1 else name for i, name in enumerate(names)]
    dtype = np.dtype([(field, c.dtype) for field, c in zip(fields, columns, strict=True)])
    return np.rec.fromarrays(columns, dtype=dtype)


class _Matcher:
    """Finds each row's fit, and keeps count of the rows that have none."""

    def __init__(self, fits: _Fits) -> None:
        self.fitted = np.asarray(fits.result.status) == Status.OK
        # A label is also known in the form in which our own CSV spells it.
        defused = pl.DataFrame([reports.defuse(column) for column in fits.labels])
        self.known = pl.concat([fits.labels, defused])
        self.scorable = 0
        self.unscored: dict[str, tuple[int, str]] = {}

    def groups(self, batch: pl.DataFrame, columns: Sequence[pl.Series]) -> np.ndarray:
        """The position of each row's fit, or -1. The `columns` hold the rows' labels."""
        labels = as_labels(columns)
        found = match_labels(labels, self.known) if columns else np.zeros(batch.height, np.int32)
        groups = found % len(self.fitted)
        unknown, failed = found < 0, (found >= 0) & ~self.fitted[groups]
        for reason, rows in (("is not in the fits", unknown), ("could not be fitted", failed)):
            if rows.any():
                first = int(rows.argmax())
                example = f"row {batch[ROW][first]}{_naming(labels, first)}"
                count, example = self.unscored.get(reason, (0, example))
                self.unscored[reason] = (count + int(rows.sum()), example)
        self.scorable += int(np.sum(~unknown & ~failed))
        return np.where(unknown | failed, -1, groups)

    def report(self) -> None:
        """Warn of rows left without a score; fail if that is all of them."""
        for reason, (count, example) in self.unscored.items():
            rows = counted(count, "row")
            say("warning", f"no score for {rows} whose group {reason}; the first is {example}")
        if self.unscored and not self.scorable:
            raise InputError("no row belongs to a group that has a fit")


def _fit_groups(data: Observations, model: Mapping[str, Any]) -> FitResult:
    columns = {"values": data.values, "weights": data.weights, "high": data.high}
    # Several --value columns are not of one kind, so each is pooled on its own.
    kinds = len(data.value_names) if model.get("pool") else 1
    results = []
    for kind in range(kinds):
        rows = data.groups % kinds == kind if kinds > 1 else slice(None)
        own = {name: None if column is None else column[rows] for name, column in columns.items()}
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            options = {"keys": data.groups[rows], "progress": sys.stderr.isatty(), **model}
            results.append(lcjax.fit_groups(**own, **options)[1])
    if kinds == 1:
        return results[0]
    return lcjax.concatenate(results)[np.arange(data.labels.height).reshape(kinds, -1).T.ravel()]


def _advise_on_pooling(result: FitResult, data: Observations) -> None:
    n = np.asarray(result.n)[np.asarray(result.n) > 0]
    small, enough = int(np.sum(n < _SMALL_GROUP)), len(n) >= FEWEST_GROUPS * len(data.value_names)
    if result.borrowed is not None:
        if len(n) and not np.any(np.asarray(result.borrowed) > 0):
            say("note", "there is too little to pool, so each group was fitted as by --auto")
    elif data.high is None and data.weights is None and enough and 2 * small > len(n):
        groups = f"{small:,} of {counted(len(n), 'group')} have under {_SMALL_GROUP} values"
        say("note", f"{groups}; if all measure one kind of thing, --pool predicts better")


def _test(data: Observations, discrete: bool) -> np.ndarray:
    """With a fixed key, so that a table always gets the same p-values."""
    samples, weights = split_by_key(data.groups, samples=data.values, weights=data.weights)[1]
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        key = jax.random.key(0)
        return np.asarray(
            lcjax.log_concavity_test(key, samples, weights=weights, discrete=discrete)
        )


def _check_model_for_intervals(model: Mapping[str, Any]) -> None:
    asked = [name for name in ("auto", "pool", "components", "discrete") if model.get(name)]
    if asked or model["method"] != "robust":
        raise InputError(
            f"censored values and intervals cannot be fitted with --{(asked or ['method'])[0]}; "
            "leave it out, and pass --transform auto if the data may be skewed"
        )


def _report_failures(result: FitResult, labels: pl.DataFrame) -> bool:
    """Warn once for each cause of failure. Returns whether anything was fitted."""
    status = np.asarray(result.status)
    for code in np.unique(status[status != Status.OK]):
        groups, cause = np.flatnonzero(status == code), Status(code).message
        for argument, flag in _FLAGS.items():
            cause = cause.replace(argument, flag)
        which = f"{len(groups):,} of {counted(len(status), 'group')}"
        example = _naming(labels, int(groups[0]), "such as ")
        say("warning", f"no fit for {which}{example}: {Status(code).name}, {cause}")
    return bool((status == Status.OK).any())


def _naming(labels: pl.DataFrame, row: int, lead: str = "") -> str:
    return f" ({lead}{listed(labels.row(row))})" if labels.width else ""


def _check_outputs(source: str | Path, *outputs: Path | None) -> None:
    """Refuse before the work, not after it, and never write over the input."""
    taken = [] if source == "-" else [Path(source).resolve()]
    for path in filter(None, outputs):
        target = path.resolve()
        if any(target == other or _same_file(target, other) for other in taken):
            raise InputError(f"{path} is already in use by this command; choose another name")
        if target.is_dir():
            raise InputError(f"{path} is a folder; name a file in it")
        if not target.parent.is_dir():
            raise InputError(f"there is no folder {quoted(str(path.parent))} to write {path.name}")
        if not os.access(target if target.exists() else target.parent, os.W_OK):
            raise InputError(f"{path}: no permission to write there")
        taken.append(target)


def _same_file(one: Path, other: Path) -> bool:
    return one.exists() and other.exists() and one.samefile(other)
