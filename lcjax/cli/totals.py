"""A last row that sums up the others, and so is no observation."""

import collections
import contextlib
import re
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from lcjax.cli.messages import InputError, say
from lcjax.cli.tables import ROW, NumberColumn, Table, as_text

TOTAL = re.compile(r"\s*(grand )?(totals?|totale?|totaal|sum|summe|suma|gesamt)\W*", re.I)
# A total is often rounded for display.
_TOLERANCE = 1e-3
# The sum of one row is no evidence.
_FEWEST_ROWS = 2


def batches_without_total(
    table: Table, columns: Sequence[int], summed: Sequence[NumberColumn]
) -> Iterator[pl.DataFrame]:
    """The table's batches, less a last row that is the total of one of the `summed` columns."""
    batches = table.batches(columns)
    batch, rows = next(batches, None), 0
    if batch is None:
        raise InputError("the table has column names but no rows")
    sums = np.zeros((len(summed), 2))
    for following in batches:
        yield batch
        sums, rows = sums + [_sums(reader, batch) for reader in summed], rows + batch.height
        batch = following
    body, last = batch[:-1], batch[-1:]
    if body.height:
        yield body
        sums, rows = sums + [_sums(reader, body) for reader in summed], rows + body.height
    if rows >= _FEWEST_ROWS and _is_total(table, last, summed, sums):
        say("note", f"left out row {last[ROW][0]}, which is the total of the rows above")
    else:
        yield last


def _sums(reader: NumberColumn, batch: pl.DataFrame) -> tuple[float, float]:
    """With the limits such as <3, and without them, as a spreadsheet adds."""
    low, high = reader.parse_ends(batch)
    with np.errstate(all="ignore"):
        return np.nansum(np.where(low > -np.inf, low, high)), np.sum(low, where=low == high)


def _is_total(
    table: Table, last: pl.DataFrame, summed: Sequence[NumberColumn], sums: np.ndarray
) -> bool:
    """Whether the row says so in place of a number, or says so elsewhere and holds a sum."""
    adds_up = False
    for reader, own in zip(summed, sums, strict=True):
        if TOTAL.fullmatch(as_text(last[str(reader.index)])[0]):
            return True
        with contextlib.suppress(InputError):  # a bad cell is reported when the row is read
            adds_up |= np.isclose(reader.parse(last), own, rtol=_TOLERANCE, atol=0).any()
    if not adds_up:
        return False
    (whole,) = collections.deque((batch.tail(1) for batch in table.batches()), maxlen=1)
    return any(TOTAL.fullmatch(as_text(cells)[0]) for cells in whole)
