"""What the user said about a table."""

import dataclasses
from collections.abc import Sequence
from typing import Any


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


_SAVED = ("high", "censored", "event", "below")


@dataclasses.dataclass(frozen=True)
class Censoring:
    """The columns that say more of a row than its value does. A mark is COL or COL=CODE."""

    high: str | None = None  # the value's column then holds the low ends, unless `cumulative`
    censored: str | None = None
    event: str | None = None
    below: str | None = None
    entry: str | None = None
    cumulative: bool = False
    exact: bool = False  # no column says more, whichever did so in the table that was fitted

    @property
    def marks(self) -> dict[str, str]:
        """Those given, by flag."""
        marks = {"--censored": self.censored, "--event": self.event, "--below": self.below}
        return {flag: mark for flag, mark in marks.items() if mark is not None}

    @property
    def columns(self) -> list[str]:
        """The names to look for in a header."""
        marked = (mark.partition("=")[0] for mark in self.marks.values())
        return [*filter(None, [self.high, *marked, self.entry])]

    @property
    def to_save(self) -> tuple[str, ...]:
        """What `score` needs to tell which rows are exact."""
        fields = [] if self.cumulative else _SAVED
        return tuple(f"{f}={getattr(self, f)}" for f in fields if getattr(self, f))

    @classmethod
    def from_saved(cls, texts: Sequence[str] | None) -> "Censoring":
        pairs = (text.partition("=") for text in texts or ())
        fields: dict[str, Any] = {field: value for field, _, value in pairs if field in _SAVED}
        return cls(**fields)


@dataclasses.dataclass(frozen=True)
class Extras:
    """The columns to print beyond the usual ones."""

    quantiles: Sequence[float] = ()
    test: bool = False
    interval: float | None = None
