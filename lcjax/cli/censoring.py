"""Where each row's value lies: at a number, beyond a limit, or between two ends."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import polars as pl

from lcjax.cli.marks import Marks, split_argument
from lcjax.cli.messages import InputError, counted, quoted, say
from lcjax.cli.options import Censoring, ReadOptions
from lcjax.cli.tables import ROW, NumberColumn, Table

# Up to this share of the values, or a lone one, may lie below the entry as slips of the pen.
_EARLY_SHARE = 0.01


def find_marks(table: Table, censoring: Censoring, options: ReadOptions) -> list[Marks]:
    return [Marks(table, *given, options.missing) for given in censoring.marks.items()]


def with_remembered(
    table: Table, given: Censoring, remembered: Censoring, options: ReadOptions
) -> Censoring:
    """The flags that `score` was given, and those of the fit that they do not replace."""
    for marks in find_marks(table, given, options):
        marks.check_name()
    if given.exact or given.high or (remembered.high and given.marks):
        return given
    kept = {"high": remembered.high, "below": None if given.below else remembered.below}
    if not (given.event or given.censored):
        kept |= {"event": remembered.event, "censored": remembered.censored}
    kept = {flag: argument for flag, argument in kept.items() if argument}
    for flag, argument in kept.items():
        if not table.has(name := split_argument(table, argument)[0]):
            raise InputError(
                f"there is no column {quoted(name)}, which told the fit the values that are not "
                f"exact; name another with {'--low and ' * (flag == 'high')}--{flag}, "
                "or pass --exact if no row needs one"
            )
    return dataclasses.replace(given, **kept)


class Ends:
    """Reads the two ends of each row's value, from columns of values or of --low and --high."""

    def __init__(
        self, readers: Sequence[NumberColumn], marks: Sequence[Marks], censoring: Censoring
    ) -> None:
        self.readers, self.marks, self.censoring = readers, marks, censoring
        self.names = [reader.name for reader in readers[: None if censoring.high is None else 1]]
        # Two flags may share a column if each names its own codes.
        coded = {column.index for column in marks if column.codes}
        self.columns = [
            *(r.index for r in readers),
            *(m.index for m in marks if not m.codes),
            *coded,
        ]

    def read(self, batch: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """A row of each for each of `names`. If all values are exact, the two are one array."""
        if self.censoring.cumulative:
            bounds = _bucket_bounds(self.readers[0], batch)[None]
            return bounds, bounds
        if self.censoring.high is not None:
            low, high = (reader.parse(batch)[None] for reader in self.readers)
            return low, high
        spans = [reader.parse_ends(batch) for reader in self.readers]
        low, high = map(np.stack, zip(*spans, strict=True))
        exact, present = low == high, np.any(~np.isnan(low), axis=0)
        for marks in self.marks:
            marked, unknown = marks.read(batch, present)
            if marks.flag == "--below":
                above = np.any(exact & (high > low), axis=0)
                self._check_non_detects(batch, marks, marked & ~present, marked & above)
                low[exact & marked] = -np.inf
            else:
                high[exact & (marked != (marks.flag == "--event"))] = np.inf
            low[:, unknown] = high[:, unknown] = np.nan
        return low, low if np.array_equal(low, high, equal_nan=True) else high

    def _check_non_detects(
        self, batch: pl.DataFrame, marks: Marks, bare: np.ndarray, both: np.ndarray
    ) -> None:
        if both.any():
            raise InputError(
                f"row {batch[ROW].filter(both)[0]} is marked as below its value by column "
                f"{quoted(marks.name)}, and as above it by {quoted(self.marks[0].name)}"
            )
        if bare.any():  # as missing values, they would bias the fit
            raise InputError(
                f"row {batch[ROW].filter(bare)[0]} is a non-detect by column {quoted(marks.name)}, "
                f"but has no value; put its detection limit in column {quoted(self.names[0])}"
            )


def _bucket_bounds(reader: NumberColumn, batch: pl.DataFrame) -> np.ndarray:
    """A bound may be spelled 10 or <=10. As for any high end, an empty one is open."""
    low, high = reader.parse_ends(batch)
    if (ranges := (low > -np.inf) & (low < high)).any():
        raise InputError(
            f"row {batch[ROW].filter(ranges)[0]} of column {quoted(reader.name)} has a low end, "
            "but --cumulative needs each bucket's upper bound alone, such as 0.5 or +Inf"
        )
    return np.where(np.isnan(high), np.inf, high)


def announce_limits(low: np.ndarray, high: np.ndarray, has_support: bool) -> None:
    wide = low < high
    counts = {"below": np.sum(wide & np.isinf(low)), "above": np.sum(wide & np.isinf(high))}
    parts = " and ".join(f"{count:,} {side} a limit" for side, count in counts.items() if count)
    hint = "; if none can be negative, pass --support 0 inf" * bool(
        counts["below"] and not has_support
    )
    if parts:
        say("note", f"of {np.sum(~np.isnan(low)):,} values, {parts} are read as censored{hint}")


def before_entry(
    low: np.ndarray, high: np.ndarray, entry: np.ndarray, rows: np.ndarray, name: str
) -> np.ndarray:
    """Which values ended before their rows came under observation, and so cannot be right."""
    present = ~(np.isnan(low) & np.isnan(high))
    early = np.where(high < np.inf, high, low) < entry
    column = f"column {quoted(name)}"
    if count := int(np.sum(present.any(axis=0) & np.isnan(entry))):
        say("note", f"{column} is empty in {counted(count, 'row')}, read as seen from the start")
    if early.any():
        first = rows[early.any(axis=0)][0]
        fault = f"{counted(int(early.sum()), 'value')} below the entry in {column}"
        if early.sum() > max(_EARLY_SHARE * present.sum(), 1):
            raise InputError(
                f"there are {fault}, as in row {first}; both must be on one clock, such as the "
                "ages at entry and at exit, so the value is not the time since entry; if they are, "
                "mend or remove those rows"
            )
        say("warning", f"left out {fault}; the first is in row {first}")
    return early
