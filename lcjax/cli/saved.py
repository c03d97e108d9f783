"""Saved fits and models, with the columns of the table that they were fitted to."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
import polars as pl

from lcjax.cli.observations import Observations
from lcjax.cli.options import Fit
from lcjax.files.saved_fits import SavedFits, read_file, write_fits
from lcjax.regression.model import TableModel
from lcjax.results.fit_result import FitResult
from lcjax.tables.labels import as_labels, labels_as_text
from lcjax.tables.messages import InputError
from lcjax.tables.table import as_frame

# The heading of the label that tells several --value columns from each other.
COLUMN = "column"
# The flags that `score` needs to tell which rows are exact.
REMEMBERED = ("high", "censored", "event", "below")


def save_fits(path: Path, result: FitResult, data: Observations, flags: Fit) -> None:
    # `ends` are the flags that told which rows are exact, as in "event=status". It is None if all
    # were, and empty if the cells themselves told, as <0.5 does.
    several, ends = len(data.value_names) > 1, None
    if data.high is not None or flags.censoring:
        fields = () if flags.cumulative else REMEMBERED
        ends = tuple(f"{f}={getattr(flags, f)}" for f in fields if getattr(flags, f))
    labels = _label_array(data.labels, data.by_names + [COLUMN] * several)
    value, values = (None, tuple(data.value_names)) if several else (data.value_names[0], None)
    write_fits(path, SavedFits(result, labels, value, tuple(data.by_names), values, ends))


def _label_array(labels: pl.DataFrame, names: Sequence[str]) -> np.ndarray | None:
    """Labels in the form that `fit_groups` gives: a column, or a record array of several."""
    columns = [column.to_numpy().astype(str) for column in labels]
    if len(columns) < 2:
        return columns[0] if columns else None
    fields = [f"{name}_{i + 1}" if names.count(name) > 1 else name for i, name in enumerate(names)]
    dtype = np.dtype([(field, c.dtype) for field, c in zip(fields, columns, strict=True)])
    return np.rec.fromarrays(columns, dtype=dtype)


def open_saved(path: Path) -> SavedFits | TableModel:
    """Open a file from the command or the library.

    Fits come as a flat batch in float64, and their `labels` as a list of columns. Unlabelled
    datasets go by their position.
    """
    try:
        saved = read_file(path)
    except ValueError as error:
        raise InputError(str(error)) from error
    if isinstance(saved, TableModel):
        return saved
    result, labels, by = saved.result, saved.labels, saved.by_columns
    rank, size = len(result.batch_shape), math.prod(result.batch_shape)
    if size == 0:
        raise InputError(f"{path} holds no fits")

    def flatten(leaf: jax.Array, widen: bool = True) -> jax.Array:
        flat = np.asarray(leaf).reshape(size, *leaf.shape[rank:])
        return jax.device_put(flat.astype(float) if widen and flat.dtype.kind == "f" else flat)

    # The record of the outliers keeps its precision, which tells the rounding error of its edges.
    screening = jax.tree.map(lambda leaf: flatten(leaf, widen=False), result.screening)
    result = jax.tree.map(flatten, dataclasses.replace(result, screening=None))

    if labels is None:
        columns, by = ([], ()) if size == 1 else ([np.arange(size)], by)
    elif labels.dtype.names:
        columns, by = [labels[name] for name in labels.dtype.names], by or labels.dtype.names
    else:
        columns = [labels]
    result = dataclasses.replace(result, screening=screening)
    return saved._replace(result=result, labels=list(map(np.ravel, columns)), by_columns=by)


def label_texts(fits: SavedFits) -> pl.DataFrame:
    """The labels from `open_saved`, as the command prints them."""
    return as_frame([as_labels(labels_as_text(column)) for column in fits.labels])
