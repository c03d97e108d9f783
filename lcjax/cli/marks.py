"""Columns that mark rows: as events, as censored, or as below a detection limit."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from lcjax.tables.messages import InputError, counted, listed, quoted, say
from lcjax.tables.spelling import MISSING, NON_DETECTS, words_of
from lcjax.tables.table import Column, Table, as_text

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

    def __init__(self, table: Table, flag: str, argument: str) -> None:
        name, codes = split_argument(table, argument)
        self.flag, self.kind, self.index = flag, _KINDS[flag], table.find(name, flag)
        self.name, self.user_missing = table.names[self.index], _as_codes(table.options.missing)
        self.asked = [] if codes is None else codes.split(",")
        # A comma may separate codes or be part of one, as in 1,5. So the whole text is a code too.
        self.codes = [] if codes is None else _as_codes([codes, *self.asked])
        if codes is None:
            self._check_name()

    def read(
        self, column: Column, present: np.ndarray, is_fitted: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which rows say yes; and which have a code that `--missing` lists, to be left out.

        `present` says which rows have a value. In those, a code that is none of these is an error.
        If the rows are to be fitted, so is a code that the user named and no row holds.
        """
        distinct, places = column.distinct()
        cells = as_text(distinct).str.strip_chars().to_list()
        codes, counts = _as_codes(cells), np.bincount(places[present], minlength=len(cells))
        meanings = [self._meaning(code) for code in codes]
        held = [cell for cell, count in zip(cells, counts, strict=True) if count]
        unknown = np.array([meaning is None for meaning in meanings])[places] & present
        if (bad := unknown & ~np.isin(codes, self.user_missing)[places]).any():
            cell = cells[places[bad.argmax()]]
            raise InputError(self._complaint(column.first_row(bad), cell, sorted(set(held))))
        yes, no = (
            {cells[i]: counts[i] for i in np.argsort(-counts) if counts[i] and meanings[i] is m}
            for m in (True, False)
        )
        if is_fitted and held:
            self._check_codes(held, has_yes=bool(yes))
        if count := int(unknown.sum()):
            say("note", f"left out {counted(count, 'row')} whose {quoted(self.name)} is missing")
        if self.codes or any(cell.lower() in MISSING for cell in no):
            reading = f"the value is {self.kind.phrase} at {_tally(yes)}, and not at {_tally(no)}"
            say("note", f"by {column}, {reading}")
        return np.array(meanings, bool)[places], unknown

    def _meaning(self, code: str) -> bool | None:
        """True for yes, False for no, and None for a code that is missing or not known.

        A flag's own words for no outrank `--missing`, which may be meant for the values' column.
        """
        if code in (self.codes or self.kind.yes):
            return True
        is_other = self.codes and code not in MISSING and code not in self.user_missing
        return False if is_other or code in self.kind.no else None

    def _check_name(self) -> None:
        """Refuse a name that belies the flag."""
        words = words_of(self.name)
        for pattern, clash, remedy in _SUSPECT_NAMES[self.flag]:
            # The name censoring_status matches "status", but it does speak of censoring.
            agrees = pattern == _EVENT and "censor" in words
            if re.search(rf"\b(?:{pattern})\b", words) and not agrees:
                raise InputError(
                    f"column {quoted(self.name)} sounds as if it marks {clash}; if so, pass "
                    f"{remedy.format(self.name)}; if not, name the code, as in "
                    f"{self.flag} {self.name}=1"
                )

    def _check_codes(self, cells: list[str], has_yes: bool) -> None:
        """Refuse a code that no row holds, since it may be mistyped."""
        column, held = f"column {quoted(self.name)}", _as_codes(cells)
        if self.codes:
            whole, *parts = self.codes
            absent = [c for c, code in zip(self.asked, parts, strict=True) if code not in held]
            if absent and whole not in held:
                raise InputError(
                    f"no row with a value holds {listed(absent)} in {column}, as {self.flag} "
                    f"expects; its codes are {listed(cells)}"
                )
        elif self.flag == "--event" and not has_yes:
            raise InputError(
                f"{column} marks no event, since it holds only {listed(cells)}; "
                f"name the code of an event, as in --event {self.name}=CODE"
            )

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


def _tally(counts: dict[str, Any]) -> str:
    parts = [f"{quoted(cell)} ({counted(count, 'row')})" for cell, count in counts.items()]
    return ", ".join(parts[:_SHOWN_CODES]) + " and more" * (len(parts) > _SHOWN_CODES) or "no row"


def _as_codes(cells: Sequence[str]) -> list[str]:
    """Ignore case, outer spaces, and an integer's zero fraction or exponent."""
    text = pl.Series(cells, dtype=pl.String).str.strip_chars().str.to_lowercase()
    return text.str.replace(_INTEGER, "$1").to_list()
