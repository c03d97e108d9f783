"""One sheet of an xlsx workbook."""

import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from xml.etree import ElementTree

import fastexcel
import polars as pl

from lcjax.cli import limits
from lcjax.cli.messages import InputError, listed, quoted, say
from lcjax.cli.options import ReadOptions
from lcjax.cli.tables.header import find_layout, numeric_columns, row_with_names
from lcjax.cli.tables.source import BLOCK_BYTES, Source
from lcjax.cli.tables.spelling import name_key
from lcjax.cli.tables.table import HEAD_ROWS, ROW, Table, as_text

_BATCH_ROWS = 2**16

_DIMENSION = re.compile(rb'<(?:\w+:)?dimension ref="(?:\w+:)?([A-Z]+)(\d+)"')
_ERROR_CELL = re.compile(
    rb'<(?:\w+:)?c (?=[^>]*\bt="e")[^>]*\br="([A-Z]+)(\d+)"[^>]*(?<!/)>.*?<(?:\w+:)?v>([^<]*)', re.S
)
_DAMAGE = (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError)


def read_workbook(source: Source, options: ReadOptions) -> Table:
    """Read the stated sheet, or else the only one that holds a likely table."""
    try:
        with zipfile.ZipFile(source.path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            limits.check(size, limits.MAX_WORKBOOK_BYTES, "bytes in a workbook", "save it as CSV")
            parts = _sheet_parts(archive)
            workbook = fastexcel.read_excel(source.path.read_bytes())

            def load(name: str) -> pl.DataFrame:
                return _load_cells(workbook, name, _error_cells(archive, parts[name]))

            cells = _choose_sheet(list(parts), load, options)
    except (*_DAMAGE, KeyError) as error:
        raise InputError(f"the workbook is damaged ({str(error).splitlines()[0]})") from error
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


def _load_cells(
    workbook: fastexcel.ExcelReader, name: str, errors: dict[int, dict[int, str]]
) -> pl.DataFrame:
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
    cell = pl.struct(
        text=pl.when(stored & rounded)
        .then(number.cast(pl.String))
        .otherwise(text.str.replace(r"^([0-9]{4}-[0-9]{2}-[0-9]{2}) 00:00:00$", "$1")),
        number=pl.when(stored).then(number),
    )
    columns = []
    for i, column in enumerate(sheets[0].selected_columns):
        views = {"text": texts[:, i], "number": numbers[:, i], "truth": truths[:, i]}
        if found := errors.get(column.absolute_index):
            views["text"] = views["text"].scatter(list(found), list(found.values()))
        columns.append(pl.DataFrame(views).select(cell.alias(str(i))).to_series())
    return pl.DataFrame(columns)


def _sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """Where in the archive each worksheet is."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {
        link.attrib["Id"]: link.attrib["Target"]
        for link in links
        if link.attrib["Type"].endswith("/worksheet")
    }
    parts = {}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).findall(".//{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        if target := targets.get(link or ""):
            parts[sheet.attrib["name"]] = target[1:] if target[0] == "/" else f"xl/{target}"
    return parts


def _error_cells(archive: zipfile.ZipFile, part: str) -> dict[int, dict[int, str]]:
    """Cells such as #DIV/0!, by column and row. fastexcel would pass them off as empty."""
    errors: dict[int, dict[int, str]] = {}
    with archive.open(part) as stream:
        xml = stream.read(BLOCK_BYTES)
        if corner := _DIMENSION.search(xml):
            limits.check(
                (_column_index(corner[1]) + 1) * int(corner[2]),
                limits.MAX_SHEET_CELLS,
                f"cells in a sheet that reaches {(corner[1] + corner[2]).decode()}",
                "delete stray cells, or save it as CSV",
            )
        while xml:
            for letters, row, error in _ERROR_CELL.findall(xml) if b't="e"' in xml else ():
                errors.setdefault(_column_index(letters), {})[int(row) - 1] = error.decode()
            block = stream.read(BLOCK_BYTES)
            # The unfinished row is searched again with the next block.
            xml = block and xml[max(xml.rfind(b"row>"), len(xml) - BLOCK_BYTES, 0) :] + block
    return errors


def _column_index(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**i for i, letter in enumerate(letters[::-1])) - 1
