"""A file's cells as the labels of groups: new ones, or saved ones, which may be of any type."""

import collections
from collections.abc import Sequence

import numpy as np
import polars as pl

from lcjax.distributions.reading import is_missing
from lcjax.results.cells import label_text
from lcjax.tables import key_forms, limits
from lcjax.tables.key_forms import DATES, QUANTITIES, ZONED, read_text
from lcjax.tables.keys import Finder, label_column, stated_kind
from lcjax.tables.messages import InputError, listed, quoted, say
from lcjax.tables.spelling import MISSING, TOTAL, UNCOMPUTED, defuse
from lcjax.tables.table import Column, as_frame, as_text
from lcjax.tables.typed import as_series


def as_labels(cells: pl.Series) -> pl.Series:
    """Text as typed, but for differences that cannot be seen."""
    text = as_text(cells).str.strip_chars_end("\0").str.strip_chars()
    return text.str.replace_all("\u00a0", " ").str.normalize("NFC")


def to_labels(column: Column) -> tuple[pl.Series, np.ndarray]:
    """The distinct labels, numbers first and by size, and each row's position among them."""
    cells, codes = column.distinct()
    limits.check(len(cells), limits.MAX_GROUPS, "groups", "check the --by columns")
    texts = as_labels(cells).alias("label")
    longest = texts.str.len_chars().to_numpy().max()
    limits.check(longest, limits.MAX_LABEL_CHARACTERS, "characters in a label", f"check {column}")
    _check_computed(texts, column)
    size = pl.col("label").cast(pl.Float64, strict=False).fill_nan(None)
    labels = texts.unique().to_frame().sort(size, "label", nulls_last=True)["label"]
    keys = labels.str.normalize("NFKC").str.to_lowercase().str.strip_suffix(".")
    if (repeated := keys.is_duplicated()).any():
        alike = labels.filter(keys == keys.filter(repeated)[0]).to_list()
        say("warning", f"{listed(alike)} in {column} are separate groups")
    return labels, match_rows([texts], [labels])[codes]


def to_groups(columns: Sequence[Column], rows: int) -> tuple[pl.DataFrame, np.ndarray]:
    """The sorted combinations of labels, and each row's. With no columns, there is one group."""
    if not columns:
        return pl.DataFrame(), np.zeros(rows, np.int32)
    labels, codes = zip(*map(to_labels, columns), strict=True)
    groups = as_frame(codes).unique().sort(pl.all()).get_columns()
    limits.check(len(groups[0]), limits.MAX_GROUPS, "groups", "check the --by columns")
    names = [own[places] for own, places in zip(labels, groups, strict=True)]
    return as_frame(names), match_rows(codes, groups)


def match_rows(
    rows: Sequence[pl.Series | np.ndarray], known: Sequence[pl.Series | np.ndarray]
) -> np.ndarray:
    """For each row of some columns, the first equal row of the `known` ones, or -1."""
    asked = as_frame(rows)
    numbered = as_frame(known).with_row_index().unique(asked.columns, keep="first")
    joined = asked.join(numbered, on=asked.columns, how="left", maintain_order="left")
    return joined["index"].cast(pl.Int32).fill_null(-1).to_numpy(writable=True)


def labels_as_text(labels: np.ndarray) -> pl.Series:
    """Saved labels as the command prints them. A missing one is empty."""
    zone = "Z" * (stated_kind(labels) == ZONED)
    if not (labels.dtype.hasobject or zone):
        return as_text(as_series(labels))
    spelled = (label_text(x) if isinstance(x, bytes) else f"{x!s}{zone}" for x in labels)
    texts = ["" if is_missing(x) else text for x, text in zip(labels, spelled, strict=True)]
    return pl.Series(texts, dtype=pl.String)


def find_saved(labels: np.ndarray, column: Column) -> np.ndarray:
    """The first position of each cell's label among the saved ones, or -1.

    A table of text has no types. So where only one side is text, it is read as the other's type.
    """
    finder, (cells, codes) = Finder(labels), column.distinct()
    texts, saved, found = as_labels(cells), labels_as_text(labels), np.full(len(cells), -1)
    if finder.kinds.isdisjoint(QUANTITIES):
        # The labels as they are, then evened out, then as our own CSV spells them.
        spellings = pl.concat([saved, as_labels(saved), defuse(as_labels(saved))])
        # There are three runs of the labels, so a place is taken modulo their count.
        for spelling in texts, as_text(cells):  # the last wins, as Python keeps "a" and "a " apart
            places = match_rows([spelling], [spellings])
            found = np.where(places < 0, found, np.take(finder.codes, places, mode="wrap"))
    if (rest := found < 0).any():
        _check_computed(texts.filter(rest), column)
        try:
            found[rest] = _find_by_value(finder, saved, cells.filter(rest), column)
        except (TypeError, ValueError) as error:
            raise InputError(str(error)) from error
    return found[codes]


def _find_by_value(
    finder: Finder, saved: pl.Series, cells: pl.Series, column: Column
) -> np.ndarray:
    by_value = _spelled_values(saved.to_list()) if finder.kinds == {key_forms.TEXT} else finder
    if cells.dtype.is_numeric() or cells.dtype.is_temporal() or cells.dtype == pl.Boolean:
        keys, codes = label_column(cells, str(column))
        return by_value.find(keys, str(column))[codes]
    missing = MISSING | {text.strip().lower() for text in column.table.options.missing}
    texts = [None if text.lower() in missing else text for text in as_labels(cells)]
    # Labels of text match as text, unless all spell dates. Then a cell that spells none, such as
    # 3/1/2024, is more likely a known date in another format than a new label.
    if finder.kinds.isdisjoint(QUANTITIES) and by_value.kinds not in ({DATES}, {ZONED}):
        return finder.find(np.array(texts, object), str(column))
    forms = {i: text and read_text(text.removeprefix("'")) for i, text in enumerate(texts)}
    for i, text in enumerate(texts):
        if text and TOTAL.fullmatch(text):
            del forms[i]
        elif text and not forms[i]:
            raise InputError(
                f"{column} holds {quoted(text)}, but the labels are "
                f"{' and '.join(sorted(by_value.kinds))}; write it like "
                f"{quoted(next(filter(None, saved)))}, or pass its text to --missing"
            )
    places = np.full(len(texts), -1)
    places[list(forms)] = by_value.find(np.fromiter(forms.values(), object), str(column))
    return places


def _spelled_values(texts: list[str]) -> Finder:
    """With each text as the number, date or time that it spells, unless another spells that too."""
    forms = {text: read_text(text) if text else key_forms.MISSING for text in texts}
    counts = collections.Counter(forms.values())
    values = (form if (form := forms[text]) and counts[form] == 1 else text for text in texts)
    return Finder(np.fromiter(values, object))


def _check_computed(labels: pl.Series, column: Column) -> None:
    """As labels, all such formulas would be one group."""
    if (labels == UNCOMPUTED).any():
        raise InputError(
            f"{column} has formulas with no stored value; to compute them, open and save the "
            "workbook in a spreadsheet program"
        )
