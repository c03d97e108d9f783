"""Parquet and .npy files, which state their own columns and types."""

from pathlib import Path

import numpy as np
import polars as pl

from lcjax.tables import limits
from lcjax.tables.messages import InputError, reporting_damage
from lcjax.tables.options import ReadOptions
from lcjax.tables.table import ROW, Table, as_frame


def read_parquet(path: Path, options: ReadOptions) -> Table:
    """A Parquet file, of which only the columns asked for are read."""
    scan = pl.scan_parquet(path, glob=False)
    with reporting_damage("Parquet file", pl.exceptions.PanicException):
        names = scan.collect_schema().names()
    scan = scan.rename({name: str(i) for i, name in enumerate(names)})
    return Table.of_frame(names, scan.with_row_index(ROW, offset=1), options)


def read_npy(path: Path, options: ReadOptions) -> Table:
    """A vector as one column, a matrix as its columns, or a record array as its fields."""
    try:
        array = np.load(path, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"the .npy file is cut off, or holds Python objects ({error})") from error
    if array.ndim == 2 and not array.dtype.names:
        limits.check(array.shape[1], limits.MAX_COLUMNS, "columns", "each row is one record")
        names, columns = [""] * array.shape[1], list(array.T)
    else:
        names = list(array.dtype.names or ["value"])
        columns = [array[name] for name in names] if array.dtype.names else [array]
    if not names or any(column.ndim != 1 or column.dtype.kind in "cV" for column in columns):
        raise InputError(f"an array of shape {array.shape} and type {array.dtype} is no table")
    frame = as_frame([as_series(column) for column in columns])
    return Table.of_frame(names, frame.lazy().with_row_index(ROW, offset=1), options)


def as_series(array: np.ndarray) -> pl.Series:
    """Any NumPy vector of numbers, text or dates, whatever its byte order and precision."""
    if array.dtype.kind == "S":
        return pl.Series(np.char.decode(array, errors="backslashreplace"))
    if array.dtype.kind in "mM":
        unit = "ns" if np.datetime_data(array.dtype)[0] == "ns" else "us"
        return pl.Series(array.astype(f"{array.dtype.kind}8[{unit}]"))
    return pl.Series(array.astype(float if array.dtype.type is np.longdouble else array.dtype.type))
