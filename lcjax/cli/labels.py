"""Find a table's cells among saved labels, which may be of any type if Python saved them."""

import collections
import functools
from collections.abc import Sequence

import numpy as np
import polars as pl

from lcjax.cli.messages import InputError, quoted
from lcjax.cli.observations import as_labels, check_computed, match_labels
from lcjax.cli.reports import defuse
from lcjax.cli.tables import as_series, as_text
from lcjax.cli.tables.spelling import MISSING
from lcjax.cli.totals import TOTAL
from lcjax.distributions.reading import is_missing
from lcjax.results.cells import label_text
from lcjax.tables import key_forms
from lcjax.tables.key_forms import DATES, QUANTITIES, ZONED, Form, read_text
from lcjax.tables.keys import Finder, label_column, stated_kind


def labels_as_text(labels: np.ndarray) -> pl.Series:
    """Saved labels as the command prints them. A missing one is empty."""
    zone = "Z" * (stated_kind(labels) == ZONED)
    if not (labels.dtype.hasobject or zone):
        return as_text(as_series(labels))
    spelled = (label_text(x) if isinstance(x, bytes) else f"{x!s}{zone}" for x in labels)
    texts = ["" if is_missing(x) else text for x, text in zip(labels, spelled, strict=True)]
    return pl.Series(texts, dtype=pl.String)


class KnownLabels:
    """One column of saved labels. `codes` has each label's first position in it.

    A table of text has no types. So where only one side is text, it is read as the other's type.
    """

    def __init__(self, labels: np.ndarray, missing: Sequence[str]) -> None:
        self._labels, self._finder = labels, Finder(labels)
        self.codes = np.array(self._finder.codes, np.int64)
        self._is_text = self._finder.kinds.isdisjoint(QUANTITIES)
        self._missing = MISSING | {text.strip().lower() for text in missing}

    def find(self, cells: pl.Series, column: str) -> np.ndarray:
        """The code of each cell's label, or -1. The `column`'s name is for messages."""
        name, found = f"column {quoted(column)}", np.full(len(cells), -1)
        is_typed = (
            cells.dtype.is_numeric() or cells.dtype.is_temporal() or cells.dtype == pl.Boolean
        )
        texts = as_labels([cells])
        if self._is_text:
            # The cell as it is comes first, since Python keeps "a" and "a " apart.
            for spelling in texts, as_text(cells).to_frame("0"):
                places = match_labels(spelling, self._spellings)
                found = np.where(places < 0, found, self.codes[places % len(self.codes)])
        if not (rest := found < 0).any():
            return found
        check_computed(texts[:, 0].filter(rest), column)
        keys, codes = label_column((cells if is_typed else texts[:, 0]).filter(rest), name)
        keys = keys if is_typed else keys.astype(object)
        try:
            places = self._as_values.find(keys, name) if is_typed else self._find_texts(keys, name)
        except (TypeError, ValueError) as error:
            raise InputError(str(error)) from error
        found[rest] = places[codes]
        return found

    def _find_texts(self, texts: np.ndarray, name: str) -> np.ndarray:
        # Dates that the command fitted are text too, but 3/1/2024 is no new label beside them.
        if self._is_text and self._as_values.kinds not in ({DATES}, {ZONED}):
            keys = [None if text.lower() in self._missing else text for text in texts]
            return self._finder.find(np.array(keys, object), name)
        read = np.array([not TOTAL.fullmatch(text) for text in texts])
        forms = np.fromiter((self._read(text, name) for text in texts[read]), object)
        places = np.full(len(texts), -1)
        places[read] = self._as_values.find(forms, name)
        return places

    def _read(self, text: str, name: str) -> Form | None:
        if text.lower() in self._missing:
            return None
        if form := read_text(text.removeprefix("'")):
            return form
        example = next(label for label in labels_as_text(self._labels) if label)
        raise InputError(
            f"{name} holds {quoted(text)}, but the labels are "
            f"{' and '.join(sorted(self._as_values.kinds))}; write it like {quoted(example)}, "
            "or pass its text to --missing"
        )

    @functools.cached_property
    def _spellings(self) -> pl.DataFrame:
        """The labels as they are, then evened out, then as our own CSV spells them."""
        texts = labels_as_text(self._labels).alias("0")
        evened = as_labels([texts])[:, 0]
        return pl.concat([texts, evened, defuse(evened)]).to_frame()

    @functools.cached_property
    def _as_values(self) -> Finder:
        """With text as the number, date or time that it spells, unless another spells that too."""
        if self._finder.kinds != {key_forms.TEXT}:
            return self._finder
        texts = self._spellings[: len(self.codes), 0].to_list()
        forms = {text: read_text(text) if text else key_forms.MISSING for text in texts}
        counts = collections.Counter(forms.values())
        values = (form if (form := forms[text]) and counts[form] == 1 else text for text in texts)
        return Finder(np.fromiter(values, object))
