"""The values, weights and groups that a table holds."""

import collections
import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from lcjax.cli import limits
from lcjax.cli.censoring import parse_flags, to_intervals
from lcjax.cli.messages import InputError, listed, quoted, say
from lcjax.cli.options import Censoring, ReadOptions
from lcjax.cli.tables import ROW, NumberColumn, Table, as_text

_GROUP = "group"
_TOTAL = re.compile(r"\s*(grand )?(totals?|totale?|totaal|sum|summe|suma|gesamt)\W*", re.I)
# A total is often rounded for display.
_TOTAL_TOLERANCE = 1e-3


@dataclasses.dataclass(frozen=True)
class Observations:
    """Long-format data. `groups` holds, for each value, a row number of `labels`.

    Several value columns are stacked, and a last column of `labels` then names each group's.
    """

    value_names: list[str]
    by_names: list[str]
    values: np.ndarray
    weights: np.ndarray | None
    groups: np.ndarray
    labels: pl.DataFrame
    high: np.ndarray | None = None  # if any row is an interval; `values` are then the low ends


def read_observations(
    table: Table,
    value: Sequence[str],
    by: Sequence[str],
    weight: str | None,
    options: ReadOptions,
    censoring: Censoring,
) -> Observations:
    """Read only the columns used, keeping one number per cell. Groups come in sorted order."""
    by_columns = [table.find(name, "--by") for name in by]
    weight_columns = [] if weight is None else [table.find(weight, "--weight")]
    flag_columns = [] if censoring.flag is None else [table.find(censoring.flag, "--censored")]
    taken = by_columns + weight_columns + flag_columns
    if censoring.high is None:
        value_columns = [find_value_column(table, name, taken) for name in value or [None]]
    else:
        value_columns = [table.find(value[0], "--low"), table.find(censoring.high, "--high")]
    used = [*value_columns, *taken]
    if repeated := [column for column in used if used.count(column) > 1]:
        raise InputError(f"column {quoted(table.names[repeated[0]])} is given twice")
    value_readers = [NumberColumn.of(table, column, options) for column in value_columns]
    weight_readers = [NumberColumn.of(table, column, options) for column in weight_columns]

    index = _GroupIndex(len(by_columns))
    value_parts, side_parts, weight_parts, group_parts = [], [], [], []
    for batch in table.batches(used):
        if censoring.high is None:
            parsed = zip(
                *(reader.parse_with_limits(batch) for reader in value_readers), strict=True
            )
            values, sides = map(np.stack, parsed)
        else:
            values = np.stack([reader.parse(batch) for reader in value_readers])
            sides = np.zeros(values.shape, np.int8)
        present = np.asarray(~np.isnan(values).all(axis=0))
        for column in flag_columns:
            flags = parse_flags(batch, column, table.names[column], present)
            sides[flags & (sides == 0) & ~np.isnan(values)] = 1
        value_parts.append(values)
        side_parts.append(sides)
        weight_parts += [_parse_weights(reader, batch, present) for reader in weight_readers]
        group_parts.append(index.add(batch, by_columns))
    if not value_parts:
        raise InputError("the table has column names but no rows")
    values = np.concatenate(value_parts, axis=1)
    keep = slice(-1 if any(_ends_in_total(table, column) for column in values) else None)
    labels, groups = index.sort(np.concatenate(group_parts)[keep])
    by_names = [table.names[column] for column in by_columns]
    _warn_of_lookalikes(labels, by_names)
    weights = np.concatenate(weight_parts)[keep] if weight_parts else None
    names = [reader.name for reader in value_readers]
    values, sides, high = values[:, keep], np.concatenate(side_parts, axis=1)[:, keep], None
    if censoring.high is not None:
        return Observations(names[:1], by_names, values[0], weights, groups, labels, values[1])
    if sides.any():
        values, high = to_intervals(values.ravel(), sides.ravel())
    data = Observations(names, by_names, values.ravel(), weights, groups, labels, high)
    return data if len(names) == 1 else _stacked(data)


def _stacked(data: Observations) -> Observations:
    """Make each value column of each group a group of its own."""
    count = len(data.value_names)
    if len(set(data.value_names)) < count:
        raise InputError(f"the --value columns need different names: {listed(data.value_names)}")
    limits.check(count * data.labels.height, limits.MAX_GROUPS, "groups", "fit fewer at a time")
    names = pl.DataFrame({str(data.labels.width): data.value_names})
    labels = (
        data.labels.join(names, how="cross", maintain_order="left") if data.labels.width else names
    )
    return dataclasses.replace(
        data,
        weights=None if data.weights is None else np.tile(data.weights, count),
        groups=(count * data.groups + np.arange(count)[:, None]).ravel(),
        labels=labels,
    )


def find_value_column(table: Table, name: str | None, taken: Sequence[int]) -> int:
    """The named column, or else the only numeric one that has no other use."""
    if name is not None:
        return table.find(name, "--value")
    numeric = [column for column in table.numeric_columns() if column not in taken]
    free = [column for column in range(len(table.names)) if column not in taken]
    # Cells such as "12 kg" are better reported by their row than as a lack of numbers.
    with_digits = [c for c in free if any(re.search("[0-9]", cell) for cell in table.head[c])]
    for candidates in (numeric, with_digits, free):
        if len(candidates) == 1:
            return candidates[0]
    if numeric:
        names = listed([table.names[column] for column in numeric])
        raise InputError(f"several columns hold numbers; choose one of {names} with --value")
    raise InputError(
        f"no column is left that holds numbers; the columns are {listed(table.names)}; "
        f"choose one with --value, or check --delimiter and --header-row{table.advice}"
    )


def as_labels(columns: Sequence[pl.Series]) -> pl.DataFrame:
    """Cells as group labels: text as typed, but for differences that cannot be seen."""
    texts = (as_text(cells).str.strip_chars_end("\0").str.strip_chars() for cells in columns)
    texts = (text.str.replace_all("\u00a0", " ").str.normalize("NFC") for text in texts)
    return pl.DataFrame({str(i): text for i, text in enumerate(texts)})


def match_labels(labels: pl.DataFrame, known: pl.DataFrame) -> np.ndarray:
    """For each row of `labels`, the first equal row of `known`, or -1."""
    numbered = known.with_row_index(_GROUP).unique(known.columns, keep="first")
    joined = labels.join(numbered, on=known.columns, how="left", maintain_order="left")
    return joined[_GROUP].cast(pl.Int32).fill_null(-1).to_numpy()


class _GroupIndex:
    """Numbers the groups as they appear, so that a label is stored once and not once a row."""

    def __init__(self, columns: int) -> None:
        self.known = pl.DataFrame(schema={str(i): pl.String for i in range(columns)})

    def add(self, batch: pl.DataFrame, columns: Sequence[int]) -> np.ndarray:
        if not columns:
            return np.zeros(batch.height, np.int32)
        labels = as_labels([batch[str(column)] for column in columns])
        new = labels.unique().join(self.known, on=labels.columns, how="anti")
        self.known = pl.concat([self.known, new], rechunk=True)
        advice = "check the --by columns"
        limits.check(self.known.height, limits.MAX_GROUPS, "groups", advice)
        longest = new.select(pl.max_horizontal(pl.all().str.len_chars().max())).item() or 0
        limits.check(longest, limits.MAX_LABEL_CHARACTERS, "characters in a label", advice)
        return match_labels(labels, self.known)

    def sort(self, groups: np.ndarray) -> tuple[pl.DataFrame, np.ndarray]:
        """The labels in use, numbers first and by size, and `groups` renumbered to match."""
        if not self.known.width:
            return self.known, groups
        keys = []
        for name in self.known.columns:
            keys += [pl.col(name).cast(pl.Float64, strict=False).fill_nan(None), pl.col(name)]
        in_use = np.bincount(groups, minlength=self.known.height) > 0
        labels = self.known.filter(in_use).sort(keys, nulls_last=True)
        return labels, match_labels(self.known, labels)[groups]


def _parse_weights(reader: NumberColumn, batch: pl.DataFrame, present: np.ndarray) -> np.ndarray:
    weights = np.where(present, reader.parse(batch), 0.0)
    bad = np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))
    if bad.size:
        fault = "missing" if np.isnan(weights[bad[0]]) else f"{weights[bad[0]]:g}"
        raise InputError(
            f"the weight in row {batch[ROW][int(bad[0])]} of column {quoted(reader.name)} is "
            f"{fault}; each value needs a finite weight of 0 or more"
        )
    return weights


def _ends_in_total(table: Table, values: np.ndarray) -> bool:
    """Whether the last row both calls itself a total and holds the sum of the others."""
    with np.errstate(all="ignore"):
        total = np.sum(values[:-1], where=~np.isnan(values[:-1]))
        if len(values) < 3 or not np.isclose(values[-1], total, rtol=_TOTAL_TOLERANCE, atol=0):
            return False
    (last,) = collections.deque((batch.tail(1) for batch in table.batches()), maxlen=1)
    if not any(_TOTAL.fullmatch(as_text(cells)[0]) for cells in last):
        return False
    say("note", f"left out row {last[ROW][0]}, which is the total of the rows above")
    return True


def _warn_of_lookalikes(labels: pl.DataFrame, names: Sequence[str]) -> None:
    for name, column in zip(names, labels, strict=True):
        distinct = column.unique(maintain_order=True)
        keys = distinct.str.normalize("NFKC").str.to_lowercase().str.strip_suffix(".")
        if (repeated := keys.is_duplicated()).any():
            alike = distinct.filter(keys == keys.filter(repeated)[0]).to_list()
            say("warning", f"{listed(alike)} in column {quoted(name)} are separate groups")
