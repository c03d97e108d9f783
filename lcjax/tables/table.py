"""A table of any format, and its columns."""

import dataclasses
import datetime
import functools
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import polars as pl

from lcjax.tables import limits
from lcjax.tables.columns import did_you_mean
from lcjax.tables.key_forms import form_of
from lcjax.tables.keys import read_keys
from lcjax.tables.messages import InputError, listed, quoted, reporting_damage
from lcjax.tables.options import ReadOptions
from lcjax.tables.spelling import name_key

# The column of each batch that holds row numbers, as a spreadsheet would show them.
ROW = "row"
# A workbook's column can hold both stored numbers and text.
MIXED = pl.Struct({"text": pl.String, "number": pl.Float64})
# The rows that the layout and the types of columns are judged by.
HEAD_ROWS = 200
# Some tens of megabytes at a time, however wide the table is.
_BATCH_CELLS = 2**21


@dataclasses.dataclass(frozen=True)
class Table:
    """The names of the columns as typed, and a way to read chosen ones any number of times."""

    header: list[str]
    # Gives batches of rows: frames with a column `str(i)` for each index, and then `ROW`.
    read: Callable[[Sequence[int]], Iterator[pl.DataFrame]]
    options: ReadOptions
    advice: str = ""  # ends an error that a wrong guess at the layout could have caused

    @classmethod
    def of_frame(cls, header: list[str], frame: pl.LazyFrame, options: ReadOptions) -> "Table":
        """From a frame with the columns of a batch."""
        limits.check(len(header), limits.MAX_COLUMNS, "columns")

        def read(indices: Sequence[int]) -> Iterator[pl.DataFrame]:
            chosen, step = frame.select(*map(str, indices), ROW), _BATCH_CELLS // len(indices)
            with reporting_damage("file", pl.exceptions.PanicException):
                for start in range(0, frame.select(pl.len()).collect().item(), step):
                    yield chosen.slice(start, step).collect()

        return cls(header, read, options)

    @functools.cached_property
    def names(self) -> list[str]:
        """The header, trimmed, with `column_3` for a third column that has no name."""
        return [name.strip() or f"column_{i + 1}" for i, name in enumerate(self.header)]

    def batches(self, indices: Sequence[int] = ()) -> Iterator[pl.DataFrame]:
        """The rows that are not empty, in these columns or else in all."""
        rows = 0
        for batch in self.read(sorted(set(indices)) or range(len(self.header))):
            limits.check(rows := rows + batch.height, limits.MAX_ROWS, "rows")
            if batch.height:
                yield batch

    def load(self, indices: Sequence[int]) -> dict[int, "Column"]:
        """Read these columns whole."""
        empty = pl.DataFrame(schema=dict.fromkeys([*map(str, indices), ROW], pl.String))
        frame = pl.concat(list(self.batches(indices)) or [empty])
        decimal = self.options.decimal
        return {i: Column(self, self.names[i], frame[str(i)], frame[ROW], decimal) for i in indices}

    @functools.cached_property
    def head(self) -> list[list[str]]:
        """The first cells of each column, as text."""
        batch = next(self.batches(), None)
        if batch is None:
            raise InputError("the table has column names but no rows")
        return [as_text(cells).to_list() for cells in batch.head(HEAD_ROWS).drop(ROW)]

    def has(self, name: str) -> bool:
        return name_key(name) in map(name_key, self.names)

    def find(self, name: str, flag: str) -> int:
        """The column with this name, however it is spaced or capitalised, or at this position.

        `flag` is the command's option that named it, for messages.
        """
        for key in (str.strip, name_key):
            found = [i for i, known in enumerate(self.names) if key(known) == key(name)]
            if len(found) == 1:
                return found[0]
            if found:
                positions = " or ".join(f"{flag} {i + 1}" for i in found)
                raise InputError(f"several columns are called {quoted(name)}; pass {positions}")
        position = re.fullmatch(r"(?:column_)?([0-9]{1,9})", name)
        if position and 1 <= int(position[1]) <= len(self.names):
            return int(position[1]) - 1
        raise InputError(
            f"there is no column {quoted(name)} for {flag}{did_you_mean(name, self.names)}; "
            f"the columns are {listed(self.names)}{self.advice}"
        )

    def find_all(self, names: Sequence[str | None] | None, flag: str) -> list[int]:
        """The columns for a flag that may be repeated or left out."""
        return [self.find(name, flag) for name in names or () if name is not None]


@dataclasses.dataclass
class Column:
    """The cells of one column, and the number of each one's row."""

    table: Table
    name: str
    cells: pl.Series
    rows: pl.Series
    decimal: str | None  # the decimal mark, once it is known

    def __str__(self) -> str:
        return f"column {quoted(self.name)}"

    def first_row(self, where: np.ndarray | np.bool_) -> int:
        """The number of the first row where a condition holds."""
        return self.rows[int(where.argmax())]

    def distinct(self) -> tuple[pl.Series, np.ndarray]:
        """The distinct cells as they first appear, and each row's position among them."""
        text = as_text(self.cells)
        first = text.arg_unique()
        return self.cells[first], text.cast(pl.Enum(text[first])).to_physical().to_numpy()


def as_frame(columns: Sequence[pl.Series | np.ndarray]) -> pl.DataFrame:
    """With each column's position as its name."""
    return pl.DataFrame({str(i): column for i, column in enumerate(columns)})


def as_text(cells: pl.Series) -> pl.Series:
    """Cells as a person would type them; an empty cell is the empty string."""
    if cells.dtype == MIXED:
        text = cells.struct.field("text")
    elif hasattr(cells.dtype, "ext_name"):  # such as the periods of pandas
        text = pl.Series([None if cell is None else str(cell) for cell in _extension(cells)])
    elif cells.dtype.is_float():
        text = cells.cast(pl.String).str.strip_suffix(".0")
    elif cells.dtype.is_nested() or cells.dtype in (pl.Binary, pl.Object):
        text = pl.Series([None if cell is None else str(cell) for cell in cells.to_list()])
    elif cells.dtype == pl.Duration:
        text = pl.Series([_duration(cell) for cell in cells.to_numpy()], dtype=pl.String)
    elif cells.dtype == pl.Datetime:
        text = cells.cast(pl.String).str.replace(r"( 00:00:00)?\.0+$", "")
    else:
        text = cells
    return text.cast(pl.String).fill_null("").alias(cells.name)


def _duration(cell: np.timedelta64) -> str:
    """As Python writes it, and with any nanoseconds."""
    if np.isnat(cell):
        return ""
    microseconds, rest = divmod(form_of(cell).value, 1000)
    text = str(datetime.timedelta(microseconds=microseconds))
    return f"{text}{'.000000' * ('.' not in text)}{rest:03}" if rest else text


def _extension(cells: pl.Series) -> list[object]:
    try:
        return read_keys(cells).tolist()
    except ImportError as error:
        raise InputError(
            f"a column of type {cells.dtype} needs pandas and PyArrow; install them, "
            "or save it as text"
        ) from error
