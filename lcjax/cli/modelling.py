"""A table's rows on their way into `fit_table`, and into the model that it returns."""

import collections
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from lcjax.cli import reports, rowwise
from lcjax.cli.labels import KnownLabels
from lcjax.cli.messages import InputError, counted, listed, quoted, say
from lcjax.cli.observations import (
    GroupIndex,
    as_labels,
    check_labels,
    find_value_column,
    parse_weights,
)
from lcjax.cli.options import Extras, ReadOptions
from lcjax.cli.tables import ROW, NumberColumn, Table, as_text
from lcjax.cli.totals import batches_without_total
from lcjax.regression.model import TableModel


def read_for_fit(
    table: Table,
    value: str | None,
    by: Sequence[str],
    given: Sequence[str],
    weight: str | None,
    options: ReadOptions,
) -> dict[str, Any]:
    """The arguments of `fit_table`. Labels are text, as typed."""
    keys = [table.find(name, "--by") for name in by]
    covariates = [table.find(name, "--given") for name in given]
    weighing = [] if weight is None else [table.find(weight, "--weight")]
    target = find_value_column(table, value, [*keys, *covariates, *weighing])
    used = [target, *keys, *covariates, *weighing]
    names = [table.names[column] for column in used]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"column {quoted(repeated[0])} is given twice, or two have that name")
    readers = [NumberColumn.of(table, column, options) for column in (target, *covariates)]
    weighers = [NumberColumn.of(table, column, options) for column in weighing]
    indices = {column: GroupIndex(1) for column in keys}

    parts = collections.defaultdict(list)
    for batch in batches_without_total(table, used, [readers[0], *weighers]):
        for reader in readers:
            parts[reader.index].append(reader.parse(batch))
        for reader in weighers:
            parts[reader.index].append(parse_weights(reader, batch, ~np.isnan(parts[target][-1])))
        for column, index in indices.items():
            parts[column].append(index.add(batch, [column]))
    columns = {table.names[column]: np.concatenate(parts.pop(column)) for column in used}
    for column, index in indices.items():
        name = table.names[column]
        check_labels(index.known, [name])
        columns[name] = index.known[:, 0].to_numpy()[columns[name]]
    return {
        "table": columns,
        "value": names[0],
        "by": [table.names[column] for column in keys],
        "given": [table.names[column] for column in covariates],
        "weights": names[-1] if weighing else None,
    }


def describe(model: TableModel) -> None:
    """Print the summary, and note what it does not show."""
    if model.left_out:
        rows = f"{model.left_out:,} of {counted(model.n, 'row')}"
        say("note", f"left out {rows}, for a value far from its prediction or outside --support")
    reports.print_terms(model.summary())


class RowScorer:
    """Finds a model's columns in a table, and answers for each row."""

    def __init__(
        self,
        model: TableModel,
        table: Table,
        value: str | None,
        by: Sequence[str],
        options: ReadOptions,
    ) -> None:
        """Without a `value`, there are no scores."""
        self.table, self.is_scored = table, value is not None
        self.keys = [table.find(name, "--by") for name in by]
        numbers = {name: table.find(name, "the model") for name in model.given}
        numbers |= {} if value is None else {model.value: table.find(value, "--value")}
        self.readers = {name: NumberColumn.of(table, i, options) for name, i in numbers.items()}
        # Labels are matched here, and the model is given their positions.
        self.labels = [KnownLabels(key.labels, options.missing) for key in model.keys]
        numbered = (key._replace(labels=np.arange(len(key.labels))) for key in model.keys)
        self.model = dataclasses.replace(model, keys=tuple(numbered))
        self.new: dict[str, tuple[int, str]] = {}

    def print_rows(self, extras: Extras) -> None:
        """Every cell is checked before the first row is printed."""
        for batch in self.table.batches(
            [*self.keys, *(r.index for r in self.readers.values())] or None
        ):
            for column, known in zip(self.keys, self.labels, strict=True):
                known.find(batch[str(column)], self.table.names[column])
            for reader in self.readers.values():
                reader.parse(batch)
        scores = rowwise.SCORES if self.is_scored else ()
        reports.print_header(self.table.header, [*scores, *rowwise.prediction_names(extras)])
        for batch in self.table.batches():
            reports.print_rows([*map(as_text, batch.drop(ROW)), *self._answers(batch, extras)])
        for name, (count, example) in self.new.items():
            rows = f"{counted(count, 'row')} with a new label in {quoted(name)}"
            say("note", f"the prediction is wider for {rows}; the first is {example}")

    def _answers(self, batch: pl.DataFrame, extras: Extras) -> Iterator[np.ndarray]:
        rows = {name: reader.parse(batch) for name, reader in self.readers.items()}
        for name, column, known in zip(self.model.by, self.keys, self.labels, strict=True):
            rows[name] = known.find(cells := batch[str(column)], self.table.names[column])
            if (new := np.flatnonzero(rows[name] < 0)).size:
                label = as_labels([cells[new[:1]]]).row(0)
                example = f"row {batch[ROW][int(new[0])]} ({listed(label)})"
                count, example = self.new.get(name, (0, example))
                self.new[name] = count + len(new), example
        rows = rows or {ROW: batch[ROW].to_numpy()}  # a model of no columns needs only their number
        if self.is_scored:
            yield from self.model.score(rows).values()
        levels = list(dict.fromkeys(extras.quantiles))
        if extras.interval is not None:
            levels += [(1 - extras.interval) / 2, (1 + extras.interval) / 2]
        if levels:
            yield from np.asarray(self.model.predict(rows).icdf(np.array(levels)[:, None]))
