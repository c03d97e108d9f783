"""What each subcommand does."""

import contextlib
import dataclasses
import math
import os
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import jax
import numpy as np
import polars as pl

import lcjax
from lcjax.cli import advice, limits, modelling, reports, rowwise
from lcjax.cli.censoring import Ends, announce_limits, with_remembered
from lcjax.cli.labels import KnownLabels, labels_as_text
from lcjax.cli.messages import InputError, counted, listed, quoted, say
from lcjax.cli.observations import (
    Observations,
    as_labels,
    find_ends,
    match_labels,
    read_observations,
)
from lcjax.cli.options import Censoring, Extras, ReadOptions
from lcjax.cli.pictures import Picture
from lcjax.cli.tables import ROW, Table, as_text, open_table
from lcjax.cli.tables.spelling import name_key
from lcjax.cli.totals import batches_without_total
from lcjax.estimators.dispatch import fit_with
from lcjax.files import saved_fits
from lcjax.regression.fit import fit_table
from lcjax.regression.model import TableModel
from lcjax.results.fit_result import FitResult, quantile_name, tails_of
from lcjax.results.status import Status, without_fit_warnings

# The heading of the label that tells several --value columns from each other.
_COLUMN = "column"
# `score` keeps the values that it has checked in memory up to this size, and then in a file.
_HELD_BYTES = 2**26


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
    others = [*censoring.columns, *filter(None, [weight])]
    reading = dataclasses.replace(reading, wanted=[*value, *others, *by])
    with open_table(file, reading) as table:
        data = read_observations(table, value, by, weight, reading, censoring)
    if data.high is not None:
        _check_model_for_intervals(model)
        if extras.test:
            raise InputError(
                "--test needs exact values, but some are censored, intervals or late entries"
            )
        unbounded = model["support"] is None
        if censoring.high is None:
            announce_limits(
                *map(np.concatenate, (data.values, data.high)), has_support=not unbounded
            )
        if censoring.cumulative and unbounded and np.all(np.concatenate(data.high) >= 0):
            say("note", "the lowest bucket is taken to start at 0; if not, pass --support")
            model = {**model, "support": (0, math.inf)}
    result = _fit_groups(data, model)
    summary, several = result.summary(extras.quantiles), len(data.value_names) > 1
    fitted = advice.report_failures(result, data.labels, may_choose=not model.get("auto"))
    advice.report_doubts(result if data.labels.width else result[0])
    advice.advise_on_pooling(result, data)
    advice.advise_on_keys(data)
    name, names = (None, tuple(data.value_names)) if several else (data.value_names[0], None)
    if fitted and out is not None:
        labels = _label_array(data.labels, data.by_names + [_COLUMN] * several)
        ends = None if data.high is None and not censoring.columns else censoring.to_save
        columns = name, tuple(data.by_names), names, ends
        saved_fits.write_fits(out, saved_fits.SavedFits(result, labels, *columns))
    if fitted and picture is not None:
        picture.save(result, data.labels, name or "", **data.arguments())
    places = ["q05", "median", "q95", *map(quantile_name, extras.quantiles)]
    if several:
        summary[_COLUMN] = data.labels[:, -1].to_numpy().astype(str)
    if extras.test:
        summary["log_concavity_p"] = _test(data, model["discrete"])
    if extras.interval is not None:
        ends = rowwise.predictions(result, Extras(interval=extras.interval))[:, :-1]
        summary |= dict(zip(("interval_low", "interval_high"), ends, strict=True))
        places += ["interval_low", "interval_high"]
    if "extrapolated" in summary:
        summary["extrapolated"] = summary.pop("extrapolated")  # the newest column comes last
        advice.note_extrapolation(result, data.labels, summary, places)
    reports.print_summary(data.by_names, data.labels[:, : len(by)], summary)
    if not fitted:
        raise InputError("nothing could be fitted")


@_in_float64()
def model(
    file: str,
    value: str | None,
    by: Sequence[str],
    given: Sequence[str],
    weight: str | None,
    reading: ReadOptions,
    options: Mapping[str, Any],
    out: Path | None,
    picture: Picture | None,
) -> None:
    """Fit a model of the rows, save what was asked for, and print its summary."""
    _check_outputs(file, out, picture.path if picture else None)
    reading = dataclasses.replace(reading, wanted=[*filter(None, [value, weight]), *by, *given])
    with open_table(file, reading) as table:
        arguments = modelling.read_for_fit(table, value, by, given, weight, reading)
    try:
        fitted = fit_table(**arguments, **options)
    except ValueError as error:
        raise InputError(advice.in_flags(str(error))) from error
    if out is not None:
        saved_fits.save(out, fitted)
    if picture is not None:
        picture.draw(fitted)
    modelling.describe(fitted)


@_in_float64()
def score(
    path: Path,
    file: str,
    value: Sequence[str],
    by: Sequence[str] | None,
    censoring: Censoring,
    reading: ReadOptions,
    extras: Extras,
) -> None:
    """Print each row with its scores. Every cell is checked before the first row is printed."""
    fits = _open(path)
    if isinstance(fits, _Fits):
        _score_by_group(path, fits, file, value, by, censoring, reading, extras)
        return
    if len(value) > 1 or censoring.columns:
        raise InputError(f"{path} holds a model, which scores one column of exact values")
    if len(by := by or fits.by) != len(fits.by):
        raise InputError(f"the model has {counted(len(fits.by), 'key')}; pass --by once for each")
    name = value[0] if value else fits.value
    reading = dataclasses.replace(reading, wanted=[*_needed([name], extras), *by, *fits.given])
    with open_table(file, reading) as table:
        is_scored = bool(value) or _has_values(table, [name], extras)
        scorer = modelling.RowScorer(fits, table, name if is_scored else None, by, reading)
        scorer.print_rows(extras)


def _needed(value: Sequence[str], extras: Extras) -> Sequence[str]:
    """The value columns that a table must have: none, if it is to get predictions."""
    return () if rowwise.prediction_names(extras) else value


def _has_values(table: Table, value: Sequence[str], extras: Extras) -> bool:
    return not rowwise.prediction_names(extras) or any(map(table.has, value))


def _score_by_group(
    path: Path,
    fits: "_Fits",
    file: str,
    value: Sequence[str],
    by: Sequence[str] | None,
    censoring: Censoring,
    reading: ReadOptions,
    extras: Extras,
) -> None:
    is_named = bool(value or censoring.columns)
    remembered = Censoring.from_saved(fits.end_columns)
    if value and remembered.high and name_key(value[0]) != name_key(fits.value_column or ""):
        remembered = Censoring()  # these values are not the low ends that were fitted
    value = value or fits.value_columns or [*filter(None, [fits.value_column])]
    by, width = by or fits.by_columns, fits.labels.width - bool(fits.value_columns)
    if by is None or len(by) != width:
        columns = counted(width, "column")
        raise InputError(f"the groups in {path} are labelled by {columns}; pass --by once for each")
    value = list(dict.fromkeys(value))
    reading = dataclasses.replace(
        reading, wanted=[*_needed(value, extras), *censoring.columns, *by]
    )
    with open_table(file, reading) as table, tempfile.SpooledTemporaryFile(_HELD_BYTES) as checked:
        by_columns = [table.find(name, "--by") for name in by]
        names, is_scored = value or [""], is_named or _has_values(table, value, extras)
        if is_scored:
            censoring = with_remembered(table, censoring, remembered, reading)
            ends = find_ends(table, value, by_columns, reading, censoring)
            for name in (names := ends.names):
                if fits.value_columns and name not in fits.value_columns:
                    known = listed(fits.value_columns)
                    raise InputError(f"{path} has fits of {known}, but not of {quoted(name)}")
            _check_rows(table, ends, fits, checked)
            checked.seek(0)
        matcher = _Matcher(fits, table, by_columns, reading)
        for batch in table.batches(by_columns or [0]):
            matcher.codes(batch)
        prefixes = [f"{name}_" for name in names] if len(names) > 1 else [""]
        kinds = rowwise.SCORES if is_scored else (), rowwise.prediction_names(extras)
        reports.print_header(
            table.header, [p + n for kind in kinds for p in prefixes for n in kind]
        )
        tails, screening = tails_of(fits.result), fits.result.screening
        by_group = rowwise.predictions(fits.result, extras)
        for batch in table.batches():
            scores, predicted, exact = [], [], np.full((batch.height, len(names)), np.nan)
            checked.readinto(exact.data)  # a total that was left out stays NaN
            codes = matcher.codes(batch)
            for name, values in zip(names, exact.T, strict=True):
                groups = matcher.groups(batch, codes, name)
                if is_scored:
                    scores += [*rowwise.score_rows(tails, screening, groups, values)]
                predicted += [*by_group[:, groups]]
            reports.print_rows([*map(as_text, batch.drop(ROW)), *scores, *predicted])
    matcher.report()


def _check_rows(table: Table, ends: Ends, fits: "_Fits", checked: IO[bytes]) -> None:
    """Write each row's values to `checked`, with NaN and a warning for those that are not exact."""
    is_told, inexact = bool(ends.censoring.columns), 0
    # A total has no valid mark, but without marks it can be scored like any row.
    summed = batches_without_total(table, ends.columns, ends.readers)
    for batch in summed if is_told else table.batches(ends.columns):
        low, high = ends.read(batch)
        inexact += int(np.sum((low != high) & ~(np.isnan(low) & np.isnan(high))))
        checked.write(np.where(low == high, low, np.nan).T.tobytes())
    for marks in ends.marks:
        marks.report()
    is_unknown = fits.result.shown_range is not None and fits.end_columns is None
    if inexact:
        say("warning", f"no score for {counted(inexact, 'value')} known only by a limit or a range")
    elif is_unknown and not (is_told or ends.censoring.exact):
        raise InputError(
            "the fits are of censored values or intervals, and do not say which column marked "
            "those; pass --event, --censored, --below, or --low and --high, "
            "or --exact if each number here is exact"
        )


@_in_float64()
def sample(path: Path, count: int, seed: int) -> None:
    """Print `count` draws from each group that has a fit."""
    fits = _open(path)
    if isinstance(fits, TableModel):
        raise InputError(f"{path} holds a model, which has no groups to draw from; see 'score'")
    if not advice.report_failures(fits.result, fits.labels):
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
    """Plot saved fits over their pilots, or a saved model."""
    _check_outputs(path, picture.path)
    fits = _open(path)
    if isinstance(fits, TableModel):
        picture.draw(fits)
    else:
        picture.save(fits.result, fits.labels, fits.value_column or "")


class _Fits(NamedTuple):
    """Saved fits as a flat batch, with each column of their labels as saved, and as text."""

    result: FitResult
    keys: Sequence[np.ndarray]
    labels: pl.DataFrame
    value_column: str | None
    by_columns: Sequence[str] | None
    value_columns: Sequence[str] | None
    end_columns: Sequence[str] | None


def _open(path: Path) -> _Fits | TableModel:
    """Open a file from the command or the library. Unlabelled datasets go by their position."""
    try:
        saved = saved_fits.read_file(path)
    except ValueError as error:
        raise InputError(str(error)) from error
    if isinstance(saved, TableModel):
        return saved
    result, labels, value, by, values, ends = saved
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
    keys = [np.ravel(column) for column in columns]
    texts = as_labels([labels_as_text(column) for column in keys])
    result = dataclasses.replace(result, screening=screening)
    return _Fits(result, keys, texts, value, by, values, ends)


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

    def __init__(self, fits: _Fits, table: Table, by: Sequence[int], options: ReadOptions) -> None:
        self.fitted = np.asarray(fits.result.status) == Status.OK
        self.names, self.by = table.names, by
        # With several value columns, one more column of labels holds their names.
        self.known = [KnownLabels(column, options.missing) for column in fits.keys]
        self.rows = _numbered([known.codes for known in self.known])
        if self.known and self.rows.is_duplicated().any():
            label = listed(fits.labels.filter(self.rows.is_duplicated()).row(0))
            raise InputError(f"several fits have the label {label}; save each under its own")
        self.scorable = 0
        self.unscored: dict[str, tuple[int, str]] = {}

    def codes(self, batch: pl.DataFrame) -> list[np.ndarray]:
        """The code of each row's label, for each --by column."""
        pairs = zip(self.known, self.by, strict=False)
        return [known.find(batch[str(column)], self.names[column]) for known, column in pairs]

    def groups(self, batch: pl.DataFrame, codes: list[np.ndarray], value: str) -> np.ndarray:
        """The position of each row's fit of the column `value`, or -1."""
        columns = [batch[str(column)] for column in self.by]
        if len(self.known) > len(codes):
            columns.append(pl.repeat(value, batch.height, eager=True))
            codes = [*codes, self.known[-1].find(columns[-1], _COLUMN)]
        groups = match_labels(_numbered(codes), self.rows) if codes else np.zeros(batch.height, int)
        unknown, failed = groups < 0, (groups >= 0) & ~self.fitted[groups]
        for reason, rows in (("is not in the fits", unknown), ("could not be fitted", failed)):
            if rows.any():
                first = int(rows.argmax())
                labels = as_labels([cells[first : first + 1] for cells in columns])
                example = f"row {batch[ROW][first]}{advice.naming(labels, 0)}"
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


def _numbered(columns: Sequence[np.ndarray]) -> pl.DataFrame:
    return pl.DataFrame({str(i): column for i, column in enumerate(columns)})


def _fit_groups(data: Observations, model: Mapping[str, Any]) -> FitResult:
    # Several --value columns are not of one kind, so each is pooled on its own.
    kinds = len(data.value_names) if model.get("pool") else 1
    with without_fit_warnings():
        parts = (data.arguments(slice(kind, None, kinds)) for kind in range(kinds))
        results = [fit_with(**part, progress=sys.stderr.isatty(), **model) for part in parts]
    if kinds == 1:
        return results[0]
    return lcjax.concatenate(results)[np.arange(data.labels.height).reshape(kinds, -1).T.ravel()]


def _test(data: Observations, discrete: bool) -> np.ndarray:
    """With a fixed key, so that a table always gets the same p-values."""
    with without_fit_warnings():
        key = jax.random.key(0)
        return np.asarray(
            lcjax.log_concavity_test(key, data.values, weights=data.weights, discrete=discrete)
        )


def _check_model_for_intervals(model: Mapping[str, Any]) -> None:
    asked = [name for name in ("pool", "components", "discrete") if model.get(name)]
    if asked or model.get("method", "robust") != "robust":
        raise InputError(
            f"censored values, intervals and late entries cannot be fitted with "
            f"--{(asked or ['method'])[0]}; "
            "leave it out, and pass --auto if the data may not be log-concave"
        )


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
