"""Turn a table's key columns into groups, and find those again in another table.

Keys that differ never share a group, and missing keys do. A key finds its label in any type that
holds the same value, and types that cannot be compared are an error. To that end each is reduced to
a `Form`: a kind, such as numbers or dates, and a value, such as nanoseconds since 1970.

Numbers are compared at the lower of their two precisions. So the key float32(0.1), which is
0.10000000149, finds the label 0.1, even after it has been *widened* to float64. If two labels are
the same at that precision, the key could be either, and that is an error.
"""

import datetime
from collections.abc import Iterator
from typing import Any

import numpy as np

from lcjax.distributions.reading import Table, is_missing, is_traced, read_numbers
from lcjax.tables.key_forms import (
    DATES,
    MISSING,
    NUMBERS,
    QUANTITIES,
    TEXT,
    ZONED,
    Form,
    form_of,
    is_widened,
    without_spelling,
)

# From here on, float64 no longer tells one integer from the next.
_EXACT_INTEGERS = 2**53
# The bits of a number that was never a float: more than any float has.
_EXACT_BITS = 128
# The kind of the datetime64 labels in older files and pickles, which do not say if they are the
# UTC of a zoned Polars or Arrow column.
DATES_OR_UTC = "dates or UTC"


class Groups(list):
    """A list of datasets, even when it is empty."""


def split_by_key(keys: Any, **columns: Any) -> tuple[np.ndarray, Iterator[Any]]:
    """The sorted distinct keys, and each column as a list with one array for each of them."""
    labels, codes = _label(keys)
    # NumPy sorts small integers in linear time.
    order = np.argsort(codes.astype(np.min_scalar_type(len(labels))), kind="stable")
    ends = np.cumsum(np.bincount(codes, minlength=len(labels)))

    def split(column: Any, name: str) -> list[Table] | None:
        if column is None:
            return None
        column = read_numbers(column, name)
        if column.shape != codes.shape:
            raise ValueError(f"{name} has shape {column.shape}, but there are {len(codes)} keys")
        column = (column if is_traced(column) else np.asarray(column))[order]
        return Groups(column[start:end] for start, end in zip([0, *ends], ends, strict=False))

    return labels, map(split, columns.values(), columns)


def label_column(column: Any, name: str = "keys") -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct labels of a model's key, and each row's position among them."""
    labels, codes = _distinct(column, name)
    return with_date_kind(labels, DATES), codes


def find_labels(labels: Any, keys: Any, name: str = "keys") -> np.ndarray:
    """The position of each row's key among the labels that `label_column` gave, or -1."""
    distinct, codes = _distinct(keys, name)
    return Finder(with_date_kind(read_keys(labels), DATES_OR_UTC)).find(distinct, name)[codes]


def find_groups(labels: Any, keys: Any) -> np.ndarray:
    """The position of each row's key among the labels of `split_by_key`, or -1.

    `labels` is a column, a record array, or a list with a tuple for each group. `keys` is a column,
    a tuple of columns or a data frame; or else one key or one record, which gives one position.
    """
    if isinstance(labels, list | tuple) and len(labels) and isinstance(labels[0], tuple):
        known = [np.array(part, object) for part in zip(*labels, strict=True)]
    else:
        known = _columns(read_keys(labels))
    fields = _fields(labels)
    if fields and set(fields) <= set(map(str, getattr(keys, "columns", ()))):
        names = {str(column): column for column in keys.columns}
        keys = tuple(keys[names[field]] for field in fields)
    is_record = isinstance(keys, np.void) or (len(known) > 1 and _is_one_record(keys))
    if is_record or (not isinstance(keys, list | tuple) and np.ndim(keys) == 0):
        parts = [read_keys([part]) for part in (keys if is_record else [keys])]
        # One of the labels, taken out of its array, has lost the kind that the array states.
        for i, (part, column) in enumerate(zip(parts, known, strict=False)):
            parts[i] = part.view(column.dtype) if part.dtype == column.dtype else part
        return find_groups(labels, tuple(parts) if is_record else parts[0])[0]
    distinct, codes = _label(tuple(_columns(keys)) if _fields(keys) else keys)
    asked, finders = _columns(distinct), [Finder(column) for column in known]
    if len(known) != len(asked):
        raise ValueError(f"the labels have {len(known)} columns, but keys has {len(asked)}")
    rows = {row: i for i, row in enumerate(zip(*(f.codes for f in finders), strict=True))}
    if len(rows) < len(known[0]):
        raise ValueError("the labels must all differ")
    names = [f"column {field!r}" for field in fields or _fields(distinct)] or [_name_of(keys)]
    found = (f.find(c, name).tolist() for f, c, name in zip(finders, asked, names, strict=True))
    return np.array([rows.get(row, -1) for row in zip(*found, strict=True)], np.int64)[codes]


class Finder:
    """Finds keys in one column of labels. `codes` has each label's first position in it."""

    def __init__(self, labels: np.ndarray) -> None:
        self._labels, self._places = labels, {}
        self.codes = [self._places.setdefault(form, i) for i, form in enumerate(forms_of(labels))]
        self.kinds = {form.kind for form in self._places} - {MISSING.kind}
        # The precision of the labels' type, and that which they had before any widening.
        self._bits = self._true_bits = _bits(labels)
        numbers = [form.value for form in self._places if form.kind == NUMBERS]
        if self._bits == 64 and any(map(is_widened, numbers)):
            self._true_bits = 32 if all(_rounded(x, 32) == x for x in numbers) else 64
        # For each precision: the positions of the labels that are equal at it.
        self._loose: dict[int, dict[Any, list[int]]] = {}

    def find(self, keys: np.ndarray, name: str) -> np.ndarray:
        """The position of each key, or -1."""
        if (stated_kind(self._labels), stated_kind(keys)) == (DATES_OR_UTC, ZONED):
            keys = with_kind(keys, DATES)
        forms, bits = forms_of(keys), _bits(keys)
        for kind in sorted({form.kind for form in forms} - {MISSING.kind}):
            if self.kinds and not any(_can_compare(ours, kind) for ours in self.kinds):
                raise TypeError(
                    f"the labels are {' and '.join(sorted(self.kinds))}, but {name} holds {kind}, "
                    "which cannot be compared with them; convert it first"
                )
        found = np.array([self._position(form, bits, name) for form in forms], np.int64)
        if TEXT in self.kinds and (found < 0).any():
            _check_bytes(self._labels, keys[found < 0], name)
        return found

    def _position(self, key: Form, bits: int, name: str) -> int:
        """That of the same label; or else of the only one that may have turned into this key."""
        # A key with fewer digits than the labels may equal one of them, yet have been another.
        if key in self._places and (key.kind != NUMBERS or bits >= self._bits):
            return self._places[key]
        if key.kind == NUMBERS and is_widened(key.value):
            bits = min(bits, 32)
        bits = min(bits, self._true_bits)
        if bits not in self._loose:
            self._loose[bits] = {}
            for label, position in self._places.items():
                self._loose[bits].setdefault(_loosely(label, bits), []).append(position)
        first, *others = self._loose[bits].get(_loosely(key, bits), [-1])
        if others:
            one, other = (form_of(self._labels[i]).value for i in (first, others[0]))
            raise ValueError(
                f"{name} holds {key.value}, which may be the label {one} or {other}; "
                "give it as it was fitted, with all its digits"
            )
        return first


def _can_compare(one: str, other: str) -> bool:
    """Bands, periods, UUIDs and the like go by their text, as they do in a saved file."""
    return one == other or (TEXT in (one, other) and {one, other}.isdisjoint(QUANTITIES))


def _loosely(form: Form, bits: int) -> Any:
    if form.kind == NUMBERS:
        return _rounded(form.value, bits)
    return form if form.kind in (*QUANTITIES, MISSING.kind) else without_spelling(str(form.value))


def _rounded(number: Any, bits: int) -> Any:
    if bits > 64:
        return number
    with np.errstate(over="ignore"):
        return float(np.dtype(f"float{bits}").type(float(number)))


def _bits(labels: np.ndarray) -> int:
    """The precision of the most precise number in a column."""
    types = {labels.dtype.type}
    if labels.dtype.hasobject:
        types = {type(x.value if isinstance(x, Form) else x) for x in labels if x is not None}
    floats = [kind for kind in types if issubclass(kind, float | np.floating)]
    is_exact = not floats or len(floats) < len(types)
    return _EXACT_BITS if is_exact else max(np.finfo(kind).bits for kind in floats)


def _check_bytes(labels: np.ndarray, new: np.ndarray, name: str) -> None:
    """Bytes in a legacy code page may be a known label, but only the user can tell."""
    for texts, others in (labels, new), (new, labels):
        if any(isinstance(text, str) and not text.isascii() for text in texts):
            for raw in (raw for raw in others.tolist() if isinstance(raw, bytes)):
                if raw.decode(errors="ignore").encode() != raw:
                    raise TypeError(f"{raw!r} is not UTF-8, so {name} cannot be matched; decode it")


def stated_kind(labels: np.ndarray) -> str | None:
    """The kind that an array states, where its dtype alone would suggest another."""
    return (labels.dtype.metadata or {}).get("kind")


def with_kind(labels: np.ndarray, kind: str) -> np.ndarray:
    """Metadata survives indexing and pickling, and other libraries pass over it."""
    return labels.astype(np.dtype(labels.dtype.str, metadata={"kind": kind}))


def with_date_kind(labels: np.ndarray, kind: str) -> np.ndarray:
    """State this kind if the labels state none, and may be the UTC of zoned dates."""
    is_open = labels.dtype.str[1:] in ("M8[ms]", "M8[us]", "M8[ns]") and not stated_kind(labels)
    return with_kind(labels, kind) if is_open else labels


def forms_of(labels: np.ndarray) -> list[Form]:
    forms = list(map(form_of, labels if labels.dtype.kind in "mM" else labels.tolist()))
    if (kind := stated_kind(labels)) in (None, DATES_OR_UTC):
        return forms
    return [form if form is MISSING else Form(kind, form.value) for form in forms]


def _is_one_record(keys: Any) -> bool:
    return isinstance(keys, tuple) and all(np.ndim(part) == 0 for part in keys)


def _fields(keys: Any) -> tuple[str, ...]:
    return getattr(getattr(keys, "dtype", None), "names", None) or ()


def _columns(keys: Any) -> list[np.ndarray]:
    return [keys[field] for field in _fields(keys)] or [keys]


def _name_of(column: Any) -> str:
    name = getattr(column, "name", None)
    return "keys" if name in (None, "") else f"column {name!r}"


def _label(keys: Any) -> tuple[np.ndarray, np.ndarray]:
    if is_traced(keys):
        raise TypeError("keys decide the shape of the result, so they cannot be traced by JAX")
    names = None
    if hasattr(keys, "columns"):
        names = [str(column) for column in keys.columns]
        keys = [keys[column] for column in keys.columns]
    if not (isinstance(keys, list | tuple) and len(keys) and np.ndim(keys[0]) == 1):
        return _distinct(keys, _name_of(keys))
    parts = [_distinct(column, _name_of(column)) for column in keys]
    if len({len(codes) for _, codes in parts}) > 1:
        raise ValueError("the key columns differ in length")
    codes = first = np.zeros(len(parts[0][1]), np.int64)
    for labels, column in parts:
        combined = codes * len(labels) + column
        _, first, codes = np.unique(combined, return_index=True, return_inverse=True)
    fields = [labels[column[first]] for labels, column in parts]
    return np.rec.fromarrays(fields, names=names), codes  # pyright: ignore


def _distinct(column: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct labels, and each row's position among them."""
    column = read_keys(column)
    if column.ndim != 1:
        raise ValueError(f"{name} must be a column or a tuple of columns, not shape {column.shape}")
    if column.dtype.kind not in "OT":
        labels, codes = np.unique(column, return_inverse=True)
        return labels.view(column.dtype), codes
    # Hashing Python objects is far quicker than sorting them.
    cells = column.tolist()
    # Python takes the two 02:30 of a night on which the clocks go back for equal.
    has_folds = datetime.datetime in set(map(type, cells))
    keys = [(cell, getattr(cell, "fold", 0)) for cell in cells] if has_folds else cells
    seen: dict[Any, int] = {}
    codes = np.array([seen.setdefault(key, len(seen)) for key in keys], np.int64)
    distinct = np.fromiter((key[0] for key in seen) if has_folds else seen, object, len(seen))
    present = ~np.array([is_missing(key) for key in distinct], bool)
    labels = order = distinct[present]
    if any(issubclass(kind, datetime.date) for kind in set(map(type, labels))):
        order = np.fromiter(forms_of(labels), object, len(labels))
        if len(kinds := sorted({form.kind for form in order})) > 1:
            raise ValueError(f"{name} mixes {' and '.join(kinds)}; use one type for all")
    try:
        _, first, ranks = np.unique(order, return_index=True, return_inverse=True)
    except TypeError as error:
        raise ValueError(f"{name} cannot be sorted ({error}); use one type for all") from None
    places = np.full(len(distinct), len(first))
    places[present] = ranks
    if present.all():
        return labels[first].astype(column.dtype), places[codes]
    labels, kind = np.append(labels[first], np.array([None])), stated_kind(column)
    return with_kind(labels, kind) if kind else labels, places[codes]


def read_keys(column: Any) -> np.ndarray:
    """The keys as an array, with what NumPy's own conversion would lose or merge."""
    arrow_type = getattr(column, "type", None)
    if hasattr(arrow_type, "index_type"):  # NumPy would take a missing category for another
        return read_keys(column.cast(column.type.value_type))
    dtype = getattr(column, "dtype", arrow_type)
    extension = getattr(dtype, "ext_name", lambda: getattr(dtype, "extension_name", ""))()
    if extension.startswith("pandas."):  # its periods or bands, which only it can read
        present, objects = ~np.asarray(column.is_null()), np.full(len(column), None)
        objects[present] = np.asarray(column.filter(present).to_pandas())
        return objects
    array, zone = np.asarray(column), getattr(dtype, "time_zone", getattr(dtype, "tz", None))
    if zone and array.dtype.kind == "M":  # Polars and Arrow give the time in UTC
        return with_kind(array, ZONED)
    if np.ma.is_masked(column):
        return with_missing(array, np.ma.getmaskarray(column))
    if isinstance(column, np.ndarray) or array.ndim != 1:
        return array
    if array.dtype.kind in "US" and isinstance(column, list | tuple):
        text = str if array.dtype.kind == "U" else bytes
        is_text = all(issubclass(kind, text) for kind in set(map(type, column)))
        return array if is_text else np.array(column, object)
    if array.dtype.kind == "f" and (np.abs(array) >= np.float64(_EXACT_INTEGERS)).any():
        keys = column.to_pylist() if hasattr(column, "to_pylist") else list(column)
        if any(isinstance(key, int | np.integer) for key in keys):
            return np.array([k.item() if isinstance(k, np.generic) else k for k in keys], object)
    return array


def with_missing(labels: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """As objects, with None where a label is missing."""
    objects = labels.astype(object)
    if labels.dtype.str[1:] in ("M8[ns]", "m8[ns]", "f2", "f4"):  # Python has no types for these
        objects = np.fromiter(labels.flat, object, labels.size).reshape(labels.shape)
    objects[missing] = None
    return objects
