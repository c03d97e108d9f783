"""A column's cells as numbers, with its decimal mark settled by evidence or by the user."""

import dataclasses
import re

import numpy as np
import polars as pl

from lcjax.cli.messages import InputError, quoted, say
from lcjax.cli.options import ReadOptions
from lcjax.cli.tables.ranges import split_ends
from lcjax.cli.tables.spelling import (
    GROUP_MARKS,
    MINUS,
    MISSING,
    NON_DETECTS,
    NUMBER,
    mostly_numbers,
)
from lcjax.cli.tables.table import HEAD_ROWS, MIXED, ROW, Table, as_text

_SHOWN_CELLS = 5
_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}


@dataclasses.dataclass(frozen=True)
class NumberColumn:
    """How to read one column of a table as numbers."""

    index: int
    name: str
    decimal: str
    missing: tuple[str, ...]
    advice: str

    @classmethod
    def of(cls, table: Table, index: int, options: ReadOptions) -> "NumberColumn":
        """Settle the decimal mark, or refuse if 1.234 or 1,234 could be read both ways."""
        missing = tuple(text.strip().lower() for text in options.missing)
        decimal = options.decimal or _find_decimal_mark(table, index, missing)
        return cls(index, table.names[index], decimal, missing, table.advice)

    def parse(self, batch: pl.DataFrame) -> np.ndarray:
        """Float64 values, NaN where missing. Any other cell is an error that gives its row."""
        return self._read(batch, ranges=False)[0]

    def parse_ends(self, batch: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The same as low and high ends, which differ for cells such as <0.006, 10-19 and 65+."""
        return self._read(batch, ranges=True)

    def _read(self, batch: pl.DataFrame, ranges: bool) -> tuple[np.ndarray, np.ndarray]:
        values, text = _split(batch[str(self.index)])
        if text is not None:
            text = _without(text, self.missing)
            values = values.fill_null(_to_float(text, self.decimal))
        numbers = values.fill_null(np.nan).to_numpy()
        codes = _to_float(pl.Series(self.missing, dtype=pl.String), self.decimal).drop_nulls()
        low = np.where(np.isin(numbers, codes.to_numpy()), np.nan, numbers)
        if text is None or not (bad := values.is_null() & text.is_not_null()).any():
            return low, low
        rows = (bad & ~text.str.to_lowercase().is_in(list(MISSING))).arg_true().to_numpy()
        high = low.copy()
        if ranges and rows.size:
            ends = (_to_float(end, self.decimal) for end in split_ends(text[rows]))
            low[rows], high[rows] = (end.fill_null(np.nan).to_numpy() for end in ends)
        if (rows := rows[~(low[rows] <= high[rows])]).size:
            first = int(rows[0])
            complaint = self._complaint(batch[ROW][rows], text[rows], low[first] > high[first])
            is_word = text[first].lower() not in NON_DETECTS and np.isnan(low[first])
            if is_word and first == 0 and (row := batch[ROW][0]) <= HEAD_ROWS:
                complaint += f"; if the column names are there, pass --header-row {row}"
            raise InputError(complaint + self.advice)
        return low, high

    def _complaint(self, rows: pl.Series, cells: pl.Series, backwards: bool) -> str:
        first = f"row {rows[0]} of column {quoted(self.name)} holds {quoted(cells[0])}"
        if backwards:
            return f"{first}, which is not a number, nor a range from a low end to a high one"
        if cells[0].lower() in NON_DETECTS:
            return (
                f"{first}, a non-detect, and leaving those out would bias the fit; put the "
                "detection limit there and mark such rows in a column for --below, or write "
                "them as in <0.5"
            )
        if re.match(NUMBER[_OTHER_MARK[self.decimal]], cells[0]):
            return (
                f"{first}, but the column is read with a decimal {_MARK_NAMES[self.decimal]}; "
                "write all its numbers one way, and name the mark with --decimal"
            )
        others = list(zip(rows[1:_SHOWN_CELLS], cells[1:_SHOWN_CELLS], strict=True))
        also = ", ".join(f"row {row} {quoted(cell)}" for row, cell in others)
        also += " and more" if len(rows) > _SHOWN_CELLS else ""
        return (
            f"{first}, which is not a number{f' (nor are {also})' if also else ''}; "
            "mend the cell, or pass its text to --missing to count it as a missing value"
        )


def _split(cells: pl.Series) -> tuple[pl.Series, pl.Series | None]:
    """The numbers that the file stores as such, and the trimmed text of the other cells."""
    if cells.dtype.is_numeric():
        return cells.cast(pl.Float64), None
    text = as_text(cells).str.strip_chars()
    if cells.dtype == MIXED:
        stored = cells.struct.field("number")
        return stored, text.set(stored.is_not_null(), "")
    return pl.repeat(None, len(cells), dtype=pl.Float64, eager=True), text


def _without(text: pl.Series, missing: tuple[str, ...]) -> pl.Series:
    """Null for the cells that the user called missing."""
    if not missing:
        return text
    cell = pl.first()
    return text.to_frame().select(pl.when(~cell.str.to_lowercase().is_in(missing)).then(cell))[:, 0]


def _to_float(text: pl.Series, decimal: str) -> pl.Series:
    """Null where a cell is no number in this notation."""
    if decimal == ".":
        plain = text.cast(pl.Float64, strict=False)
        if not text.filter(plain.is_null()).str.contains(NUMBER["."]).any():
            return plain
    cell = pl.first()
    bare = cell.str.replace_all(f"[{GROUP_MARKS[decimal]}]", "")
    number = bare.str.replace_many([decimal, MINUS], [".", "-"]).cast(pl.Float64, strict=False)
    return text.to_frame().select(pl.when(cell.str.contains(NUMBER[decimal])).then(number))[:, 0]


def _telling_mark(text: pl.Series) -> str | None:
    """The decimal mark under which more cells are numbers, if either is."""
    point, comma = (text.str.contains(NUMBER[mark]).arg_true() for mark in ".,")
    if point.equals(comma):
        return None
    return "." if len(point) >= len(comma) else ","


def _numbers_in(rows: pl.Series, text: pl.Series) -> tuple[pl.Series, pl.Series]:
    """The cells with their rows, and each limit or range as its ends."""
    worded = text.str.contains("^[^0-9-]|.[^0-9.,]").fill_null(False)
    if not worded.any():
        return rows, text
    others, (low, high) = rows.filter(worded), split_ends(text.filter(worded))
    return pl.concat([rows, others, others]), pl.concat([text, low, high])


def _find_decimal_mark(table: Table, index: int, missing: tuple[str, ...]) -> str:
    unclear: dict[str, tuple[int, str]] = {}
    has_whole_numbers = False
    for batch in table.batches([index]):
        text = _split(batch[str(index)])[1]
        if text is None:
            return "."
        rows, text = _numbers_in(batch[ROW], _without(text, missing))
        marked = text.str.contains("[.,]")
        if mark := _telling_mark(text.filter(marked)):
            return mark
        has_whole_numbers |= text.str.contains("^-?[0-9]+$").any()
        for mark in ".,":
            found = (
                text.str.contains(mark, literal=True) & text.str.contains(NUMBER["."])
            ).arg_true()
            if len(found):
                unclear.setdefault(mark, (rows[found[0]], text[found[0]]))
    if not unclear:
        return "."
    mark, (row, cell) = next(iter(unclear.items()))
    where = f"{quoted(cell)} in row {row} of column {quoted(table.names[index])}"
    decimal = _infer_from_context(table, mark, has_whole_numbers) if len(unclear) == 1 else None
    readings = {mark: cell.replace(mark, "."), _OTHER_MARK[mark]: cell.replace(mark, "")}
    if decimal is None:
        choices = (f"--decimal '{choice}' for {number}" for choice, number in readings.items())
        raise InputError(f"{where} can be read two ways; pass {' or '.join(choices)}")
    if (mark, decimal) != (".", "."):
        say("note", f"{where} is read as {readings[decimal]}; if not, pass --decimal")
    return decimal


def _infer_from_context(table: Table, mark: str, has_whole_numbers: bool) -> str | None:
    """The decimal mark of a column in which `mark` always has three digits after it."""
    numeric = (pl.Series(cells).str.strip_chars() for cells in table.head if mostly_numbers(cells))
    neighbours = {_telling_mark(cells) for cells in numeric} - {None}
    # A label such as 1.2 can pass for a number, so a neighbour alone never makes thousands.
    delimiter_suggests = {",": ".", ";": ","}.get(table.delimiter or "")
    if len(neighbours) == 1:
        (decimal,) = neighbours
        return decimal if decimal in (mark, delimiter_suggests) else None
    if neighbours or delimiter_suggests == ",":
        return None
    if mark == ".":
        # Beside 987, 1.234 may well be thousands.
        return "." if delimiter_suggests or not has_whole_numbers else None
    return "." if delimiter_suggests and has_whole_numbers else None
