"""What `score` does: it checks the columns that it needs, and then prints each row's scores."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from lcjax.cli import reports, rowwise
from lcjax.cli.censoring import Ends
from lcjax.cli.marks import split_argument
from lcjax.cli.options import Score
from lcjax.cli.saved import REMEMBERED, label_texts, open_saved
from lcjax.files.saved_fits import SavedFits
from lcjax.regression.model import TableModel
from lcjax.results.fit_result import tails_of
from lcjax.results.status import Status
from lcjax.tables.files import open_table
from lcjax.tables.keys import Finder
from lcjax.tables.labels import as_labels, find_saved, match_rows
from lcjax.tables.messages import InputError, counted, listed, quoted, say
from lcjax.tables.numbers import to_numbers, without_total
from lcjax.tables.spelling import name_key
from lcjax.tables.table import ROW, Column, Table, as_text

# The names of the columns to add, and a function that gives them for some of the rows.
Answers = tuple[list[str], Callable[[slice], Iterable[np.ndarray]]]


def score(flags: Score) -> None:
    """Print each row with its scores. Every cell is checked before the first row is printed."""
    saved = open_saved(flags.fits)
    value, by, others = _names_to_find(saved, flags)
    # A table that is to get predictions needs no values.
    needs_value = not rowwise.prediction_names(flags)
    with open_table(flags.file, flags.reading(*by, *others, *value * needs_value)) as table:
        keys = table.find_all(by, "--by")
        is_scored = needs_value or flags.value or flags.censoring or any(map(table.has, value))
        if isinstance(saved, TableModel):
            names, answer = _by_model(saved, table, keys, value[0] if is_scored else None, flags)
        else:
            flags = dataclasses.replace(flags, value=value)
            ends = Ends(table, _with_remembered(table, flags, saved), keys) if is_scored else None
            names, answer = _by_group(saved, table, keys, ends, flags)
        reports.print_header(table.header, names)
        done = 0
        for batch in table.batches():
            added = answer(slice(done, done := done + batch.height))
            reports.print_rows([*map(as_text, batch.drop(ROW)), *added])


def _names_to_find(
    saved: SavedFits | TableModel, flags: Score
) -> tuple[list[str], Sequence[str], Sequence[str]]:
    """The columns of the values, those of the labels, and any others that the table must have."""
    if isinstance(saved, TableModel):
        if len(flags.value or ()) > 1 or flags.censoring:
            raise InputError(f"{flags.fits} holds a model, which scores one column of exact values")
        if len(by := flags.by or saved.by) != len(saved.by):
            keys = counted(len(saved.by), "key")
            raise InputError(f"the model has {keys}; pass --by once for each")
        return flags.value or [saved.value], by, saved.given
    by, width = flags.by or saved.by_columns, len(saved.labels) - bool(saved.value_columns)
    if by is None or len(by) != width:
        labelled = f"the groups in {flags.fits} are labelled by {counted(width, 'column')}"
        raise InputError(f"{labelled}; pass --by once for each")
    value = flags.value or saved.value_columns or filter(None, [saved.value_column])
    return [] if flags.high else list(dict.fromkeys(value)), by, flags.censoring


def _by_model(
    model: TableModel, table: Table, keys: list[int], value: str | None, flags: Score
) -> Answers:
    """Without a `value`, there are no scores."""
    numeric = {name: table.find(name, "the model") for name in model.given}
    numeric |= {} if value is None else {model.value: table.find(value, "--value")}
    columns = table.load([*keys, *numeric.values()] or [0])
    arrays = {name: to_numbers(columns[i]) for name, i in numeric.items()}
    for key, i in zip(model.keys, keys, strict=True):
        arrays[key.name] = find_saved(key.labels, columns[i])
        if (new := arrays[key.name] < 0).any():
            rows = f"{counted(int(new.sum()), 'row')} with a new label in {quoted(key.name)}"
            say("note", f"the prediction is wider for {rows}; {_the_first(new, [columns[i]])}")
    arrays = arrays or {ROW: columns[0].rows}  # a model of no columns needs only their length
    # The labels are matched already, so the model is given their positions.
    numbered = (key._replace(labels=np.arange(len(key.labels))) for key in model.keys)
    model = dataclasses.replace(model, keys=tuple(numbered))
    levels = flags.levels
    if flags.interval is not None:
        levels += [(1 - flags.interval) / 2, (1 + flags.interval) / 2]

    def answer(rows: slice) -> Iterable[np.ndarray]:
        part = {name: array[rows] for name, array in arrays.items()}
        if value is not None:
            yield from model.score(part).values()
        if levels:
            yield from np.asarray(model.predict(part).icdf(np.array(levels)[:, None]))

    return [*rowwise.SCORES * (value is not None), *rowwise.prediction_names(flags)], answer


def _by_group(
    fits: SavedFits, table: Table, keys: list[int], ends: Ends | None, flags: Score
) -> Answers:
    """Without `ends`, there are no scores."""
    names = ends.names if ends else fits.value_columns or [""]
    if fits.value_columns and (others := [n for n in names if n not in fits.value_columns]):
        known = listed(fits.value_columns)
        raise InputError(f"{flags.fits} has fits of {known}, but not of {quoted(others[0])}")
    columns = table.load([*keys, *(ends.columns if ends else ())] or [0])
    values = _exact_values(fits, ends, columns, flags.exact) if ends else ()
    count = len(next(iter(columns.values())).rows)
    groups = _find_fits(fits, [columns[i] for i in keys], names, count)
    predicted = rowwise.prediction_names(flags)
    summary = fits.result.summary(flags.levels) if flags.levels else {}
    summary |= rowwise.interval_columns(fits.result, flags.interval)
    tails, screening = tails_of(fits.result), fits.result.screening

    def answer(rows: slice) -> Iterable[np.ndarray]:
        for own, x in zip(groups, values, strict=False):
            yield from rowwise.score_rows(tails, screening, own[rows], x[rows])
        for own in groups[:, rows]:
            yield from (np.where(own < 0, np.nan, summary[name][own]) for name in predicted)

    prefixes = [f"{name}_" for name in names] if len(names) > 1 else [""]
    kinds = rowwise.SCORES if ends else (), predicted
    return [prefix + name for kind in kinds for prefix in prefixes for name in kind], answer


def _with_remembered(table: Table, flags: Score, fits: SavedFits) -> Score:
    """The flags that were given, and those of the fit that they do not replace."""
    pairs = (text.partition("=") for text in fits.end_columns or ())
    kept: dict[str, Any] = {flag: argument for flag, _, argument in pairs if flag in REMEMBERED}
    # Other values than those fitted are not the low ends that go with the fit's high ends.
    are_fitted = list(map(name_key, flags.value or ())) == [name_key(fits.value_column or "")]
    if flags.exact or flags.high or ("high" in kept and (flags.marks or not are_fitted)):
        return flags
    if flags.below:
        kept.pop("below", None)
    if flags.event or flags.censored:
        kept = {flag: argument for flag, argument in kept.items() if flag == "below"}
    for flag, argument in kept.items():
        if not table.has(name := split_argument(table, argument)[0]):
            raise InputError(
                f"there is no column {quoted(name)}, which told the fit the values that are not "
                f"exact; name another with {'--low and ' * (flag == 'high')}--{flag}, "
                "or pass --exact if no row needs one"
            )
    if "high" in kept:
        kept |= {"value": None, "low": fits.value_column}
    return dataclasses.replace(flags, **kept)


def _exact_values(
    fits: SavedFits, ends: Ends, columns: dict[int, Column], exact: bool
) -> np.ndarray:
    """A row for each value column, with NaN and a warning for values that are not exact."""
    is_told = bool(ends.flags.censoring)
    # A last row of totals is neither an event nor censored, so it is left out if that must be told.
    body = without_total(columns, ends.values) if is_told else columns
    low, high = ends.read(body, is_fitted=False)
    # Only a censored fit has a `shown_range`, and one saved from Python names no columns.
    is_unknown = fits.result.shown_range is not None and fits.end_columns is None
    if inexact := int(np.sum((low != high) & ~(np.isnan(low) & np.isnan(high)))):
        say("warning", f"no score for {counted(inexact, 'value')} known only by a limit or a range")
    elif is_unknown and not (is_told or exact):
        raise InputError(
            "the fits are of censored values or intervals, and do not say which column marked "
            "those; pass --event, --censored, --below, or --low and --high, "
            "or --exact if each number here is exact"
        )
    total = (0, int(body is not columns))
    return np.pad(np.where(low == high, low, np.nan), ((0, 0), total), constant_values=np.nan)


def _find_fits(
    fits: SavedFits, by: Sequence[Column], names: Sequence[str], count: int
) -> np.ndarray:
    """For each value column and each of `count` rows, the position of its fit, or -1."""
    groups = np.zeros((len(names), count), np.int32)
    if known := [np.array(Finder(labels).codes) for labels in fits.labels]:
        if (again := match_rows(known, known) != np.arange(len(known[0]))).any():
            label = listed(label_texts(fits).row(int(again.argmax())))
            raise InputError(f"several fits have the label {label}; save each under its own")
        codes = [
            find_saved(labels, column) for labels, column in zip(fits.labels, by, strict=False)
        ]
        for i, name in enumerate(names):
            # With several value columns, a last column of labels holds their names.
            last = [np.full(count, np.argmax(c == name)) for c in fits.labels[len(by) :]]
            groups[i] = match_rows(codes + last, known)
    unknown = groups < 0
    failed = ~unknown & (np.asarray(fits.result.status) != Status.OK)[groups]
    for reason, these in ("is not in the fits", unknown), ("could not be fitted", failed):
        if (rows := these.any(axis=0)).any():
            whose = f"{counted(int(rows.sum()), 'row')} whose group {reason}"
            say("warning", f"no score for {whose}" + (f"; {_the_first(rows, by)}" if by else ""))
    if count and np.all(unknown | failed):
        raise InputError("no row belongs to a group that has a fit")
    return np.where(failed, -1, groups)


def _the_first(rows: np.ndarray | np.bool_, by: Sequence[Column]) -> str:
    first = int(rows.argmax())
    labels = [as_labels(column.cells[first : first + 1])[0] for column in by]
    return f"the first is row {by[0].rows[first]} ({listed(labels)})"
