"""Values that are only limits: flagged in another column, or written as in <0.006."""

import numpy as np
import polars as pl

from lcjax.cli.messages import InputError, quoted, say
from lcjax.cli.tables import ROW, as_text

_FLAGS = dict.fromkeys(["1", "true", "t", "yes", "y", "censored"], True)
_FLAGS |= dict.fromkeys(["0", "false", "f", "no", "n", "uncensored"], False)
_ZEROS = r"^([01])(?:[.,]0*)?(?:e[+-]?0+)?$"  # as in 1,00 and 1E+00


def parse_flags(batch: pl.DataFrame, column: int, name: str, present: np.ndarray) -> np.ndarray:
    """Which rows are censored. A row that has a value needs a flag."""
    cells = as_text(batch[str(column)]).str.strip_chars()
    words = cells.str.to_lowercase().str.replace(_ZEROS, "$1")
    flags = words.replace_strict(_FLAGS, default=None, return_dtype=pl.Boolean)
    if (bad := np.flatnonzero(flags.is_null().to_numpy() & present)).size:
        raise InputError(
            f"row {batch[ROW][int(bad[0])]} of column {quoted(name)} holds "
            f"{quoted(cells[int(bad[0])])}; --censored needs 1, true or yes where the value is "
            "only a lower limit, and 0, false or no where it is exact"
        )
    return flags.fill_null(False).to_numpy() & present


def to_intervals(values: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`sides` is -1 where the truth is below the value, 1 where it is above, and 0 elsewhere."""
    counts = {"below": np.sum(sides < 0), "above": np.sum(sides > 0)}
    parts = " and ".join(f"{count:,} {side} a limit" for side, count in counts.items() if count)
    hint = "; if none can be negative, pass --support 0 inf" * bool(counts["below"])
    say("note", f"of {np.sum(~np.isnan(values)):,} values, {parts} are read as censored{hint}")
    return np.where(sides < 0, -np.inf, values), np.where(sides > 0, np.inf, values)
