"""The values, weights and groups that a table holds."""

import dataclasses
import operator
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from lcjax.cli import limits
from lcjax.cli.bins import check_rising, close_gaps, from_cumulative
from lcjax.cli.censoring import Ends, before_entry, find_marks
from lcjax.cli.messages import InputError, listed, quoted, say
from lcjax.cli.options import Censoring, ReadOptions
from lcjax.cli.tables import ROW, NumberColumn, Table, as_text
from lcjax.cli.tables.sheet_xml import UNCOMPUTED
from lcjax.cli.tables.spelling import NON_DETECTS
from lcjax.cli.totals import batches_without_total
from lcjax.tables.keys import split_by_key

_GROUP = "group"


@dataclasses.dataclass(frozen=True)
class Observations:
    """A list with an array for each group, for each column read. `labels` has a row for each.

    Each value column of a group is a group of its own, which a last column of `labels` names.
    """

    value_names: list[str]
    by_names: list[str]
    labels: pl.DataFrame
    values: list[np.ndarray]
    weights: list[np.ndarray] | None
    high: list[np.ndarray] | None  # if any row is an interval; `values` are then the low ends
    entry: list[np.ndarray] | None  # with `high`: where each row came under observation

    def arguments(self, groups: slice = slice(None)) -> dict[str, Any]:
        """These groups, as the estimators and `plot` take them."""
        columns = self.values, self.weights, self.high, self.entry
        samples, weights, high, entry = (column and column[groups] for column in columns)
        truncation = entry and (entry, None)
        return {"samples": samples, "weights": weights, "high": high, "truncation": truncation}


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
    weigher, entrant = (
        None if name is None else NumberColumn.of(table, table.find(name, flag), options)
        for name, flag in ((weight, "--weight"), (censoring.entry, "--entry"))
    )
    taken = by_columns + [reader.index for reader in (weigher, entrant) if reader]
    ends = find_ends(table, value, taken, options, censoring)
    for marks in ends.marks:
        marks.check_name()
    used = [*taken, *ends.columns]
    if repeated := [column for column in used if used.count(column) > 1]:
        raise InputError(f"column {quoted(table.names[repeated[0]])} is given twice")
    if ignored := [text for text in options.missing if text.strip().lower() in NON_DETECTS]:
        advice = "which biases the fit upwards; see --below"
        say("warning", f"--missing {quoted(ignored[0])} leaves out non-detects, {advice}")

    index = GroupIndex(len(by_columns))
    lows, highs, weight_parts, entry_parts, group_parts, row_parts = ([] for _ in range(6))
    for batch in batches_without_total(table, used, [*ends.readers, *filter(None, [weigher])]):
        low, high = ends.read(batch)
        lows.append(low)
        highs.append(high)
        if weigher:
            present = np.any(~(np.isnan(low) & np.isnan(high)), axis=0)
            weight_parts.append(parse_weights(weigher, batch, present))
        if entrant:
            entry_parts.append(entrant.parse(batch))
        if entrant or censoring.cumulative:
            row_parts.append(batch[ROW].to_numpy())
        group_parts.append(index.add(batch, by_columns))
    for marks in ends.marks:
        marks.check()
        marks.report()
    labels, groups = index.sort(np.concatenate(group_parts))
    by_names = [table.names[column] for column in by_columns]
    check_labels(labels, by_names)

    low, high, entry = np.concatenate(lows, axis=1), None, None
    if entrant or censoring.cumulative or any(map(operator.is_not, lows, highs)):
        high = np.concatenate(highs, axis=1)
    weights = np.concatenate(weight_parts) if weigher else None
    if weigher and weights is not None:
        if censoring.cumulative:
            low[0], weights = from_cumulative(low[0], weights, groups, np.concatenate(row_parts))
        else:
            places = low[0] if high is None else np.where(np.isnan(high), np.inf, high)[0]
            check_rising(places, weights, groups, weigher.name, ends.readers[-1].name)
    if high is not None and censoring.high is None:
        for i, name in enumerate(ends.names):
            low[i], high[i] = close_gaps(low[i], high[i], name)
    if high is not None and entrant:
        entry = np.concatenate(entry_parts)
        early = before_entry(low, high, entry, np.concatenate(row_parts), entrant.name)
        low[early] = high[early] = np.nan
        entry = np.where(np.isnan(entry), -np.inf, entry)
    if len(ends.names) > 1:
        labels = _with_value_names(labels, ends.names)
    del lows, highs, weight_parts, entry_parts, group_parts, row_parts  # splitting needs the room
    return Observations(ends.names, by_names, labels, *_split(groups, low, weights, high, entry))


def find_ends(
    table: Table,
    value: Sequence[str],
    taken: Sequence[int],
    options: ReadOptions,
    censoring: Censoring,
) -> Ends:
    """Find the columns that say where each value lies. Those `taken` have another use."""
    marks = find_marks(table, censoring, options)
    if censoring.high is None:
        taken = [*taken, *(column.index for column in marks)]
        columns = [find_value_column(table, name, taken) for name in value or [None]]
    else:
        columns = [
            *(table.find(low, "--low") for low in value),
            table.find(censoring.high, "--high"),
        ]
    return Ends([NumberColumn.of(table, column, options) for column in columns], marks, censoring)


def _split(groups: np.ndarray, low: np.ndarray, *others: np.ndarray | None) -> list[Any]:
    """By group, and then by value column. `low` has a row for each; the others may be shared."""
    count = len(low)
    keys = groups if count == 1 else (count * groups + np.arange(count)[:, None]).ravel()
    flat = (None if c is None else np.broadcast_to(c, low.shape).ravel() for c in (low, *others))
    return list(split_by_key(keys, **{str(i): column for i, column in enumerate(flat)})[1])


def _with_value_names(labels: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    if len(set(names)) < len(names):
        raise InputError(f"the --value columns need different names: {listed(names)}")
    limits.check(len(names) * labels.height, limits.MAX_GROUPS, "groups", "fit fewer at a time")
    column = pl.DataFrame({str(labels.width): names})
    return labels.join(column, how="cross", maintain_order="left") if labels.width else column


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


def check_computed(labels: pl.Series, column: str) -> None:
    """As labels, all such formulas would be one group."""
    if (labels == UNCOMPUTED).any():
        raise InputError(
            f"column {quoted(column)} has formulas with no stored value; to compute them, open and "
            "save the workbook in a spreadsheet program"
        )


def match_labels(labels: pl.DataFrame, known: pl.DataFrame) -> np.ndarray:
    """For each row of `labels`, the first equal row of `known`, or -1."""
    numbered = known.with_row_index(_GROUP).unique(known.columns, keep="first")
    joined = labels.join(numbered, on=known.columns, how="left", maintain_order="left")
    return joined[_GROUP].cast(pl.Int32).fill_null(-1).to_numpy()


class GroupIndex:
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


def parse_weights(reader: NumberColumn, batch: pl.DataFrame, present: np.ndarray) -> np.ndarray:
    weights = np.where(present, reader.parse(batch), 0.0)
    bad = np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))
    if bad.size:
        fault = "missing" if np.isnan(weights[bad[0]]) else f"{weights[bad[0]]:g}"
        raise InputError(
            f"the weight in row {batch[ROW][int(bad[0])]} of column {quoted(reader.name)} is "
            f"{fault}; each value needs a finite weight of 0 or more"
        )
    return weights


def check_labels(labels: pl.DataFrame, names: Sequence[str]) -> None:
    """Refuse those that are none, and warn of those that look alike."""
    for name, column in zip(names, labels, strict=True):
        check_computed(distinct := column.unique(maintain_order=True), name)
        keys = distinct.str.normalize("NFKC").str.to_lowercase().str.strip_suffix(".")
        if (repeated := keys.is_duplicated()).any():
            alike = distinct.filter(keys == keys.filter(repeated)[0]).to_list()
            say("warning", f"{listed(alike)} in column {quoted(name)} are separate groups")
