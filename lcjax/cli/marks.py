"""Columns that mark rows: as events, as censored, or as below a detection limit."""

import collections
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from lcjax.cli.messages import InputError, counted, listed, quoted, say
from lcjax.cli.tables import ROW, Table, as_text
from lcjax.cli.tables.spelling import MISSING, NON_DETECTS, words_of

_YES = ("1", "true", "t", "yes", "y")
_NO = ("0", "false", "f", "no", "n")
_INTEGER = r"^(-?[0-9]+)(?:[.,]0*)?(?:e[+-]?0+)?$"  # as in 1,00 and 1E+00
# More codes than this would drown a message.
_SHOWN_CODES = 6


class _Kind(NamedTuple):
    """What a flag's yes and no are called in a message, and the codes that mean each."""

    phrase: str
    opposite: str
    yes: Sequence[str]
    no: Sequence[str]


_KINDS = {
    "--censored": _Kind("only a lower limit", "exact", (*_YES, "censored"), (*_NO, "uncensored")),
    "--event": _Kind(
        "an event",
        "censored",
        (*_YES, "uncensored", "event", "dead", "died", "death", "deceased", "failed", "failure"),
        (*_NO, "censored", "alive", "living", "survived", "running", "suspended"),
    ),
    # Laboratories flag the non-detects, as with U for undetected, and leave the other cells empty.
    "--below": _Kind(
        "a detection limit",
        "measured",
        (*_YES, *NON_DETECTS, "censored", "<", "<=", "\u2264", "u"),
        (*_NO, "uncensored", "detected", "detect", "=", *MISSING),
    ),
}

# Usual names of columns. In R's survival tables, fustat and delta mark events.
_EVENT = r"\w*(status|events?)|fustat|delta|dead|deaths?|died|fail(ed|ures?)?|observed|outcome"
_EVENT += "|relapsed?|churn(ed)?|arrest(ed)?"
# Not detected; below the limit of detection or of quantification, as in BDL, LOD and BLQ.
_NON_DETECT = r"nd|b?(dl|lod|loq|mdl)|b[lq][lq]|lloq|below|left|(non|not|un) ?detect\w*"
_CENSORED = "censored|censor|cnsr"  # clinical trials write CNSR = 1 for a censored row
# Names that suggest the wrong flag: (pattern, the clash, the flag to use). They are checked only
# when no =CODE is given.
_SUSPECT_NAMES = {
    "--censored": [
        (_NON_DETECT, "non-detects, but --censored reads 1 as above the value", "--below {}"),
        (_EVENT, "events, but --censored reads 1 as no event", "--event {}"),
    ],
    "--event": [(_CENSORED, "censoring, but --event reads 1 as an event", "--censored {}")],
    "--below": [
        ("^(is )?detect(ed)?$", "detects, but --below reads 1 as a non-detect", "--below {}=CODE")
    ],
}


class Marks:
    """Reads the column that `flag` names as COL, or as COL=CODE,CODE with the codes for yes."""

    def __init__(self, table: Table, flag: str, argument: str, missing: Sequence[str]) -> None:
        name, codes = split_argument(table, argument)
        self.flag, self.kind, self.index = flag, _KINDS[flag], table.find(name, flag)
        self.name, self.user_missing = table.names[self.index], _as_codes(missing)
        # A comma may separate codes or be part of one, as in 1,5. So the whole text is a code too.
        self.codes = None if codes is None else _as_codes([codes, *codes.split(",")])
        self.asked = [] if codes is None else codes.split(",")
        # How many rows with a value there are, for each cell as written and its meaning.
        self.seen: collections.Counter[tuple[str, bool | None]] = collections.Counter()

    def read(self, batch: pl.DataFrame, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which rows say yes; and which have a code that `--missing` lists, to be left out.

        `present` says which rows have a value. Any other code in such a row is an error.
        """
        cells = as_text(batch[str(self.index)]).str.strip_chars()
        distinct = cells.unique(maintain_order=True)
        codes = dict(zip(distinct, _as_codes(distinct), strict=True))
        meanings = {cell: self._meaning(code) for cell, code in codes.items()}
        counts = dict(cells.filter(present).value_counts().rows())
        for cell in filter(counts.__contains__, codes):
            if meanings[cell] is None and codes[cell] not in self.user_missing:
                row = batch[ROW].filter((cells == cell).to_numpy() & present)[0]
                held = sorted({*counts, *(earlier for earlier, _ in self.seen)})
                raise InputError(self._complaint(row, cell, held))
            self.seen[cell, meanings[cell]] += counts[cell]
        marked, unknown = (
            cells.is_in([cell for cell in meanings if meanings[cell] is meaning]).to_numpy()
            for meaning in (True, None)
        )
        return marked, unknown & present

    def check_name(self) -> None:
        """Refuse a name that belies the flag, unless a code says what is meant."""
        words = words_of(self.name)
        for pattern, clash, remedy in () if self.codes else _SUSPECT_NAMES[self.flag]:
            # The name censoring_status matches "status", but it does speak of censoring.
            agrees = pattern == _EVENT and "censor" in words
            if re.search(rf"\b(?:{pattern})\b", words) and not agrees:
                raise InputError(
                    f"column {quoted(self.name)} sounds as if it marks {clash}; if so, pass "
                    f"{remedy.format(self.name)}; if not, name the code, as in "
                    f"{self.flag} {self.name}=1"
                )

    def check(self) -> None:
        """Once all rows are read: refuse a code that no row holds, since it may be mistyped."""
        if not (cells := [cell for cell, _ in self.seen]):
            return
        column, held = f"column {quoted(self.name)}", _as_codes(cells)
        if self.codes:
            whole, *parts = self.codes
            absent = [c for c, code in zip(self.asked, parts, strict=True) if code not in held]
            if absent and whole not in held:
                raise InputError(
                    f"no row with a value holds {listed(absent)} in {column}, as {self.flag} "
                    f"expects; its codes are {listed(cells)}"
                )
        elif self.flag == "--event" and not any(meaning for _, meaning in self.seen):
            raise InputError(
                f"{column} marks no event, since it holds only {listed(cells)}; "
                f"name the code of an event, as in --event {self.name}=CODE"
            )

    def report(self) -> None:
        """Once all rows are read: count those left out, and say how unclear codes were read."""
        if count := sum(n for (_, meaning), n in self.seen.items() if meaning is None):
            say("note", f"left out {counted(count, 'row')} whose {quoted(self.name)} is missing")
        blank = any(cell.lower() in MISSING and meaning is False for cell, meaning in self.seen)
        if self.codes or blank:
            yes, no = (self._tally(meaning) for meaning in (True, False))
            say(
                "note",
                f"by column {quoted(self.name)}, the value is {self.kind.phrase} at {yes}, "
                f"and not at {no}",
            )

    def _meaning(self, code: str) -> bool | None:
        """True for yes, False for no, and None for a code that is missing or not known.

        A flag's own words for no outrank `--missing`, which may be meant for the values' column.
        """
        if code in (self.codes or self.kind.yes):
            return True
        is_other = self.codes and code not in MISSING and code not in self.user_missing
        return False if is_other or code in self.kind.no else None

    def _tally(self, wanted: bool) -> str:
        found = [(cell, n) for (cell, meaning), n in self.seen.most_common() if meaning is wanted]
        shown = ", ".join(
            f"{quoted(cell)} ({counted(n, 'row')})" for cell, n in found[:_SHOWN_CODES]
        )
        if len(found) > _SHOWN_CODES:
            return f"{shown} and more"
        return shown or "no row"

    def _complaint(self, row: int, cell: str, cells: Sequence[str]) -> str:
        where = f"row {row} of column {quoted(self.name)} holds {quoted(cell)}"
        if cell.lower() in MISSING:
            return (
                f"{where}, but {self.flag} needs a code for each value; "
                f"mend the cell, or pass --missing {quoted(cell)} to leave such rows out"
            )
        return (
            f"{where}; {self.flag} needs 1, true or yes where the value is {self.kind.phrase}, "
            f"and 0, false or no where it is {self.kind.opposite}; or say which of "
            f"{listed(cells[:_SHOWN_CODES])} means the former, as in {self.flag} {self.name}=CODE"
        )


def split_argument(table: Table, argument: str) -> tuple[str, str | None]:
    """The column and its codes. Either may hold an equals sign, as "dead (1=yes)" does."""
    cuts = [match.start() for match in re.finditer("=", argument)]
    if not cuts or table.has(argument):
        return argument, None
    cut = next((cut for cut in cuts if table.has(argument[:cut])), cuts[0])
    return argument[:cut], argument[cut + 1 :]


def _as_codes(cells: Sequence[str] | pl.Series) -> list[str]:
    """Ignore case, outer spaces, and an integer's zero fraction or exponent."""
    text = pl.Series(cells, dtype=pl.String).str.strip_chars().str.to_lowercase()
    return text.str.replace(_INTEGER, "$1").to_list()
