"""A column's cells as numbers, limits or ranges, with a decimal point or a decimal comma."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from lcjax.tables.messages import InputError, quoted, say
from lcjax.tables.spelling import (
    GROUP_MARKS,
    MINUS,
    MISSING,
    NON_DETECTS,
    NUMBER,
    TOTAL,
    mostly_numbers,
    split_ends,
)
from lcjax.tables.table import HEAD_ROWS, MIXED, Column, Table, as_text

# More bad cells than this would drown a message.
_SHOWN_CELLS = 5
# A total is often rounded for display.
_TOTAL_TOLERANCE = 1e-3
# The sum of one row is no evidence of a total.
_FEWEST_SUMMED = 2
_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}


def to_numbers(column: Column) -> np.ndarray:
    """Float64 values, NaN where missing. Any other cell is an error that gives its row."""
    return to_ends(column, ranges=False)[0]


def to_ends(column: Column, ranges: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The same as low and high ends, which differ for cells such as <0.006, 10-19 and 65+.

    If all cells are numbers or missing, the two are one array.
    """
    low, high, bad = _parse(column, ranges)
    if bad.size:
        is_backwards = low.item(bad[0]) > high.item(bad[0])
        raise InputError(_complaint(column, bad, is_backwards) + column.table.advice)
    return low, high


def to_weights(column: Column, present: np.ndarray) -> np.ndarray:
    """The weight of each row whose value is `present`, and 0 for the others."""
    weights = np.where(present, to_numbers(column), 0.0)
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        fault = "missing" if np.isnan(weights[bad][0]) else f"{weights[bad][0]:g}"
        raise InputError(
            f"the weight in row {column.first_row(bad)} of {column} is {fault}; "
            "each value needs a finite weight of 0 or more"
        )
    return weights


def without_total(columns: dict[int, Column], summed: Sequence[int]) -> dict[int, Column]:
    """The columns, less a last row that is the total of one of those `summed`."""
    rows = columns[summed[0]].rows
    if len(rows) <= _FEWEST_SUMMED or not any(_ends_in_total(columns[i]) for i in summed):
        return columns
    say("note", f"left out row {rows[-1]}, which is the total of the rows above")
    return {i: replace(c, cells=c.cells[:-1], rows=rows[:-1]) for i, c in columns.items()}


def _ends_in_total(column: Column) -> bool:
    """Whether the last row says so in place of a number, or says so elsewhere and holds the sum."""
    if TOTAL.fullmatch(as_text(column.cells[-1:])[0]):
        return True
    low, high, _ = _parse(column, ranges=True)
    with np.errstate(all="ignore"):
        # With the limits such as <3, and without them, as a spreadsheet adds.
        sums = [np.sum(low[:-1], where=(low == high)[:-1])]
        sums += [] if high is low else [np.nansum(np.where(low > -np.inf, low, high)[:-1])]
    if low[-1] != high[-1] or not np.isclose(low[-1], sums, _TOTAL_TOLERANCE, atol=0).any():
        return False
    *_, last_row = (batch.tail(1).rechunk() for batch in column.table.batches())
    return any(TOTAL.fullmatch(as_text(cells)[0]) for cells in last_row)


def _parse(column: Column, ranges: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The low and the high ends, and the positions of the cells that cannot be read."""
    missing = pl.Series(column.table.options.missing, dtype=pl.String).str.strip_chars()
    values, text = _stored_and_typed(column.cells)
    if len(missing):
        text = text.set(text.str.to_lowercase().is_in(missing.str.to_lowercase().to_list()), "")
    decimal = column.decimal = column.decimal or _find_decimal_mark(column, text)
    values = values.fill_null(_to_float(text, decimal))
    low = high = values.to_numpy()
    if (codes := _to_float(missing, decimal).drop_nulls().to_numpy()).size:  # as -999 for -999.0
        low = high = np.where(np.isin(low, codes), np.nan, low)
    words = values.is_null().arg_true()
    words = words.filter(~text[words].str.to_lowercase().is_in(list(MISSING))).to_numpy()
    if ranges and words.size:
        low, high = low.copy(), high.copy()
        low[words], high[words] = (_to_float(end, decimal) for end in split_ends(text[words]))
    return low, high, words[~(low[words] <= high[words])]


def _stored_and_typed(cells: pl.Series) -> tuple[pl.Series, pl.Series]:
    """The numbers that the file stores as such, and the trimmed text of the other cells."""
    if cells.dtype.is_numeric():
        return cells.cast(pl.Float64), pl.repeat("", len(cells), eager=True)
    text = as_text(cells).str.strip_chars()
    if cells.dtype == MIXED:
        stored = cells.struct.field("number")
        return stored, text.set(stored.is_not_null(), "")
    return pl.repeat(None, len(cells), dtype=pl.Float64, eager=True), text


def _to_float(text: pl.Series, decimal: str) -> pl.Series:
    """Null where a cell is no number with this decimal mark."""
    if decimal == ".":
        plain = text.cast(pl.Float64, strict=False)
        if not text.filter(plain.is_null()).str.contains(NUMBER["."]).any():
            return plain
    cell = pl.first()
    bare = cell.str.replace_all(f"[{GROUP_MARKS[decimal]}]", "")
    number = bare.str.replace_many([decimal, MINUS], [".", "-"]).cast(pl.Float64, strict=False)
    return text.to_frame().select(pl.when(cell.str.contains(NUMBER[decimal])).then(number))[:, 0]


def _complaint(column: Column, bad: np.ndarray, is_backwards: bool) -> str:
    shown = bad[:_SHOWN_CELLS]
    cells = as_text(column.cells[shown]).str.strip_chars()
    (row, cell), *others = zip(column.rows[shown], cells, strict=True)
    first, decimal = f"row {row} of {column} holds {quoted(cell)}", column.decimal or "."
    if is_backwards:
        return f"{first}, which is not a number, nor a range from a low end to a high one"
    if cell.lower() in NON_DETECTS:
        return (
            f"{first}, a non-detect, and leaving those out would bias the fit; put the detection "
            "limit there and mark such rows in a column for --below, or write them as in <0.5"
        )
    if re.match(NUMBER[_OTHER_MARK[decimal]], cell):
        return (
            f"{first}, but the column is read with a decimal {_MARK_NAMES[decimal]}; "
            "write all its numbers one way, and name the mark with --decimal"
        )
    also = ", ".join(f"row {row} {quoted(cell)}" for row, cell in others)
    also += " and more" * (len(bad) > _SHOWN_CELLS)
    may_be_header = bad[0] == 0 and row <= HEAD_ROWS
    return (
        f"{first}, which is not a number{f' (nor are {also})' if also else ''}; "
        "mend the cell, or pass its text to --missing to count it as a missing value"
        + f"; if the column names are there, pass --header-row {row}"
        * bool(may_be_header)
    )


def _find_decimal_mark(column: Column, text: pl.Series) -> str:
    """By a cell such as 0,5 or 1,234.5; or else by the context. 1,234 may stay in doubt."""
    marked = text.filter(text.str.contains("[.,]"))
    if decimal := _telling_mark(marked.head(HEAD_ROWS)):
        return decimal
    # Cells with more than digits and marks may be limits or ranges, whose ends can tell too.
    worded = text.filter(text.str.contains("^[^0-9-]|.[^0-9.,]")).unique(maintain_order=True)
    numbers = pl.concat([text, *split_ends(worded)])
    marked = numbers.filter(numbers.str.contains("[.,]"))
    if decimal := _telling_mark(marked):
        return decimal
    unclear = marked.filter(marked.str.contains(NUMBER["."]))
    if not (marks := [mark for mark in ".," if unclear.str.contains(mark, literal=True).any()]):
        return "."
    cell, has_whole_numbers = unclear[0], numbers.str.contains("^-?[0-9]+$").any()
    mark = "." if "." in cell else ","
    row = column.first_row(text.str.contains(cell, literal=True).to_numpy())
    where = f"{quoted(cell)} in row {row} of {column}"
    decimal = _mark_by_context(column.table, mark, has_whole_numbers) if len(marks) == 1 else None
    readings = {mark: cell.replace(mark, "."), _OTHER_MARK[mark]: cell.replace(mark, "")}
    if decimal is None:
        choices = (f"--decimal '{choice}' for {number}" for choice, number in readings.items())
        raise InputError(f"{where} can be read two ways; pass {' or '.join(choices)}")
    if (mark, decimal) != (".", "."):
        say("note", f"{where} is read as {readings[decimal]}; if not, pass --decimal")
    return decimal


def _telling_mark(text: pl.Series) -> str | None:
    """The decimal mark under which more cells are numbers, if either is."""
    point, comma = (text.str.contains(NUMBER[mark]).arg_true() for mark in ".,")
    if point.equals(comma):
        return None
    return "." if len(point) >= len(comma) else ","


def _mark_by_context(table: Table, mark: str, has_whole_numbers: bool) -> str | None:
    """The decimal mark of a column in which `mark` always has three digits after it."""
    numeric = (pl.Series(cells).str.strip_chars() for cells in table.head if mostly_numbers(cells))
    neighbours = {_telling_mark(cells) for cells in numeric} - {None}
    # A label such as 1.2 can pass for a number, so it takes the delimiter too to infer thousands.
    delimiter_suggests = {",": ".", ";": ","}.get(table.options.delimiter or "")
    if len(neighbours) == 1:
        (decimal,) = neighbours
        return decimal if decimal in (mark, delimiter_suggests) else None
    if neighbours or delimiter_suggests == ",":
        return None
    if mark == ".":
        # Beside 987, 1.234 may well be thousands.
        return "." if delimiter_suggests or not has_whole_numbers else None
    return "." if delimiter_suggests and has_whole_numbers else None
