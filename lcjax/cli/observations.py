"""The values, weights and groups that a table holds."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from lcjax.cli.bins import check_rising, close_gaps, from_cumulative
from lcjax.cli.censoring import Ends, find_value_column, read_entry
from lcjax.cli.options import Fit, Model
from lcjax.tables import limits
from lcjax.tables.keys import split_by_key
from lcjax.tables.labels import to_groups, to_labels
from lcjax.tables.messages import InputError, listed, quoted, say
from lcjax.tables.numbers import to_numbers, to_weights, without_total
from lcjax.tables.spelling import NON_DETECTS
from lcjax.tables.table import Column, Table


@dataclasses.dataclass(frozen=True)
class Observations:
    """Each column that was read, as a list with an array for each group. `labels` names the groups.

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


def read_observations(table: Table, flags: Fit) -> Observations:
    """Read only the columns that are used. Groups come in sorted order."""
    keys = table.find_all(flags.by, "--by")
    weighing = table.find_all([flags.weight], "--weight")
    entering = table.find_all([flags.entry], "--entry")
    ends = Ends(table, flags, taken := [*keys, *weighing, *entering])
    if ignored := [text for text in table.options.missing if text.strip().lower() in NON_DETECTS]:
        advice = "which biases the fit upwards; see --below"
        say("warning", f"--missing {quoted(ignored[0])} leaves out non-detects, {advice}")

    columns = _load(table, [*taken, *ends.columns], [*ends.values, *weighing])
    (low, high), weights, entry = ends.read(columns, is_fitted=True), None, None
    labels, groups = to_groups([columns[i] for i in keys], low.shape[1])
    # `high is low` says that every value is exact.
    if weighing:
        counts = columns[weighing[0]]
        weights = to_weights(counts, np.any(~(np.isnan(low) & np.isnan(high)), axis=0))
        if flags.cumulative:
            low[0], weights = from_cumulative(low[0], weights, groups, counts.rows.to_numpy())
        else:
            places = low[0] if high is low else np.where(np.isnan(high), np.inf, high)[0]
            check_rising(places, weights, groups, counts.name, table.names[ends.values[-1]])
    if high is not low and flags.high is None:
        for i, name in enumerate(ends.names):
            low[i], high[i] = close_gaps(low[i], high[i], name)
    if entering:
        entry = read_entry(columns[entering[0]], low, high)
    if len(ends.names) > 1:
        labels = _with_value_names(labels, ends.names)
    del columns  # splitting needs the room
    parts = _split(groups, low, weights, None if high is low and not entering else high, entry)
    return Observations(ends.names, [table.names[i] for i in keys], labels, *parts)


def read_rows(table: Table, flags: Model) -> dict[str, Any]:
    """The arguments of `fit_table`. Labels are text, as typed."""
    keys, covariates = table.find_all(flags.by, "--by"), table.find_all(flags.given, "--given")
    weighing = table.find_all([flags.weight], "--weight")
    target = find_value_column(table, flags.value, taken := [*keys, *covariates, *weighing])
    columns = _load(table, [target, *taken], [target, *weighing])
    if len(set(names := [column.name for column in columns.values()])) < len(names):
        raise InputError(f"the columns need different names: {listed(names)}")
    arrays = {i: to_numbers(columns[i]) for i in (target, *covariates)}
    arrays |= {i: to_weights(columns[i], ~np.isnan(arrays[target])) for i in weighing}
    for i in keys:
        labels, codes = to_labels(columns[i])
        arrays[i] = labels.to_numpy()[codes]
    return {
        "table": {table.names[i]: array for i, array in arrays.items()},
        "value": names[0],
        "by": [table.names[i] for i in keys],
        "given": [table.names[i] for i in covariates],
        "weights": names[-1] if weighing else None,
    }


def _load(table: Table, used: list[int], summed: list[int]) -> dict[int, Column]:
    if repeated := [i for i in used if used.count(i) > 1]:
        raise InputError(f"column {quoted(table.names[repeated[0]])} is given twice")
    columns = table.load(used)
    if columns[used[0]].rows.is_empty():
        raise InputError("the table has column names but no rows")
    return without_total(columns, summed)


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
