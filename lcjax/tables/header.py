"""Where a table starts, and whether its first row holds names."""

import re
import statistics
from collections.abc import Sequence

from lcjax.tables import limits
from lcjax.tables.messages import InputError, counted, listed, quoted, say
from lcjax.tables.options import ReadOptions
from lcjax.tables.spelling import is_number, is_word, mostly_numbers, name_key

Rows = Sequence[Sequence[str]]

# Fewer rows than this say too little about whether the first one stands out.
_ROWS_TO_COMPARE = 5


def find_header(rows: Rows, options: ReadOptions) -> tuple[list[str], int]:
    """From the first rows: the names ("" for a column with none), and where the data starts."""
    nonblank = [i for i, row in enumerate(rows) if _count_filled(row)]
    if not nonblank:
        raise InputError("the table is empty" + f" up to row {len(rows)}" * bool(rows))
    limits.check(max(map(len, rows)), limits.MAX_COLUMNS, "columns")
    if options.header_row is not None:
        first, named = max(options.header_row - 1, 0), options.header_row > 0
        if named and first not in nonblank:
            raise InputError(f"--header-row {options.header_row} is empty or past the end")
    else:
        first = row_with_names(rows, options.wanted)
        first, named = (first, True) if first is not None else _guess_start(rows, nonblank)
        if above := [i for i in nonblank if i < first]:
            title = next(cell for cell in rows[above[0]] if cell.strip())
            passed = counted(len(above), "row")
            say("note", f"passed over {passed} above the table, from {quoted(title)}")
        if not named:
            say("note", f"row {first + 1} is read as data; if not, pass --header-row {first + 1}")
    if not named:
        return [""] * max(map(_extent, rows[first:])), first
    # Drop the last columns if they have no name and no data. A longer row adds no column, since its
    # extra cell may be half of a number such as 1,5.
    header = list(rows[first])
    while not header[-1].strip() and not any(_cell(r, len(header) - 1) for r in rows[first:]):
        header.pop()
    return header, first + 1


def row_with_names(rows: Rows, wanted: Sequence[str]) -> int | None:
    """The fullest row that holds every column name asked for, or None."""
    width = max(map(len, rows), default=0)
    # A number up to the width is a column's position, and not a name.
    keys = {name_key(name) for name in wanted if not (name.isdecimal() and int(name) <= width)}
    found = [i for i, row in enumerate(rows) if keys and keys <= set(map(name_key, row))]
    best = max(found, key=lambda i: _count_filled(rows[i]), default=None)
    if best is None or not any(map(is_number, rows[best])):
        return best
    # A row with numbers, below one that is as full, is data: the user gave a cell's value, such as
    # Oslo, for a column's name.
    is_data = any(_count_filled(row) >= _count_filled(rows[best]) for row in rows[:best])
    return None if is_data else best


def numeric_columns(rows: Rows) -> list[int]:
    """The columns of numbers, judged by the later rows, which are past any title."""
    body = [row for row in rows if _count_filled(row)]
    body = body[len(body) // 2 :]
    columns = range(max(map(len, body), default=0))
    return [c for c in columns if mostly_numbers([_cell(row, c) for row in body])]


def _guess_start(rows: Rows, nonblank: list[int]) -> tuple[int, bool]:
    """The table's first row, and whether it is a header.

    A header lies above the first row of data, and has words in columns that hold numbers further
    down. Rows of the table's full width are preferred, and the first of them is taken, since a row
    of units may follow it. With no such row, the table starts at the first row with a number.
    """
    numeric = numeric_columns(rows)
    usual = statistics.median_high(_count_filled(rows[i]) for i in nonblank[len(nonblank) // 2 :])
    # pandas and R leave the name of their index column blank.
    full_width = [i for i in nonblank if _count_filled(rows[i]) + (not _cell(rows[i], 0)) >= usual]
    with_numbers = [i for i in nonblank if any(is_number(_cell(rows[i], c)) for c in numeric)]
    if not with_numbers:
        return full_width[0], True
    first_data = next((i for i in with_numbers if i in full_width), with_numbers[0])
    above = [i for i in nonblank if i < first_data]
    worded = [i for i in above if any(is_word(_cell(rows[i], c)) for c in numeric)]
    headers = [i for i in worded if i in full_width] or [i for i in worded if _extent(rows[i]) > 1]
    if headers:
        # A blank row parts the table from a title that is as wide.
        gap = max((i for i in range(headers[-1]) if i not in nonblank), default=-1)
        uncommented = (i for i in headers if i > gap and not _cell(rows[i], 0).startswith("#"))
        return next(uncommented, headers[-1]), True
    first = with_numbers[0]
    if _may_be_names(rows[first], rows[first + 1 :], numeric):
        raise InputError(
            f"row {first + 1} ({listed(rows[first])}) could be column names or data; "
            f"pass --header-row {first + 1} or --no-header"
        )
    return first, False


def _may_be_names(row: Sequence[str], below: Rows, numeric: list[int]) -> bool:
    """Whether a row with numbers in it stands out: by words, or by years or 0, 1, 2 as names."""
    numeric = [c for c in numeric if _cell(row, c)]  # pandas gives its index column no name
    cells = [_cell(row, c) for c in numeric]
    if any(map(is_word, cells)):
        return True
    if len(below) < _ROWS_TO_COMPARE:
        return False
    others = [cell for other in below for c in numeric if (cell := _cell(other, c))]
    if all(map(_is_year, cells)):
        return not any(map(_is_year, others))
    counts_up = cells == [str(i) for i in range(len(cells))]
    return counts_up and not any(cell.lstrip("-").isdecimal() for cell in others)


def _is_year(cell: str) -> bool:
    return re.fullmatch(r"(19|20)[0-9]{2}", cell) is not None


def _cell(row: Sequence[str], column: int) -> str:
    return row[column].strip() if column < len(row) else ""


def _count_filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _extent(row: Sequence[str]) -> int:
    """The position of the last cell that is not blank, counted from 1."""
    return max((i + 1 for i, cell in enumerate(row) if cell.strip()), default=0)
