"""What the command prints on standard output: CSV, or a table for a terminal."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from lcjax.results.cells import figure_text
from lcjax.results.status import Status
from lcjax.tables.messages import printable, say
from lcjax.tables.spelling import defuse
from lcjax.tables.table import as_frame

# More rows than a terminal keeps.
_TERMINAL_ROWS = 5000
# The significant digits of the size of a term, on a terminal.
_TERM_DIGITS = 3


def print_header(theirs: Sequence[str], ours: Sequence[str]) -> None:
    """The CSV header. A name of ours that the user's table has too gets a number."""
    names = list(theirs)
    for name in ours:
        numbered = (f"{name}_{i}" for i in range(2, len(names) + 3))
        names.append(name if name not in names else next(n for n in numbered if n not in names))
    print_rows([pl.Series([name]) for name in names])


def print_rows(columns: Sequence[pl.Series | np.ndarray]) -> None:
    """CSV rows in UTF-8, whatever the locale. NaN is an empty cell."""
    frame = as_frame([_for_csv(pl.Series(column)) for column in columns])
    sys.stdout.buffer.write(frame.write_csv(include_header=False).encode())
    sys.stdout.buffer.flush()


def _for_csv(cells: pl.Series) -> pl.Series:
    if cells.dtype != pl.String:
        return cells.fill_nan(None) if cells.dtype.is_float() else cells
    if sys.stdout.isatty():
        cells = pl.Series([printable(cell) for cell in cells])
    # Polars would write an empty string as a pair of quotes.
    return defuse(cells).replace("", None)


def print_summary(
    names: Sequence[str], labels: pl.DataFrame, summary: Mapping[str, np.ndarray]
) -> None:
    """A row per group, or per term of a model: a table on a terminal, else CSV in full."""
    if not sys.stdout.isatty():
        print_header(names, list(summary))
        print_rows([*labels, *summary.values()])
        return
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in names:
        table.add_column(_text(name))
    for name, column in summary.items():
        table.add_column(name, justify="left" if column.dtype.kind == "U" else "right")
    count = len(next(iter(summary.values())))
    spell = _term_text if "term" in summary else figure_text
    for i in range(min(count, _TERMINAL_ROWS)):
        row = {name: column[i] for name, column in summary.items()}
        cells = [*(labels.row(i) if names else ()), *(spell(name, row) for name in row)]
        has_failed = row.get("status", Status.OK.name) != Status.OK.name
        table.add_row(*map(_text, cells), style="red" if has_failed else None)
    # On a narrow terminal, a wrapped line is better than a number cut short.
    Console(width=sys.maxsize, height=1).print(table)
    if count > _TERMINAL_ROWS:
        say("note", f"these are {_TERMINAL_ROWS:,} of {count:,} groups; pipe the output for all")


def _term_text(name: str, row: Mapping[str, Any]) -> str:
    if isinstance(row[name], str):
        return row[name]
    return np.format_float_positional(row[name], _TERM_DIGITS, fractional=False, trim="-")


def _text(cell: str) -> Text:
    """Plain text, free of markup, that the terminal's encoding can show."""
    encoding = sys.stdout.encoding or "utf-8"
    return Text(printable(cell).encode(encoding, "backslashreplace").decode(encoding))
