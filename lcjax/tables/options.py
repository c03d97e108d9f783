"""What the user said about a table's file."""

from collections.abc import Sequence
from typing import NamedTuple


class ReadOptions(NamedTuple):
    """`None` leaves a matter to be worked out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None  # counts from 1, and 0 says that there is none
    sheet: str | None = None
    missing: Sequence[str] = ()
    wanted: Sequence[str] = ()  # the columns asked for, which help to find the header
