"""Fits and models in `.npz` files, with no pickle. docs/file-format.md describes the format."""

import contextlib
import os
import re
import zipfile
import zlib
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
from lcjax.files.safe_write import write_atomically
from lcjax.files.saved_labels import label_entries, labels_from
from lcjax.files.saved_models import PREFIX, model_entries, model_from
from lcjax.files.saved_ranges import check_numbers
from lcjax.regression.model import TableModel
from lcjax.results.fit_result import FitResult
from lcjax.results.noise_record import Screening
from lcjax.results.status import Status

# The one that is written. All earlier ones are read.
FORMAT_VERSION = 4

FilePath = str | os.PathLike[str]
Arrays = Mapping[str, np.ndarray]

# A million fits take a few gigabytes; a file that unpacks to more than this is a mistake.
_MAX_BYTES = 32 * 2**30

# The axes that follow the batch in each entry. A letter has one length throughout a file.
_RESULT_AXES = {"status": "", "n": "", "outlier_share": "", "misfit": "", "kept_range": "2"}
_OPTIONAL_AXES = {"borrowed": "", "shown_range": "2", "departure": "", "events_aside": ""}
_KNOT_AXES = {"loc": "", "offsets": "K", "log_heights": "K", "left_rate": "", "right_rate": ""}
_PILOT_AXES = {"loc": "", "scale": "", "edges": "E", "masses": "P", "tilts": "P"}
_SCREENING_AXES = {
    "loc": "",
    "edges": "S",
    "levels": "L",
    "count": "",
    "step": "",
    "spacings": "2",
    "support": "2",
}
_TOTAL_AXES = {"total": ""}
_TRANSFORM_AXES = {"kind": "", "center": "", "scale": "", "pace": ""}
_ATOM_AXES = {"atoms": "A", "atom_weights": "A", "body_weight": ""}
_COLUMN_LISTS = ("by_columns", "value_columns", "end_columns")
_COUNTS = ("status", "n")
_FAMILIES = {
    "continuous": (LogConcave, {**_KNOT_AXES, "scale": ""}),
    "discrete": (DiscreteLogConcave, _KNOT_AXES),
}
_GROUPS = {
    "dist": _FAMILIES["continuous"][1],
    "pilot": _PILOT_AXES,
    "screening": [*_SCREENING_AXES, *_TOTAL_AXES, "body_range"],
    "transform": _TRANSFORM_AXES,
    "atoms": _ATOM_AXES,
    "mixture": ["weights"],
    "labels": [r"\d+", r"(?:\d+\.)?(?:missing|kind)"],
}
# Entries with any other name are never read, whatever they hold.
_KNOWN = re.compile(
    "|".join(
        [
            *_RESULT_AXES,
            *_OPTIONAL_AXES,
            "family",
            "labels",
            "label_fields",
            "value_column",
            *_COLUMN_LISTS,
            re.escape(PREFIX) + r"[\w.]+",
        ]
        + [rf"{group}\.{field}" for group, fields in _GROUPS.items() for field in fields]
    )
)

# What NumPy and zipfile raise on bytes that are not what they expect.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    ValueError,
    TypeError,
    RuntimeError,
    OSError,
    MemoryError,
)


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
        _write_entries(
            path, _result_entries(on_host(result.errors, "save")) | model_entries(result)
        )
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
    entries = _result_entries(on_host(saved.result, "save"))
    if saved.labels is not None:
        entries |= label_entries(saved.labels, saved.result.batch_shape)
    if saved.value_column is not None:
        entries["value_column"] = saved.value_column
    for name in _COLUMN_LISTS:
        if (columns := getattr(saved, name)) is not None:
            entries[name] = np.array(columns, dtype=str)
    _write_entries(path, entries)


def _write_entries(path: FilePath, entries: Mapping[str, Any]) -> None:
    heading: dict[str, Any] = {"format": "lcjax", "format_version": FORMAT_VERSION}
    with write_atomically(path) as file:
        np.savez_compressed(file, **heading, **entries)


def read_file(path: FilePath) -> SavedFits | TableModel:
    """`load`, with the column names too."""
    name = os.fspath(path)
    entries = _read_entries(name)
    try:
        result = _result_from(entries)
        if any(entry.startswith(PREFIX) for entry in entries):
            return model_from(entries, jax.tree.map(jnp.asarray, result))
        labels = labels_from(entries, result.batch_shape)
        value = str(entries["value_column"]) if "value_column" in entries else None
        lists = [tuple(map(str, entries[n])) if n in entries else None for n in _COLUMN_LISTS]
    except KeyError as error:
        raise ValueError(f"{name} is damaged: it has no entry {error}") from error
    except (ValueError, TypeError, ArithmeticError) as error:
        raise ValueError(f"{name} is damaged: {error}") from error
    if would_narrow(result) and not survives_float32(result.dist):
        raise ValueError(f"{name} holds {TOO_FINE}")
    with np.errstate(over="ignore"):
        return SavedFits(jax.tree.map(jnp.asarray, result), labels, value, *lists)


def _read_entries(name: str) -> Arrays:
    foreign = f"{name} is not a file of lcjax fits"
    with open(name, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(foreign if file.tell() else f"{name} is empty")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                if "format" not in archive or str(archive["format"]) != "lcjax":
                    problem = foreign
                elif (version := int(archive["format_version"])) > FORMAT_VERSION:
                    problem = (
                        f"{name} has format version {version}, which is newer than this lcjax "
                        f"reads ({FORMAT_VERSION}); upgrade lcjax"
                    )
                elif sum(m.file_size for m in _known_members(archive.zip)) > _MAX_BYTES:
                    problem = f"{name} unpacks to more than the limit of {_MAX_BYTES:,} bytes"
                else:
                    arrays = {k: np.asarray(archive[k]) for k in archive if _KNOWN.fullmatch(k)}
                    return {
                        k: a.astype(a.dtype.newbyteorder("="), copy=False)
                        for k, a in arrays.items()
                    }
        except _DAMAGE as error:
            raise ValueError(f"{name} is cut off or damaged ({error})") from error
    raise ValueError(problem)


def _known_members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    members = archive.infolist()
    # A zip holds each name twice, and opening compares them: a damaged name is no unknown entry.
    for member in members:
        with contextlib.suppress(NotImplementedError):
            archive.open(member).close()
    return [member for member in members if _KNOWN.fullmatch(member.filename.removesuffix(".npy"))]


def _result_entries(result: FitResult) -> dict[str, Any]:
    entries: dict[str, Any] = {name: getattr(result, name) for name in _RESULT_AXES}
    dist = result.dist
    if isinstance(dist, WithAtoms):
        entries |= {f"atoms.{name}": getattr(dist, name) for name in _ATOM_AXES}
        dist = dist.body
    if isinstance(dist, LogConcaveMixture):
        entries["mixture.weights"], dist = dist.weights, dist.components
    if isinstance(dist, Transformed):
        entries |= {f"transform.{name}": getattr(dist.transform, name) for name in _TRANSFORM_AXES}
        dist = dist.base
    family = "discrete" if dist.discrete else "continuous"
    entries |= {f"dist.{name}": getattr(dist, name) for name in _FAMILIES[family][1]}
    entries |= {f"pilot.{name}": getattr(result.pilot, name) for name in _PILOT_AXES}
    if result.screening is not None:
        entries |= {f"screening.{f}": getattr(result.screening, f) for f in _SCREENING_AXES}
        for name in ("body_range", *_TOTAL_AXES):
            if (field := getattr(result.screening, name)) is not None:
                entries[f"screening.{name}"] = field
    entries |= {name: x for name in _OPTIONAL_AXES if (x := getattr(result, name)) is not None}
    return {"family": family, **{name: np.asarray(leaf) for name, leaf in entries.items()}}


def _result_from(entries: Arrays) -> FitResult:
    """The result with NumPy leaves, once every entry has been checked."""
    batch, is_fitted = entries["status"].shape, entries["status"] == Status.OK
    lengths = {"2": 2}

    def take(prefix: str, fields: Mapping[str, str], inner: str = "") -> dict[str, Any]:
        for field, axes in fields.items():
            array, axes = entries[prefix + field], inner + axes
            found = array.shape[len(batch) :]
            expected = tuple(lengths.setdefault(a, n) for a, n in zip(axes, found, strict=False))
            right_shape = len(found) == len(axes) and array.shape == batch + expected
            if not right_shape or array.dtype.kind not in ("iu" if field in _COUNTS else "f"):
                raise ValueError(f"{prefix}{field} has shape {array.shape} and type {array.dtype}")
            check_numbers(prefix + field, array[is_fitted])
        return {field: entries[prefix + field] for field in fields}

    family = str(entries["family"])
    if family not in _FAMILIES:
        raise ValueError(f"its family is {family!r}")
    kind, fields = _FAMILIES[family]

    def has(prefix: str, fields: Mapping[str, str]) -> bool:
        return any(prefix + field in entries for field in fields)

    inner = "C" if "mixture.weights" in entries or has("atoms.", _ATOM_AXES) else ""
    dist: Any = kind(**take("dist.", fields, inner))
    if has("transform.", _TRANSFORM_AXES):
        dist = Transformed(dist, Transform(**take("transform.", _TRANSFORM_AXES, inner)))
        if not np.isin(np.nan_to_num(dist.transform.kind), range(len(NAMES))).all():
            raise ValueError("it has an unknown transform")
    if inner:
        dist = LogConcaveMixture(**take("mixture.", {"weights": "C"}), components=dist)
    screening_axes = _SCREENING_AXES
    if has("atoms.", _ATOM_AXES) or "screening.body_range" in entries:
        dist = WithAtoms(**take("atoms.", _ATOM_AXES), body=dist)
        screening_axes = _SCREENING_AXES | {"body_range": "2"}
    if has("screening.", _TOTAL_AXES):
        screening_axes = screening_axes | _TOTAL_AXES
    pilot = PiecewiseLinear(**take("pilot.", _PILOT_AXES), discrete=family == "discrete")
    screening = None
    if has("screening.", screening_axes):
        screening = Screening(**take("screening.", screening_axes))
        if lengths["L"] != lengths["S"] + 1:
            raise ValueError("its screening's edges and levels do not add up")
    if lengths["K"] < 2 or lengths["E"] != lengths["P"] + 1 or 0 in lengths.values():
        raise ValueError("its knots, pieces or components do not add up")
    if not np.isin(entries["status"], list(Status)).all():
        raise ValueError("it has an unknown status code")
    fields = take("", _RESULT_AXES | {k: a for k, a in _OPTIONAL_AXES.items() if k in entries})
    return FitResult(dist=dist, pilot=pilot, screening=screening, **fields)
