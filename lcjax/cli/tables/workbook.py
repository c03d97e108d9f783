"""One sheet of an xlsx workbook."""

import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from xml.etree import ElementTree

import fastexcel
import polars as pl

from lcjax.cli import limits
from lcjax.cli.messages import InputError, counted, listed, quoted, say
from lcjax.cli.options import ReadOptions
from lcjax.cli.tables import sheet_xml
from lcjax.cli.tables.header import find_layout, numeric_columns, row_with_names
from lcjax.cli.tables.source import Source
from lcjax.cli.tables.spelling import name_key
from lcjax.cli.tables.table import HEAD_ROWS, ROW, Table, as_text

_BATCH_ROWS = 2**16

# fastexcel gives both as a date with a time. A time alone falls on the workbook's day zero.
_TIME_OF_DAY = r"^(?:1899-12-3[01]|1904-01-01) ([0-9]{2}:[0-9]{2}:[0-9.]+)$"
_DATE = r"^([0-9]{4}-[0-9]{2}-[0-9]{2}) 00:00:00$"
_DAMAGE = (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError)


def read_workbook(source: Source, options: ReadOptions) -> Table:
    """Read the stated sheet, or else the only one that holds a likely table."""
    try:
        with zipfile.ZipFile(source.path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            limits.check(size, limits.MAX_WORKBOOK_BYTES, "bytes in a workbook", "save it as CSV")
            parts = sheet_xml.sheet_parts(archive)
            patched = sheet_xml.with_faults_as_text(archive, parts.values())
            workbook = fastexcel.read_excel(patched or source.path.read_bytes())

            def load(name: str) -> pl.DataFrame:
                sheet_xml.check_size(archive, parts[name])
                return _load_cells(workbook, name)

            cells = _choose_sheet(list(parts), load, options)
    except (*_DAMAGE, KeyError) as error:
        raise InputError(f"the workbook is damaged ({str(error).splitlines()[0]})") from error
    if count := sum((c.struct.field("text") == sheet_xml.UNCOMPUTED).sum() for c in cells):
        say(
            "warning",
            f"the sheet has {counted(int(count), 'formula')} with no stored value, read as "
            f"{sheet_xml.UNCOMPUTED}; to compute them, open and save it in a spreadsheet program",
        )
    header, skip = find_layout(_first_rows(cells, options), options)
    filled = pl.any_horizontal(pl.exclude(ROW).struct.field("text").str.strip_chars() != "")
    body = cells.with_row_index(ROW, offset=1).slice(skip).filter(filled)

    def read(columns: Sequence[int]) -> Iterator[pl.DataFrame]:
        return body.select(*map(str, columns), ROW).iter_slices(_BATCH_ROWS)

    return Table(header, read)


def _choose_sheet(
    names: list[str], load: Callable[[str], pl.DataFrame], options: ReadOptions
) -> pl.DataFrame:
    if options.sheet is not None:
        for key in (str, name_key):
            for name in names:
                if key(name) == key(options.sheet):
                    return load(name)
        raise InputError(f"there is no sheet {quoted(options.sheet)}; there are {listed(names)}")
    best, best_merit, tied = pl.DataFrame(), (False, False, False), []
    for name in names:
        cells = load(name)
        rows = _first_rows(cells, options)
        has_names = row_with_names(rows, options.wanted) is not None
        merit = (has_names, bool(numeric_columns(rows)), bool(rows))
        if merit > best_merit:
            best, best_merit, tied = cells, merit, [name]
        elif merit == best_merit and rows:
            tied.append(name)
    if len(tied) > 1:
        raise InputError(f"the sheets {listed(tied)} each hold a table; choose one with --sheet")
    if tied and len(names) > 1:
        say("note", f"reading the sheet {quoted(tied[0])}; --sheet chooses another")
    return best


def _first_rows(cells: pl.DataFrame, options: ReadOptions) -> list[tuple[str, ...]]:
    head = cells.head(HEAD_ROWS + (options.header_row or 0))
    return pl.DataFrame([as_text(column) for column in head]).rows()


def _load_cells(workbook: fastexcel.ExcelReader, name: str) -> pl.DataFrame:
    """A sheet from its first row on, each cell as its text and any number stored in it."""
    sheets = [
        workbook.load_sheet(name, header_row=None, skip_rows=0, dtypes=dtype)
        for dtype in ("string", "float", "boolean")
    ]
    texts, numbers, truths = (sheet.to_polars() for sheet in sheets)
    text, number = pl.col("text"), pl.col("number")
    # fastexcel turns text into numbers too, but only stored numbers and booleans into booleans.
    stored = pl.col("truth").is_not_null() & text.str.contains("[0-9]")
    # Its text for a number stops at nine decimals.
    rounded = (text.cast(pl.Float64, strict=False) != number) | text.str.contains(r"\.[0-9]{7}")
    shown = text.str.replace(_TIME_OF_DAY, "$1").str.replace(_DATE, "$1")
    cell = pl.struct(
        text=pl.when(stored & rounded).then(number.cast(pl.String)).otherwise(shown),
        number=pl.when(stored).then(number),
    )
    columns = []
    for i in range(texts.width):
        views = {"text": texts[:, i], "number": numbers[:, i], "truth": truths[:, i]}
        columns.append(pl.DataFrame(views).select(cell.alias(str(i))).to_series())
    return pl.DataFrame(columns)
