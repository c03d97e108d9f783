"""CSV and its relatives.

Polars parses the blocks of lines that are tidy. It refuses stray quotes and cannot say in which row
a fault lies, so the slower `csv` module reads the other blocks.
"""

import codecs
import contextlib
import csv
import dataclasses
import io
import itertools
import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TextIO

import polars as pl

from lcjax.tables import limits
from lcjax.tables.header import find_header, numeric_columns, row_with_names
from lcjax.tables.messages import InputError, quoted, reporting_damage, say
from lcjax.tables.options import ReadOptions
from lcjax.tables.spelling import is_number, mostly_numbers
from lcjax.tables.table import HEAD_ROWS, ROW, Table

# Large enough that the costs of a block vanish, and small enough to parse in little memory.
BLOCK_BYTES = 2**22
# In order of precedence: a comma is the likeliest to stand inside a cell.
_DELIMITERS = "\t;|,"
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
# The ASCII unit separator, which stands for the delimiter of a file with one column.
_NO_DELIMITER = "\x1f"
# A message shows this many bytes on each side of one that is not text.
_SHOWN_BYTES = 10


def read_delimited(open_bytes: Callable[[], Any], options: ReadOptions) -> Table:
    """Work out the delimiter and the header of a text file, which `open_bytes` opens anew."""
    csv.field_size_limit(limits.MAX_LINE_CHARACTERS)
    with _open_text(open_bytes, options.encoding) as text:
        lines = list(itertools.islice(_lines(text), HEAD_ROWS + (options.header_row or 0)))
    if options.encoding is None and 2 * sum("\0" in line for line in lines) > len(lines):
        raise InputError(
            "this is no table that lcjax reads: CSV, TSV, Parquet, xlsx or .npy; if it is text, "
            "name its encoding, as in --encoding utf-16-le"
        )
    if lines:
        lines[0] = lines[0].removeprefix("\ufeff")
    if declared := re.fullmatch(r"sep=(.)\s*", "".join(lines[:1])):  # Excel's hint
        lines[0] = "\n"
    stated = options.delimiter or (declared and declared[1])
    delimiter = _DELIMITER_NAMES.get(stated, stated) if stated else _find_delimiter(lines, options)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
        raise InputError(f"--delimiter takes one character, tab or space, not {quoted(delimiter)}")
    header, skip = find_header(_split(lines, delimiter), options)
    parser = _Parser(delimiter, _is_padded(lines, delimiter), len(header))

    def read(columns: Sequence[int]) -> Iterator[pl.DataFrame]:
        with _open_text(open_bytes, options.encoding) as text:
            yield from parser.batches(text, max(skip, bool(declared)), columns)

    may_be_spaced = not stated and len(header) == 1 and len(lines[-1].split()) > 1
    advice = "; if spaces separate the columns, pass --delimiter space" * may_be_spaced
    return Table(header, read, options._replace(delimiter=delimiter), advice)


@contextlib.contextmanager
def _open_text(open_bytes: Callable[[], Any], stated: str | None) -> Iterator[TextIO]:
    """The file as text, with every kind of line end as a newline."""
    with reporting_damage("file"), open_bytes() as stream:
        # The standard library's way to tell UTF-8, UTF-16 and UTF-32 apart.
        encoding = stated or json.detect_encoding(stream.read(4))
        stream.seek(0)
        try:
            is_utf8 = codecs.lookup(encoding).name == "utf-8"
            text = io.TextIOWrapper(stream, "utf-8-sig" if is_utf8 else encoding)
        except LookupError:
            raise InputError(f"--encoding {quoted(encoding)} is no known encoding") from None
        try:
            yield text
        except UnicodeDecodeError as error:
            near = error.object[max(error.start - _SHOWN_BYTES, 0) : error.start + _SHOWN_BYTES]
            raise InputError(
                f"the file is not valid {error.encoding} near {repr(near)[1:]}, and does not say "
                "which code page it has; name that with --encoding, such as cp1252 (Western "
                "European), cp1250 (Central European), cp1251 (Cyrillic), cp1254 (Turkish) or "
                "cp932 (Japanese), or save the file as UTF-8"
            ) from error


def _lines(text: TextIO) -> Iterator[str]:
    while line := text.readline(limits.MAX_LINE_CHARACTERS + 1):
        limits.check(len(line), limits.MAX_LINE_CHARACTERS, "characters in a line")
        yield line


def _find_delimiter(lines: list[str], options: ReadOptions) -> str:
    """The delimiter that gives a column of numbers, and the most rows of one width."""
    lines = [line for line in lines if line.strip()]
    merits = {}
    for delimiter in _DELIMITERS:
        rows = _split(lines, delimiter)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        later = rows[len(rows) // 2 :]  # past any title
        if widths and 2 * sum(len(row) > 1 for row in later) >= len(later):
            merits[delimiter] = (bool(numeric_columns(rows)), max(widths.values()))
    best = max(merits, key=lambda delimiter: merits[delimiter], default=_NO_DELIMITER)
    if not all(best in line for line in lines) and _is_spaced(lines, options):
        say("note", "spaces are read as separating the columns; if not, pass --delimiter")
        return " "
    # Commas may be decimal marks, unless the user has asked for several columns.
    may_be_decimal = best == "," and len(options.wanted) <= 1
    return _NO_DELIMITER if may_be_decimal and _is_one_column(lines, options) else best


def _is_one_column(lines: list[str], options: ReadOptions) -> bool:
    """Whether lines such as 1,5 are numbers with a decimal comma."""
    if "," in lines[0] and not all(map(is_number, lines[len(lines) // 2 :])):
        return False
    if words := [line for line in lines if not is_number(line)]:
        return len(words) <= len(lines) / 2 and "," not in words[-1]
    if options.decimal == "," or len({line.count(",") for line in lines}) > 1:
        return True
    raise InputError(
        f"lines such as {quoted(lines[0].strip())} could be one number or two columns; "
        "pass --delimiter ';' for one number, or --delimiter ',' for two columns"
    )


def _is_spaced(lines: list[str], options: ReadOptions) -> bool:
    """Whether spaces part every line alike, header and all, and not just as in 1 234."""
    lines = [line.strip() for line in lines if not line.startswith("#")]
    rows = _split(lines, " ")
    widths = set(map(len, rows))
    if len(widths) != 1 or widths == {1} or not numeric_columns(rows):
        return False
    if any(mark in lines[-1] for mark in "\t;|"):
        return False
    is_named = row_with_names(rows, options.wanted) is not None
    return is_named or not mostly_numbers(lines[len(lines) // 2 :])


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    padded = _is_padded(lines, delimiter)
    with reporting_damage("file"):
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=padded))


def _is_padded(lines: list[str], delimiter: str) -> bool:
    """Whether spaces follow the delimiter, and come before any opening quote."""
    suspects = (line.strip() for line in lines if f'{delimiter} "' in line)
    return delimiter == " " or not all(re.match(_tidy_line(delimiter), s) for s in suspects)


def _tidy_line(delimiter: str) -> str:
    """A pattern for a whole row in which quotes only enclose cells."""
    cell = f'(?:"(?:[^"]|"")*"|[^"\\x{ord(delimiter):02x}]*)'
    return f"^{cell}(?:\\x{ord(delimiter):02x}{cell})*$"


@dataclasses.dataclass
class _Parser:
    """Turns the lines below the header into rows of `width` cells."""

    delimiter: str
    padded: bool
    width: int
    has_warned: bool = False

    def batches(self, text: TextIO, skip: int, columns: Sequence[int]) -> Iterator[pl.DataFrame]:
        rest, size = _lines(text), 0
        done = sum(1 for _ in itertools.islice(self._reader(rest, strict=False), skip))
        while block := text.read(BLOCK_BYTES):
            block = (block + next(rest, "")).removesuffix("\n")
            limits.check(size := size + len(block), limits.MAX_BYTES, "bytes")
            batch, count = self._tidy(block, columns) or self._untidy(block, rest, columns, done)
            yield batch.with_columns(pl.col(ROW).cast(pl.UInt32) + done + 1)
            done += count

    def _reader(self, lines: Iterable[str], strict: bool) -> Any:
        padded = self.padded
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=padded, strict=strict)

    def _tidy(self, block: str, columns: Sequence[int]) -> tuple[pl.DataFrame, int] | None:
        """The rows that are not empty, with their places in the block; and the count of all."""
        bare = lines = pl.Series([block]).str.split("\n")[0]
        filled = lines.str.contains(f'[^\\s"\\x{ord(self.delimiter):02x}]')
        if '"' in block:
            if not lines.str.contains(_tidy_line(self.delimiter)).all():
                return None
            bare = lines.str.replace_all('"[^"]*"', "")
        widths = bare.str.count_matches(self.delimiter, literal=True) + 1
        if self.padded or not filled.any() or ((widths != self.width) & filled).any():
            return None
        text = block if filled.all() else lines.filter(filled).str.join("\n")[0]
        batch = pl.read_csv(
            # Without a line before it, Polars takes a first cell such as x^2 for a zlib header.
            f"\n{text}".encode(),
            skip_lines=1,
            has_header=False,
            separator=self.delimiter,
            columns=list(columns),
            infer_schema=False,
        )
        batch.columns = [str(column) for column in columns]
        return batch.with_columns(filled.arg_true().alias(ROW)), len(lines)

    def _untidy(
        self, block: str, rest: Iterator[str], columns: Sequence[int], done: int
    ) -> tuple[pl.DataFrame, int]:
        """The same for any block. A quoted cell may run on into the `rest` of the lines."""
        lines = [line + "\n" for line in block.split("\n")]
        reader, rows, count = self._reader(itertools.chain(lines, rest), strict=True), {}, 0
        while reader.line_num < len(lines):
            number = done + count + 1
            try:
                row = next(reader)
            except csv.Error as error:
                raise InputError(
                    f"row {number} has a quote that is not closed, or text after a closing quote"
                ) from error
            if "".join(row).strip():
                rows[count] = row if len(row) == self.width else self._fit_to_width(row, number)
            count += 1
        cells = [pl.Series(str(c), [row[c] for row in rows.values()], pl.String) for c in columns]
        return pl.DataFrame([*cells, pl.Series(ROW, list(rows))]), count

    def _fit_to_width(self, row: list[str], number: int) -> list[str]:
        if "".join(row[self.width :]).strip():
            raise InputError(
                f"row {number} has {len(row)} cells, but the table has {self.width} columns; put "
                f"quotes around cells that hold {quoted(self.delimiter)}, "
                "or pass --delimiter or --header-row"
            )
        if len(row) < self.width and not self.has_warned:
            self.has_warned = True
            say(
                "warning",
                f"row {number} has only {len(row)} of {self.width} cells; "
                "short rows are read as if they ended in empty cells",
            )
        return row + [""] * (self.width - len(row))
