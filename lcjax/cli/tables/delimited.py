"""CSV and its relatives, read a block at a time."""

import codecs
import contextlib
import csv
import dataclasses
import io
import itertools
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import TextIO

import polars as pl

from lcjax.cli import limits
from lcjax.cli.messages import InputError, quoted, say
from lcjax.cli.options import ReadOptions
from lcjax.cli.tables.header import find_layout, numeric_columns, row_with_names
from lcjax.cli.tables.source import BLOCK_BYTES, Source
from lcjax.cli.tables.spelling import is_number, mostly_numbers
from lcjax.cli.tables.table import HEAD_ROWS, ROW, Table

# In order of precedence: a comma is the likeliest to stand inside a cell.
_DELIMITERS = "\t;|,"
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
# The ASCII unit separator, which stands for the delimiter of a file with one column.
_NO_DELIMITER = "\x1f"
# A message shows this many bytes on each side of one that is not text.
_SHOWN_BYTES = 10


def read_delimited(source: Source, options: ReadOptions) -> Table:
    """Work out the delimiter and the header of a text file."""
    csv.field_size_limit(limits.MAX_LINE_CHARACTERS)
    encoding = options.encoding
    with _open_text(source, encoding) as text:
        lines = list(itertools.islice(_lines(text), HEAD_ROWS + (options.header_row or 0)))
    # Unmarked UTF-16 that passes for UTF-8 has a zero byte beside each line's end.
    if encoding is None and 2 * sum("\0" in line for line in lines) > len(lines):
        raise InputError(
            "this is no table that lcjax reads: CSV, TSV, Parquet, xlsx or .npy; if it is text, "
            "name its encoding, as in --encoding utf-16-le"
        )
    if lines:
        lines[0] = lines[0].removeprefix("\ufeff")
    declared = re.fullmatch(r"sep=(.)\s*", lines[0]) if lines else None
    if declared:
        lines[0] = "\n"
    stated = options.delimiter or (declared[1] if declared else None)
    delimiter = _checked(stated) if stated else _detect_delimiter(lines, options)
    dialect = _Dialect.of(lines, delimiter)
    header, skip = find_layout(dialect.sample(lines), options)
    body = _Body(source, encoding, dialect, len(header), max(skip, bool(declared)))
    may_be_spaced = not stated and len(header) == 1 and len("".join(lines[-1:]).split()) > 1
    advice = "; if spaces separate the columns, pass --delimiter space" * may_be_spaced
    return Table(header, body.read, None if delimiter == _NO_DELIMITER else delimiter, advice)


@contextlib.contextmanager
def _open_text(source: Source, stated: str | None) -> Iterator[TextIO]:
    """The file as text, with every kind of line end as a newline."""
    with source.open() as stream:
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
        except UnicodeError as error:
            raw, at = getattr(error, "object", b""), getattr(error, "start", 0)
            near = repr(raw[max(at - _SHOWN_BYTES, 0) : at + _SHOWN_BYTES])[1:]
            raise InputError(
                f"the file is not valid {encoding.removesuffix('-sig')} near {near}, and does not "
                "say which code page it has; name that with --encoding, such as cp1252 (Western "
                "European), cp1250 (Central European), cp1251 (Cyrillic), cp1254 (Turkish) or "
                "cp932 (Japanese), or save the file as UTF-8"
            ) from error


def _lines(text: TextIO) -> Iterator[str]:
    while line := text.readline(limits.MAX_LINE_CHARACTERS + 1):
        limits.check(len(line), limits.MAX_LINE_CHARACTERS, "characters in a line")
        yield line


def _checked(stated: str) -> str:
    delimiter = _DELIMITER_NAMES.get(stated, stated)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
        raise InputError(f"--delimiter takes one character, tab or space, not {quoted(stated)}")
    return delimiter


def _detect_delimiter(lines: list[str], options: ReadOptions) -> str:
    """The delimiter that gives a column of numbers, and the most rows of one width."""
    lines = [line for line in lines if line.strip()]
    merits = {}
    for delimiter in _DELIMITERS:
        rows = _Dialect.of(lines, delimiter).sample(lines)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        later = rows[len(rows) // 2 :]
        if widths and 2 * sum(len(row) > 1 for row in later) >= len(later):
            merits[delimiter] = (bool(numeric_columns(rows)), max(widths.values()))
    best = max(merits, key=lambda delimiter: merits[delimiter], default=_NO_DELIMITER)
    if not all(best in line for line in lines) and _is_spaced(lines, options):
        say("note", "spaces are read as separating the columns; if not, pass --delimiter")
        return " "
    if best != "," or len(options.wanted) > 1:
        return best
    # Lines such as 1,5 may be one column with a decimal comma.
    words = [line for line in lines if not is_number(line)]
    if any(not is_number(line) for line in lines[len(lines) // 2 :]) and "," in lines[0]:
        return best
    if words:
        numbers_follow = len(words) <= len(lines) / 2
        return _NO_DELIMITER if numbers_follow and "," not in words[-1] else best
    if options.decimal == "," or len({line.count(",") for line in lines}) > 1:
        return _NO_DELIMITER
    raise InputError(
        f"lines such as {quoted(lines[0].strip())} could be one number or two columns; "
        "pass --delimiter ';' for one number, or --delimiter ',' for two columns"
    )


def _is_spaced(lines: list[str], options: ReadOptions) -> bool:
    """Whether spaces part every line alike, header and all, and not just as in 1 234."""
    lines = [line.strip() for line in lines if not line.startswith("#")]
    rows = _Dialect.of(lines, " ").sample(lines)
    widths = set(map(len, rows))
    if len(widths) != 1 or widths == {1} or not numeric_columns(rows):
        return False
    if any(mark in line for line in lines[-1:] for mark in "\t;|"):
        return False
    is_named = row_with_names(rows, options.wanted) is not None
    return is_named or not mostly_numbers(lines[len(lines) // 2 :])


@dataclasses.dataclass(frozen=True)
class _Dialect:
    delimiter: str
    padded: bool  # Spaces follow the delimiter, and come before any opening quote.

    @classmethod
    def of(cls, lines: list[str], delimiter: str) -> "_Dialect":
        tidy = re.compile(cls(delimiter, False).tidy_line)
        padded = any(f'{delimiter} "' in line and not tidy.match(line.strip()) for line in lines)
        return cls(delimiter, padded or delimiter == " ")

    @property
    def escaped(self) -> str:
        return f"\\x{ord(self.delimiter):02x}"

    @property
    def tidy_line(self) -> str:
        """A pattern for a whole row in which quotes only enclose cells."""
        cell = f'(?:"(?:[^"]|"")*"|[^"{self.escaped}]*)'
        return f"^{cell}(?:{self.escaped}{cell})*$"

    def reader(self, lines: Iterable[str], strict: bool = False):  # noqa: ANN202
        return csv.reader(
            lines, delimiter=self.delimiter, skipinitialspace=self.padded, strict=strict
        )

    def sample(self, lines: list[str]) -> list[list[str]]:
        try:
            return list(self.reader(lines))
        except csv.Error as error:
            raise InputError(f"the first rows cannot be read as CSV ({error})") from error


@dataclasses.dataclass
class _Body:
    """The rows below the header.

    Polars parses tidy blocks fast. It refuses stray quotes and cannot say in which row a fault
    lies, so the other blocks go through the standard library's reader.
    """

    source: Source
    encoding: str | None
    dialect: _Dialect
    width: int
    skip: int
    told_of_short_rows: bool = False

    def read(self, columns: Sequence[int]) -> Iterator[pl.DataFrame]:
        with _open_text(self.source, self.encoding) as text:
            rest = _lines(text)
            done = sum(1 for _ in itertools.islice(self.dialect.reader(rest), self.skip))
            size = 0
            while block := text.read(BLOCK_BYTES):
                block = (block + next(rest, "")).removesuffix("\n")
                limits.check(size := size + len(block), limits.MAX_BYTES, "bytes")
                parsed = self._parse_tidy(block, columns, done)
                batch, done = parsed or self._parse_any(block, rest, columns, done)
                yield batch

    def _parse_tidy(
        self, block: str, columns: Sequence[int], done: int
    ) -> tuple[pl.DataFrame, int] | None:
        lines = pl.Series([block]).str.split("\n")[0]
        filled = lines.str.contains(f'[^\\s"{self.dialect.escaped}]')
        bare = lines
        if '"' in block:
            if not lines.str.contains(self.dialect.tidy_line).all():
                return None
            bare = lines.str.replace_all('"[^"]*"', "")
        widths = bare.str.count_matches(self.dialect.delimiter, literal=True) + 1
        if self.dialect.padded or not filled.any() or ((widths != self.width) & filled).any():
            return None
        text = block if filled.all() else lines.filter(filled).str.join("\n")[0]
        batch = pl.read_csv(
            # Without a line before it, Polars takes a first cell such as x^2 for a zlib header.
            f"\n{text}".encode(),
            skip_lines=1,
            has_header=False,
            separator=self.dialect.delimiter,
            columns=list(columns),
            infer_schema=False,
        )
        batch.columns = [str(column) for column in columns]
        rows = filled.arg_true().cast(pl.Int64) + done + 1
        return batch.with_columns(rows.alias(ROW)), done + len(lines)

    def _parse_any(
        self, block: str, rest: Iterator[str], columns: Sequence[int], done: int
    ) -> tuple[pl.DataFrame, int]:
        lines = [line + "\n" for line in block.split("\n")]
        # A quoted cell may run on past the end of the block.
        reader = self.dialect.reader(itertools.chain(lines, rest), strict=True)
        rows, numbers = [], []
        while reader.line_num < len(lines):
            done += 1
            try:
                row = next(reader)
            except csv.Error as error:
                raise InputError(
                    f"row {done} has a quote that is not closed, or text after a closing quote"
                ) from error
            if "".join(row).strip():
                rows.append(row if len(row) == self.width else self._fit_to_width(row, done))
                numbers.append(done)
        cells = [pl.Series(str(c), [row[c] for row in rows], pl.String) for c in columns]
        return pl.DataFrame([*cells, pl.Series(ROW, numbers, pl.Int64)]), done

    def _fit_to_width(self, row: list[str], number: int) -> list[str]:
        if "".join(row[self.width :]).strip():
            raise InputError(
                f"row {number} has {len(row)} cells, but the table has {self.width} columns; put "
                f"quotes around cells that hold {quoted(self.dialect.delimiter)}, "
                "or pass --delimiter or --header-row"
            )
        if len(row) < self.width and not self.told_of_short_rows:
            self.told_of_short_rows = True
            say(
                "warning",
                f"row {number} has only {len(row)} of {self.width} cells; "
                "short rows are read as if they ended in empty cells",
            )
        return row + [""] * (self.width - len(row))
