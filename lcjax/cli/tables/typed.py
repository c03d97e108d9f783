"""Parquet and .npy files, which state their own columns and types."""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import polars as pl

from lcjax.cli import limits
from lcjax.cli.messages import InputError
from lcjax.cli.tables.source import Source
from lcjax.cli.tables.table import ROW, Table

# Some tens of megabytes at a time, however wide the table is.
_BATCH_CELLS = 2**21


def read_parquet(source: Source) -> Table:
    """A Parquet file, of which only the columns asked for are read."""
    with _parquet_errors():
        scan = pl.scan_parquet(source.path, glob=False)
        names = scan.collect_schema().names()
        height = scan.select(pl.len()).collect().item()

    def read_rows(columns: Sequence[int], start: int, stop: int) -> list[pl.Series]:
        with _parquet_errors():
            return scan.select(pl.nth(columns)).slice(start, stop - start).collect().get_columns()

    return _table(names, height, read_rows)


def read_npy(source: Source) -> Table:
    """A vector as one column, a matrix as its columns, or a record array as its fields."""
    # No map outlives its expression: Windows cannot remove a piped file's copy while one is open.
    mapped = functools.partial(np.load, source.path, mmap_mode="r", allow_pickle=False)
    try:
        shape, dtype = operator.attrgetter("shape", "dtype")(mapped())
    except (ValueError, EOFError) as error:
        raise InputError(f"the .npy file is cut off, or holds Python objects ({error})") from error
    is_matrix = len(shape) == 2 and not dtype.names
    if is_matrix:
        limits.check(shape[1], limits.MAX_COLUMNS, "columns", "each row is one record")
    names = [""] * shape[1] if is_matrix else list(dtype.names or ["value"])
    types = [dtype[name] for name in dtype.names] if dtype.names else [dtype]
    if not names or len(shape) != 1 + is_matrix or any(kind.kind in "cV" for kind in types):
        raise InputError(f"an array of shape {shape} and type {dtype} is no table")

    def copies(rows: np.ndarray, columns: Sequence[int]) -> list[np.ndarray]:
        if dtype.names:
            return [np.array(rows[names[column]]) for column in columns]
        return [np.array(rows[:, column] if is_matrix else rows) for column in columns]

    def read_rows(columns: Sequence[int], start: int, stop: int) -> list[pl.Series]:
        return list(map(as_series, copies(mapped()[start:stop], columns)))

    return _table(names, shape[0], read_rows)


def as_series(array: np.ndarray) -> pl.Series:
    """Any NumPy vector of numbers, text or dates, whatever its byte order and precision."""
    if array.dtype.kind == "S":
        return pl.Series(np.char.decode(array, errors="backslashreplace"))
    if array.dtype.kind in "mM":
        unit = "ns" if np.datetime_data(array.dtype)[0] == "ns" else "us"
        return pl.Series(array.astype(f"{array.dtype.kind}8[{unit}]"))
    return pl.Series(array.astype(float if array.dtype.type is np.longdouble else array.dtype.type))


@contextlib.contextmanager
def _parquet_errors() -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"the Parquet file is cut off or damaged ({cause})") from error


def _table(
    names: list[str], height: int, read_rows: Callable[[Sequence[int], int, int], list[pl.Series]]
) -> Table:
    limits.check(len(names), limits.MAX_COLUMNS, "columns")
    limits.check(height, limits.MAX_ROWS, "rows")

    def read(columns: Sequence[int]) -> Iterator[pl.DataFrame]:
        step = _BATCH_CELLS // len(columns)
        for start in range(0, height, step):
            cells = read_rows(columns, start, min(start + step, height))
            batch = pl.DataFrame(dict(zip(map(str, columns), cells, strict=True)))
            yield batch.with_row_index(ROW, offset=start + 1)

    return Table(names, read)
