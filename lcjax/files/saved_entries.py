"""The *entries* of a saved file: the named arrays in a NumPy `.npz` archive with no pickle.

A file of any release is read as if it had the newest format. Its numbers are checked against what
a fit can give, so that a damaged file is an error and not a wrong answer.
"""

import collections
import contextlib
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from lcjax.files.safe_write import write_atomically
from lcjax.regression.terms import factor_from_weight

# The one that is written. All earlier ones are read.
_FORMAT_VERSION = 4
# A million fits take a few gigabytes; a file that unpacks to more than this is a mistake.
_MAX_BYTES = 32 * 2**30
_FOREIGN = "is not a file of lcjax fits"
# What NumPy and zipfile raise on bytes that are not what they expect.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    ValueError,
    TypeError,
    ArithmeticError,
    RuntimeError,
    OSError,
    MemoryError,
)

# Shares, and their sums, are this close to what they should be, even in float32.
_SLACK = 1e-3
# Open ends, rates of tails that are not there, and counts that are unknown.
_MAY_BE_INFINITE = (
    r"(_rate|_range|screening\.(edges|support|total)|departure|warp\.bounds|junk_from)$"
)
# For the entries whose names end so: what they are, and the test for that.
_RULES: dict[str, tuple[str, Callable[[np.ndarray], np.ndarray]]] = {
    r"scale|pace|_rate|slopes|model\.step": ("positive", lambda x: x > 0),
    r"\bn|left_out|count|total|step|spacings|variances|sizes|factors|missing(_factor)?": (
        "0 or more",
        lambda x: x >= 0,
    ),
    r"weights?|masses|levels|outlier_share|misfit|borrowed": (
        "from 0 to 1",
        lambda x: (x >= -_SLACK) & (x <= 1 + _SLACK),
    ),
    r"tilts": ("from -1 to 1", lambda x: np.abs(x) <= 1 + _SLACK),
    r"ranks": ("between 0 and 1", lambda x: (x > 0) & (x <= 1)),
    r"offsets|edges|kept_range|support|knots|ranks|limits|junk_from|warp\.[xz]": (
        "in order",
        lambda x: x[..., 1:] >= x[..., :-1],
    ),
    r"mixture\.weights": ("1 in all", lambda x: np.abs(x.sum(axis=-1) - 1) <= _SLACK),
    r"covariance": (
        "a covariance matrix",
        lambda x: np.linalg.eigvalsh(x + x.T) >= -_SLACK * np.abs(x).max(),
    ),
}


class Entries(collections.ChainMap[str, np.ndarray]):
    """An open file. Only the entries that are asked for are read, so others may hold anything."""

    def __init__(self, archive: Any) -> None:
        super().__init__({}, archive)
        self.lengths: dict[str, int] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        entry = np.asarray(super().__getitem__(name))
        return entry.astype(entry.dtype.newbyteorder("="), copy=False)

    def checked(self, name: str, *shape: int | str | None, kinds: str = "f", at: Any = ...) -> Any:
        """An entry of this shape and of one of NumPy's `kinds`, with possible numbers `at` these.

        In the shape, None is any length, and a letter is any that is the same throughout the file.
        """
        entry = self[name]
        fits = all(
            found == self.lengths.setdefault(size, found)
            if isinstance(size, str)
            else size in (None, found)
            for size, found in zip(shape, entry.shape, strict=False)
        )
        if not (fits and entry.ndim == len(shape) and entry.dtype.kind in kinds):
            raise ValueError(f"{name} has shape {entry.shape} and type {entry.dtype}")
        if entry.dtype.kind in "fiu":
            _check_numbers(name, entry[at])
        return entry


def write_entries(path: str | os.PathLike[str], entries: Mapping[str, Any]) -> None:
    with write_atomically(path) as file:
        np.savez_compressed(file, format="lcjax", format_version=_FORMAT_VERSION, **entries)


@contextlib.contextmanager
def open_entries(path: str) -> Iterator[Entries]:
    """Whatever is wrong with the file or with what is read from it is a `ValueError`."""
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} {_FOREIGN if file.tell() else 'is empty'}")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                if not (refusal := _refusal(archive)):
                    yield _upgraded(Entries(archive))
                    return
        except KeyError as error:
            raise ValueError(f"{path} is damaged: it has no entry {error}") from error
        except _DAMAGE as error:
            raise ValueError(f"{path} is cut off or damaged: {error}") from error
    raise ValueError(f"{path} {refusal}")


def _refusal(archive: Any) -> str:
    """Why this archive will not be read, if it will not."""
    if str(archive.get("format")) != "lcjax":
        return _FOREIGN
    if (version := int(Entries(archive)["format_version"])) > _FORMAT_VERSION:
        return (
            f"has format version {version}, which is newer than this lcjax reads "
            f"({_FORMAT_VERSION}); upgrade lcjax"
        )
    # A zip holds each name twice, and opening compares them: a damaged name is no unknown entry.
    for member in archive.zip.infolist():
        with contextlib.suppress(NotImplementedError):
            archive.zip.open(member).close()
    if sum(member.file_size for member in archive.zip.infolist()) > _MAX_BYTES:
        return f"unpacks to more than the limit of {_MAX_BYTES:,} bytes"
    return ""


def _upgraded(entries: Entries) -> Entries:
    """With the entries that earlier formats lack, or hold in another form."""
    if "screening.count" in entries and "screening.total" not in entries:
        entries["screening.total"] = 0 * entries["screening.count"] + np.inf  # unknown
    for name in list(entries):
        if covariate := re.fullmatch(r"(model\.covariate\.\d+)\.missing", name):
            entries[f"{name}_factor"] = np.array(factor_from_weight(float(entries.checked(name))))
            entries[f"{covariate[1]}.junk_from"] = np.array([-np.inf, np.inf])
    return entries


def _check_numbers(name: str, entry: np.ndarray) -> None:
    if np.isnan(entry).any():
        raise ValueError(f"{name} holds NaN")
    if np.isinf(entry).any() and not re.search(_MAY_BE_INFINITE, name):
        raise ValueError(f"{name} is not finite")
    for ending, (wanted, holds) in _RULES.items():
        if re.search(f"(?:{ending})$", name) and not holds(entry).all():
            raise ValueError(f"{name} is not {wanted}")
