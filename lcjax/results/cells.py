"""Figures and labels as text, for a terminal, a notebook or a plot."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

# A group's spread is shown to this many digits, and its other figures to the same place.
_SPREAD_DIGITS = 3
_SHARES = ("outlier_share", "misfit", "atom_share", "borrowed", "log_concavity_p", "extrapolated")
# Control characters would not show, and neither SVG nor a notebook can hold the others.
_UNSHOWABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
# A longer label would push the figures out of sight.
_LABEL_CHARACTERS = 80


def figure_text(name: str, row: Mapping[str, np.generic]) -> str:
    """A figure with the digits that its group's spread makes meaningful."""
    if not isinstance(cell := row[name], np.floating):
        return str(cell)
    # A heavy tail inflates the standard deviation, and would round the median away.
    value, spread = float(cell), float(row["sd"])
    spread = float(np.fmin(spread, 10 * (float(row["median"]) - float(row["q05"])) or spread))
    if math.isnan(spread):  # a censored fit may lack all three
        spread = abs(value)
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if name in _SHARES:
        return f"{value:.3f}"
    if not 0 < spread < math.inf:
        return f"{value:.{np.finfo(cell.dtype).precision}g}"
    decimals = _SPREAD_DIGITS - 1 - math.floor(math.log10(spread))
    if abs(decimals) <= 9:
        return f"{value:z.{max(decimals, 0)}f}"
    return f"{value:.{max(decimals + math.floor(math.log10(abs(value) or spread)), 0)}e}"


def label_text(label: Any, characters: int = _LABEL_CHARACTERS) -> str:
    """A label of any type, on one line. A date has no more of its time than is not zero."""
    if isinstance(label, np.datetime64) and not np.isnat(label):
        label = np.datetime_as_string(label, unit="auto").replace("T", " ")
    elif isinstance(label, bytes):
        label = label.decode(errors="backslashreplace")
    text, half = str(label), characters // 2
    if len(text) > characters:
        text = f"{text[:half]}…{text[-half:]}"
    return _UNSHOWABLE.sub(lambda match: ascii(match[0])[1:-1], text)
