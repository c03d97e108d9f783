"""A table of any format, read in batches of rows."""

import dataclasses
import datetime
import difflib
import functools
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import polars as pl

from lcjax.cli import limits
from lcjax.cli.messages import InputError, listed, quoted
from lcjax.cli.tables.spelling import mostly_numbers, name_key
from lcjax.tables.key_forms import form_of
from lcjax.tables.keys import read_keys

# The column of each batch that holds row numbers, as a spreadsheet would show them.
ROW = "row"

# A workbook's column can hold both stored numbers and text.
MIXED = pl.Struct({"text": pl.String, "number": pl.Float64})

# The rows that layout and column types are judged by.
HEAD_ROWS = 200


@dataclasses.dataclass(frozen=True)
class Table:
    """Column names as typed, and a way to read chosen columns any number of times."""

    header: list[str]
    read: Callable[[Sequence[int]], Iterator[pl.DataFrame]]
    delimiter: str | None = None
    advice: str = ""  # ends an error that a wrong guess at the layout could have caused

    @functools.cached_property
    def names(self) -> list[str]:
        """The header, trimmed, with `column_3` for a third column that has no name."""
        return [name.strip() or f"column_{i + 1}" for i, name in enumerate(self.header)]

    def batches(self, columns: Sequence[int] | None = None) -> Iterator[pl.DataFrame]:
        """Frames with `ROW` and a column `str(i)` for each index. Empty rows are left out."""
        columns = range(len(self.header)) if columns is None else sorted(set(columns))
        rows = 0
        for batch in self.read(columns):
            rows += batch.height
            limits.check(rows, limits.MAX_ROWS, "rows")
            if batch.height:
                yield batch

    @functools.cached_property
    def head(self) -> list[list[str]]:
        """The first cells of each column, as text."""
        batch = next(self.batches(), None)
        if batch is None:
            raise InputError("the table has column names but no rows")
        return [as_text(cells).to_list() for cells in batch.head(HEAD_ROWS).drop(ROW)]

    def numeric_columns(self) -> list[int]:
        """The columns that start with numbers."""
        return [i for i, cells in enumerate(self.head) if mostly_numbers(cells)]

    def has(self, name: str) -> bool:
        return name_key(name) in map(name_key, self.names)

    def find(self, name: str, flag: str) -> int:
        """The column with this name, however it is spaced or capitalised, or at this position."""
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
        close = difflib.get_close_matches(name, self.names, n=1)
        hint = f" (did you mean {quoted(close[0])}?)" if close else ""
        raise InputError(
            f"there is no column {quoted(name)} for {flag}{hint}; "
            f"the columns are {listed(self.names)}{self.advice}"
        )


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
