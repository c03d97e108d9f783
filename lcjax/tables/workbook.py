"""One sheet of an xlsx workbook, read with openpyxl."""

import functools
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from lcjax.tables import limits
from lcjax.tables.header import find_header, numeric_columns, row_with_names
from lcjax.tables.messages import InputError, counted, listed, quoted, say
from lcjax.tables.options import ReadOptions
from lcjax.tables.spelling import UNCOMPUTED, name_key
from lcjax.tables.table import HEAD_ROWS, ROW, Table, as_frame


def read_workbook(path: Path, archive: zipfile.ZipFile, options: ReadOptions) -> Table:
    """Read the stated sheet, or else the only one that holds a likely table."""
    size = sum(member.file_size for member in archive.infolist())
    limits.check(size, limits.MAX_WORKBOOK_BYTES, "bytes in a workbook", "save it as CSV")
    head_rows = HEAD_ROWS + (options.header_row or 0)
    # openpyxl warns of the styles and charts that it passes over.
    with warnings.catch_warnings(action="ignore"):
        workbook = _Workbook(path.read_bytes(), archive)
        rows = workbook.rows(_choose_sheet(workbook, options, head_rows))
    if count := sum(row.count(UNCOMPUTED) for row in rows):
        say(
            "warning",
            f"the sheet has {counted(count, 'formula')} with no stored value, read as "
            f"{UNCOMPUTED}; to compute them, open and save it in a spreadsheet program",
        )
    header, skip = find_header(_as_text(rows[:head_rows]), options)
    filled = [i for i in range(skip, len(rows)) if any(_text(cell).strip() for cell in rows[i])]
    # A column may start below the rows that showed the header.
    used = (j for i in filled for j, x in enumerate(rows[i][len(header) :]) if x is not None)
    header += [""] * (max(used, default=-1) + 1)
    frame = as_frame([_column([rows[i] for i in filled], c) for c in range(len(header))])
    frame = frame.with_columns(pl.Series(ROW, filled, pl.UInt32) + 1)
    return Table.of_frame(header, frame.lazy(), options)


class _Workbook:
    """openpyxl shows either a sheet's formulas or the values that are stored for them."""

    def __init__(self, content: bytes, archive: zipfile.ZipFile) -> None:
        import openpyxl  # slow to import, and most tables are no workbooks

        load = functools.partial(openpyxl.load_workbook, read_only=True, keep_links=False)
        self._book = functools.cache(lambda stored: load(io.BytesIO(content), data_only=stored))
        self.names = [sheet.title for sheet in self._book(False).worksheets]
        # XlsxWriter stores 0 for every formula, and asks the spreadsheet to compute them.
        settings = archive.read("xl/workbook.xml")
        self._recomputes = re.search(rb"fullCalcOnLoad=.(1|true)", settings) is not None

    def rows(self, name: str, count: int | None = None) -> list[list[Any]]:
        """The values of a sheet's first rows, from the first column that has any."""
        rows, formulas, size = [], {}, 0
        for i, row in enumerate(self._cells(name, count, stored=False)):
            rows.append([cell.value for cell in row])
            if found := [j for j, cell in enumerate(row) if cell.data_type == "f"]:
                formulas[i] = found
            size += len(row)
            limits.check(size, limits.MAX_SHEET_CELLS, "cells in a sheet", "save it as CSV")
        again = enumerate(self._cells(name, count, stored=True) if formulas else ())
        stored = {(i, j): row[j] for i, row in again for j in formulas.get(i, ())}
        # A cell's type is "f" for a formula, "e" for an error, and "n" for a number or nothing.
        results = [cell.value for cell in stored.values() if cell.data_type != "e"]
        are_fake = self._recomputes and not any(results)
        for (i, j), cell in stored.items():
            # A formula whose result is text may well have given the empty string.
            is_uncomputed = cell.data_type == "n" and (are_fake or cell.value is None)
            rows[i][j] = UNCOMPUTED if is_uncomputed else cell.value
        left = min((j for row in rows for j, x in enumerate(row) if x is not None), default=0)
        return [row[left:] for row in rows]

    def _cells(self, name: str, count: int | None, stored: bool) -> Iterator[Any]:
        sheet: Any = self._book(stored)[name]
        sheet.reset_dimensions()  # some programs state too small a size
        return sheet.iter_rows(max_row=count)


def _choose_sheet(workbook: _Workbook, options: ReadOptions, head_rows: int) -> str:
    if options.sheet is not None:
        for key in (str, name_key):
            for name in workbook.names:
                if key(name) == key(options.sheet):
                    return name
        known = listed(workbook.names)
        raise InputError(f"there is no sheet {quoted(options.sheet)}; there are {known}")
    merits = {}
    for name in workbook.names:
        rows = _as_text(workbook.rows(name, head_rows))
        has_names = row_with_names(rows, options.wanted) is not None
        merits[name] = has_names, bool(numeric_columns(rows)), any(map(any, rows))
    best = [name for name, merit in merits.items() if merit == max(merits.values())]
    if len(best) > 1 and any(merits[best[0]]):
        raise InputError(f"the sheets {listed(best)} each hold a table; choose one with --sheet")
    if len(merits) > 1:
        say("note", f"reading the sheet {quoted(best[0])}; --sheet chooses another")
    return best[0]


def _column(rows: list[list[Any]], index: int) -> pl.Series:
    """Each cell's text, and its number if it is stored as one and so needs no parsing."""
    cells: list[Any] = [row[index] if index < len(row) else None for row in rows]
    numbers = [float(cell) if type(cell) in (int, float) else None for cell in cells]
    text = pl.Series("text", list(map(_text, cells)), pl.String)
    return pl.DataFrame([text, pl.Series("number", numbers, pl.Float64)]).to_struct()


def _as_text(rows: list[list[Any]]) -> list[list[str]]:
    width = max(map(len, rows), default=0)
    return [[*map(_text, row), *[""] * (width - len(row))] for row in rows]


def _text(cell: Any) -> str:
    """A number, a date or a truth value as a person would type it."""
    if cell is None or isinstance(cell, str):
        return cell or ""
    return str(cell).lower().removesuffix(".0").removesuffix(" 00:00:00")
