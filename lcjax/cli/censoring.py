"""Where each row's value lies: at a number, beyond a limit, or between two ends."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from lcjax.cli.marks import Marks
from lcjax.cli.options import ColumnFlags
from lcjax.tables.messages import InputError, counted, listed, say
from lcjax.tables.numbers import to_ends, to_numbers
from lcjax.tables.spelling import mostly_numbers
from lcjax.tables.table import Column, Table

# Up to this share of the values, or a lone one, may lie below the entry as slips of the pen.
_EARLY_SHARE = 0.01


def find_value_column(table: Table, name: str | None, taken: Sequence[int]) -> int:
    """The named column, or else the only numeric one that has no other use."""
    if name is not None:
        return table.find(name, "--value")
    free = [column for column in range(len(table.names)) if column not in taken]
    numeric = [column for column in free if mostly_numbers(table.head[column])]
    # Cells such as "12 kg" are better reported by their row than as a lack of numbers.
    with_digits = [c for c in free if any(re.search("[0-9]", cell) for cell in table.head[c])]
    for candidates in (numeric, with_digits, free):
        if len(candidates) == 1:
            return candidates[0]
    if numeric:
        names = listed([table.names[column] for column in numeric])
        raise InputError(f"several columns hold numbers; choose one of {names} with --value")
    raise InputError(
        f"no column is left that holds numbers; the columns are {listed(table.names)}; "
        f"choose one with --value, or check --delimiter and --header-row{table.advice}"
    )


class Ends:
    """Reads the two ends of each row's value, from columns of values or of --low and --high."""

    def __init__(self, table: Table, flags: ColumnFlags, taken: Sequence[int]) -> None:
        """The columns that are `taken` have another use."""
        self.flags = flags
        self.marks = [Marks(table, flag, argument) for flag, argument in flags.marks.items()]
        if flags.high is None:
            taken = [*taken, *(marks.index for marks in self.marks)]
            self.values = [find_value_column(table, name, taken) for name in flags.value or [None]]
        else:
            self.values = [*table.find_all([flags.low], "--low"), table.find(flags.high, "--high")]
        self.names = [table.names[i] for i in self.values[: None if flags.high is None else 1]]
        # Two flags may share a column if each names its own codes, as in --below flag=1.
        coded = {marks.index for marks in self.marks if marks.codes}
        self.columns = [*self.values, *(m.index for m in self.marks if not m.codes), *coded]

    def read(self, columns: Mapping[int, Column], is_fitted: bool) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high ends, each of shape (`names`, rows), and one array if all are exact.

        If the rows are to be fitted, the columns that mark events and non-detects get more checks.
        """
        values = [columns[i] for i in self.values]
        if self.flags.high is not None:
            is_cumulative = self.flags.low is None
            ends = [_bucket_bounds(values[0])] * 2 if is_cumulative else map(to_numbers, values)
            low, high = (np.array([end]) for end in ends)
            return low, high
        low, high = map(np.stack, zip(*map(to_ends, values), strict=True))
        exact, present = low == high, np.any(~np.isnan(low), axis=0)
        for marks in self.marks:
            column = columns[marks.index]
            marked, unknown = marks.read(column, present, is_fitted)
            # --below comes last, so it can see the rows that the others have opened above.
            if marks.flag != "--below":  # censored rows are marked, or else events are
                high[exact & (marked != (marks.flag == "--event"))] = np.inf
            elif (both := marked & np.any(exact & (high > low), axis=0)).any():
                raise InputError(
                    f"row {column.first_row(both)} is marked as below its value by {column}, "
                    f"and as above it by {columns[self.marks[0].index]}"
                )
            elif (bare := marked & ~present).any():  # as missing values, they would bias the fit
                raise InputError(
                    f"row {column.first_row(bare)} is a non-detect by {column}, but has no value; "
                    f"put its detection limit in {values[0]}"
                )
            else:
                low[exact & marked] = -np.inf
            low[:, unknown] = high[:, unknown] = np.nan
        return low, low if np.array_equal(low, high, equal_nan=True) else high


def _bucket_bounds(column: Column) -> np.ndarray:
    """A bound may be spelled 10 or <=10. As for any high end, an empty one is open."""
    low, high = to_ends(column)
    if (ranges := (low > -np.inf) & (low < high)).any():
        raise InputError(
            f"row {column.first_row(ranges)} of {column} has a low end, "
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


def read_entry(column: Column, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Where each row came under observation. Values that ended before that are set to NaN."""
    entry, present = to_numbers(column), ~(np.isnan(low) & np.isnan(high))
    early = np.where(high < np.inf, high, low) < entry
    if count := int(np.sum(present.any(axis=0) & np.isnan(entry))):
        say("note", f"{column} is empty in {counted(count, 'row')}, read as seen from the start")
    if early.any():
        first = column.first_row(early.any(axis=0))
        fault = f"{counted(int(early.sum()), 'value')} below the entry in {column}"
        if early.sum() > max(_EARLY_SHARE * present.sum(), 1):
            raise InputError(
                f"there are {fault}, as in row {first}; both must be on one clock, such as the "
                "ages at entry and at exit, so the value is not the time since entry; if they are, "
                "mend or remove those rows"
            )
        say("warning", f"left out {fault}; the first is in row {first}")
        low[early] = high[early] = np.nan
    return np.where(np.isnan(entry), -np.inf, entry)
