"""Fits and models in `.npz` files, with no pickle. docs/file-format.md describes the format."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np

from lcjax.distributions import (
    DiscreteLogConcave,
    LogConcave,
    LogConcaveMixture,
    PiecewiseLinear,
    Transformed,
    WithAtoms,
)
from lcjax.distributions.compiled import on_host
from lcjax.distributions.precision import TOO_FINE, survives_float32, would_narrow
from lcjax.distributions.transform import NAMES, Transform
from lcjax.files.saved_entries import Entries, open_entries, write_entries
from lcjax.files.saved_labels import label_entries, labels_from
from lcjax.files.saved_models import model_entries, model_from
from lcjax.regression.model import TableModel
from lcjax.results.fit_result import FitResult
from lcjax.results.noise_record import Screening
from lcjax.results.status import Status

FilePath = str | os.PathLike[str]

# The fields of each part of a result, with the axes that follow the batch: 2 ends, K knots,
# P pieces and their E edges, L cells and the S edges between them, and A atoms.
Axes = Mapping[str, str]
_RESULT: Axes = {"status": "", "n": "", "outlier_share": "", "misfit": "", "kept_range": "2"}
_OPTIONAL: Axes = {"borrowed": "", "shown_range": "2", "departure": "", "events_aside": ""}
_KNOTS: Axes = {"loc": "", "offsets": "K", "log_heights": "K", "left_rate": "", "right_rate": ""}
_TRANSFORM: Axes = {"kind": "", "center": "", "scale": "", "pace": ""}
_ATOMS: Axes = {"atoms": "A", "atom_weights": "A", "body_weight": ""}
_PILOT: Axes = {"loc": "", "scale": "", "edges": "E", "masses": "P", "tilts": "P"}
_SCREENING: Axes = {
    "loc": "",
    "edges": "S",
    "levels": "L",
    "count": "",
    "total": "",
    "step": "",
    "spacings": "2",
    "support": "2",
}
_BESIDE_ATOMS: Axes = {"body_range": "2"}
_FAMILIES = {
    "continuous": (LogConcave, {**_KNOTS, "scale": ""}),
    "discrete": (DiscreteLogConcave, _KNOTS),
}
_COLUMN_LISTS = ("by_columns", "value_columns", "end_columns")


class SavedFits(NamedTuple):
    """All that a file holds. The command also records the columns that it fitted."""

    result: FitResult
    labels: Any = None
    value_column: str | None = None
    by_columns: tuple[str, ...] | None = None
    value_columns: tuple[str, ...] | None = None  # if several; the labels' last field says which
    # Those that censor a value, as in "event=status". Empty if the values' own cells said so.
    end_columns: tuple[str, ...] | None = None


def save(path: FilePath, result: FitResult | TableModel, *, labels: Any = None) -> None:
    """Write `result` to exactly `path`. If that fails, a file already there stays as it was.

    Args:
        path: Where to write. No suffix is added; `.npz` is the usual one.
        result: The result of any estimator, or a model from `fit_table`, which needs no labels.
        labels: One label per dataset, as `fit_groups` returns them. A missing one comes back
            as None. Bands, periods and the like come back as text, which their keys still match.
    """
    if not isinstance(result, TableModel):
        write_fits(path, SavedFits(result, labels))
    elif labels is None:
        write_entries(path, _result_entries(result.errors) | model_entries(result))
    else:
        raise TypeError("a model holds its own labels, so save it without any")


@overload
def load(path: FilePath, *, with_labels: Literal[False] = False) -> FitResult | Any: ...
@overload
def load(path: FilePath, *, with_labels: Literal[True]) -> tuple[np.ndarray | None, FitResult]: ...
def load(path: FilePath, *, with_labels: bool = False) -> Any:
    """Read the result or the model that `save` or the command's `--out` wrote.

    Args:
        path: The file.
        with_labels: Return `(labels, result)`, as `fit_groups` does. `labels` is `None` if the
            file has none, as that of a model does not.

    Raises:
        ValueError: The file is cut off, damaged, foreign or of a newer format; or x64 is off and
            float32 cannot hold its fits.
    """
    saved = read_file(path)
    if isinstance(saved, TableModel):
        return (None, saved) if with_labels else saved
    return (saved.labels, saved.result) if with_labels else saved.result


def write_fits(path: FilePath, saved: SavedFits) -> None:
    """`save`, with the column names too."""
    if not isinstance(saved.result, FitResult):
        kind = type(saved.result).__name__
        raise TypeError(f"save(path, result) needs a FitResult or a TableModel, not {kind}")
    entries = _result_entries(saved.result)
    if saved.labels is not None:
        entries |= label_entries(saved.labels, saved.result.batch_shape)
    if saved.value_column is not None:
        entries["value_column"] = saved.value_column
    for name in _COLUMN_LISTS:
        if (columns := getattr(saved, name)) is not None:
            entries[name] = np.array(columns, dtype=str)
    write_entries(path, entries)


def read_file(path: FilePath) -> SavedFits | TableModel:
    """`load`, with the column names too."""
    path = os.fspath(path)
    with open_entries(path) as entries:
        result = _result_from(entries)
        is_model = any(name.startswith("model.") for name in entries)
        model = model_from(entries, result) if is_model else None
        labels = labels_from(entries, result.batch_shape)
        value = str(entries["value_column"]) if "value_column" in entries else None
        lists = [tuple(map(str, entries[n])) if n in entries else None for n in _COLUMN_LISTS]
    if not model and would_narrow(result) and not survives_float32(result.dist):
        raise ValueError(f"{path} holds {TOO_FINE}")
    with np.errstate(over="ignore"):
        result = jax.tree.map(jnp.asarray, result)
    if model:
        return dataclasses.replace(model, errors=result)
    return SavedFits(result, labels, value, *lists)


def _result_entries(result: FitResult) -> dict[str, Any]:
    result, entries = on_host(result, "save"), {}

    def put(prefix: str, part: Any, *fields: str) -> None:
        entries.update({prefix + f: x for f in fields if (x := getattr(part, f)) is not None})

    put("", result, *_RESULT, *_OPTIONAL)
    put("pilot.", result.pilot, *_PILOT)
    if result.screening is not None:
        put("screening.", result.screening, *_SCREENING, *_BESIDE_ATOMS)
    dist = result.dist
    if isinstance(dist, WithAtoms):
        put("atoms.", dist, *_ATOMS)
        dist = dist.body
    if isinstance(dist, LogConcaveMixture):
        put("mixture.", dist, "weights")
        dist = dist.components
    if isinstance(dist, Transformed):
        if not isinstance(dist.transform, Transform) or dist.transform.threshold is not None:
            raise ValueError("a file holds fits as they were made; pickle one that was shifted")
        put("transform.", dist.transform, *_TRANSFORM)
        dist = dist.base
    family = "discrete" if dist.discrete else "continuous"
    put("dist.", dist, *_FAMILIES[family][1])
    return entries | {"family": family}


def _result_from(entries: Entries) -> FitResult:
    """The result with NumPy leaves, once every entry has been checked."""
    status, family, lengths = entries["status"], str(entries["family"]), entries.lengths
    lengths["2"], is_fitted = 2, status == Status.OK

    def has(prefix: str, fields: Axes) -> bool:
        return any(prefix + field in entries for field in fields)

    def take(prefix: str, fields: Axes, inner: str = "") -> dict[str, Any]:
        """The numbers of a dataset that failed are NaN, so they are not checked."""
        found = {}
        for field, axes in fields.items():
            shape, kinds = (*status.shape, *inner, *axes), "iu" if field in ("status", "n") else "f"
            found[field] = entries.checked(prefix + field, *shape, kinds=kinds, at=is_fitted)
        return found

    if family not in _FAMILIES:
        raise ValueError(f"its family is {family!r}")
    kind, fields = _FAMILIES[family]
    has_atoms = has("atoms.", _ATOMS) or has("screening.", _BESIDE_ATOMS)
    inner = "C" if has_atoms or "mixture.weights" in entries else ""  # the axis of components
    dist: Any = kind(**take("dist.", fields, inner))
    if has("transform.", _TRANSFORM):
        dist = Transformed(dist, Transform(**take("transform.", _TRANSFORM, inner)))
        if not np.isin(np.nan_to_num(dist.transform.kind), range(len(NAMES))).all():
            raise ValueError("it has an unknown transform")
    if inner:
        dist = LogConcaveMixture(**take("mixture.", {"weights": "C"}), components=dist)
    if has_atoms:
        dist = WithAtoms(**take("atoms.", _ATOMS), body=dist)
    pilot = PiecewiseLinear(**take("pilot.", _PILOT), discrete=family == "discrete")
    screening, fields = None, {**_SCREENING, **(_BESIDE_ATOMS if has_atoms else {})}
    if has("screening.", fields):
        screening = Screening(**take("screening.", fields))
        if lengths["L"] != lengths["S"] + 1:
            raise ValueError("its screening's edges and levels do not add up")
    if lengths["K"] < 2 or lengths["E"] != lengths["P"] + 1 or 0 in lengths.values():
        raise ValueError("its knots, pieces or components do not add up")
    if not np.isin(status, list(Status)).all():
        raise ValueError("it has an unknown status code")
    fields = {**_RESULT, **{name: axes for name, axes in _OPTIONAL.items() if name in entries}}
    return FitResult(dist=dist, pilot=pilot, screening=screening, **take("", fields))
