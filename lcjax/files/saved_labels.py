"""Labels as entries of a file that has no pickle."""

import datetime
from collections.abc import Callable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from lcjax.tables.key_forms import DATES, MISSING, NUMBERS, TEXT, TIMES, ZONED, form_of
from lcjax.tables.keys import (
    DATES_OR_UTC,
    forms_of,
    read_keys,
    stated_kind,
    with_date_kind,
    with_kind,
    with_missing,
)

# How to write, and to read again, the labels of each kind that no dtype holds.
_AS_TEXT: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    ZONED: (lambda date: date.isoformat(), datetime.datetime.fromisoformat),
    TIMES: (lambda time: time.isoformat(), datetime.time.fromisoformat),
    NUMBERS: (
        lambda number: str(number if isinstance(number, Fraction) else Decimal(number)),
        lambda text: Fraction(text) if "/" in text else Decimal(text),
    ),
    # NumPy would drop the zeros at the end, as of a UUID's bytes.
    TEXT: (lambda text: text + ("." if isinstance(text, str) else b"."), lambda text: text[:-1]),
}


def label_entries(labels: Any, batch_shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    # A list would have NumPy turn a stray number or None among text into more text.
    labels = np.array(labels, object) if isinstance(labels, list | tuple) else read_keys(labels)
    if labels.shape != batch_shape:
        raise ValueError(f"labels has shape {labels.shape}, but the batch has shape {batch_shape}")
    if labels.dtype.names is None:
        return column_entries("labels", with_date_kind(labels, DATES))
    entries = {"label_fields": np.array(labels.dtype.names)}
    for i, field in enumerate(labels.dtype.names):
        entries |= column_entries(f"labels.{i}", with_date_kind(labels[field], DATES))
    return entries


def column_entries(name: str, labels: np.ndarray) -> dict[str, np.ndarray]:
    """The labels in a dtype that needs no pickle, which are missing, and what the dtype hides."""
    entries, kind = {}, stated_kind(labels)
    if labels.dtype.kind in "OT":
        forms = forms_of(labels.ravel())
        missing = np.array([form is MISSING for form in forms], bool).reshape(labels.shape)
        plain, kind = _without_objects(labels[~missing])
        labels = np.zeros(labels.shape, plain.dtype)
        labels[~missing] = plain
        if missing.any():
            entries[f"{name}.missing"] = missing
    if kind not in (None, DATES_OR_UTC):
        entries[f"{name}.kind"] = np.array(kind)
    return {name: labels.view(labels.dtype.str)} | entries


def _without_objects(labels: np.ndarray) -> tuple[np.ndarray, str | None]:
    """Labels of which none is missing, and their kind if the new dtype does not tell it."""
    items, forms = labels.tolist(), forms_of(labels)
    if not items:
        return np.array([], str), None
    kind, *others = sorted({form.kind for form in forms})
    if others:
        raise TypeError(f"the labels mix {kind} and {others[0]}; use one type for all")
    values = [form.value for form in forms]
    if kind in (NUMBERS, TEXT):
        # Bytes stay bytes, and a float32 stays one.
        is_raw = all(isinstance(item, bytes | np.floating) for item in items)
        items = items if is_raw else values
        if not (plain := np.array(items)).dtype.hasobject and forms_of(plain) == forms:
            return plain, None
    elif kind in (DATES, ZONED, TIMES):
        code, told = ("m8", None) if kind == TIMES else ("M8", kind)
        if any(value % 1000 for value in values):
            return np.array(values, f"{code}[ns]"), told
        if not all(isinstance(i, datetime.time) or form_of(i).kind == ZONED for i in items):
            plain = np.array([value // 1000 for value in values], f"{code}[us]")
            is_days = all(type(item) is datetime.date for item in items)
            return (plain.astype("M8[D]"), None) if is_days else (plain, told)
    else:
        texts = list(map(str, values))
        # Python's default text for an object holds its address, which another run does not share.
        if len(set(texts)) < len(set(values)) or any(" at 0x" in text for text in texts):
            raise TypeError(f"{kind} are saved as their text, which must tell them apart")
        return np.array(texts), kind
    return np.array([_AS_TEXT[kind][0](item) for item in items]), kind


def labels_from(
    entries: Mapping[str, np.ndarray], batch_shape: tuple[int, ...]
) -> np.ndarray | None:
    if "label_fields" not in entries:
        return column_from(entries, "labels", batch_shape) if "labels" in entries else None
    names = enumerate(entries["label_fields"])
    fields = {str(name): column_from(entries, f"labels.{i}", batch_shape) for i, name in names}
    dtype = np.dtype([(field, column.dtype) for field, column in fields.items()])
    return np.rec.fromarrays(list(fields.values()), dtype=dtype)


def column_from(entries: Mapping[str, np.ndarray], name: str, shape: tuple[int, ...]) -> np.ndarray:
    """The labels that `column_entries` took apart, with None for those that are missing."""
    labels, kind = entries[name], str(entries.get(f"{name}.kind", ""))
    missing = entries.get(f"{name}.missing", np.zeros(shape, bool))
    if not labels.shape == missing.shape == shape or missing.dtype != bool:
        raise ValueError(f"its labels do not match what they label, in {name}")
    is_text, is_date = labels.dtype.kind in "US", labels.dtype.kind == "M"
    if kind and not (is_text and kind != DATES) and not (is_date and kind in (DATES, ZONED)):
        raise ValueError(f"{name} cannot hold {kind}")
    if is_text and kind in _AS_TEXT:
        objects = np.full(shape, None)
        objects[~missing] = [_AS_TEXT[kind][1](text) for text in labels[~missing].tolist()]
        return objects
    labels = with_missing(labels, missing) if missing.any() else labels
    if not kind:
        return with_date_kind(labels, DATES_OR_UTC)
    return labels if kind == DATES else with_kind(labels, kind)
