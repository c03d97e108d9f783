"""What the user said about a table."""

import dataclasses
from collections.abc import Sequence


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """What the user said about a file. `None` leaves a matter to be worked out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None  # 0 says that there is none.
    sheet: str | None = None
    missing: Sequence[str] = ()
    wanted: Sequence[str] = ()  # The columns asked for, which help to find the header.


@dataclasses.dataclass(frozen=True)
class Censoring:
    """The column of the intervals' high ends, or that of the flags of censored values."""

    high: str | None = None
    flag: str | None = None


@dataclasses.dataclass(frozen=True)
class Extras:
    """The columns to print beyond the usual ones."""

    quantiles: Sequence[float] = ()
    test: bool = False
    interval: float | None = None
