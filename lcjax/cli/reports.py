"""What the command prints on standard output: CSV, or a table for a terminal."""

import sys
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from lcjax.cli.messages import printable, say
from lcjax.cli.tables.spelling import ANY_NUMBER
from lcjax.results.cells import figure_text
from lcjax.results.status import Status

# More rows than a terminal keeps.
_TERMINAL_ROWS = 5000
# The significant digits of the size of a term, on a terminal.
_TERM_DIGITS = 3

# Where lists use semicolons or tabs, a spreadsheet starts a new cell at those too.
_FORMULA = r"""(^|[;\t\r\n])([\s"]*[=+@-])"""


def defuse(cells: pl.Series) -> pl.Series:
    """Put an apostrophe before what a spreadsheet would run as a formula. Numbers stay."""
    cell = pl.first()
    harmless = cell.str.strip_chars().str.contains(f"{ANY_NUMBER}|^-$")
    defused = pl.when(harmless).then(cell).otherwise(cell.str.replace_all(_FORMULA, "${1}'${2}"))
    return cells.to_frame().select(defused)[:, 0] if cells.str.contains(_FORMULA).any() else cells


def print_header(theirs: Sequence[str], ours: Sequence[str]) -> None:
    """The CSV header. A name of ours that the user's table has too gets a number."""
    names = list(theirs)
    for name in ours:
        numbered = (f"{name}_{i}" for i in range(2, len(names) + 3))
        names.append(name if name not in names else next(n for n in numbered if n not in names))
    print_rows([pl.Series([name]) for name in names])


def print_rows(columns: Sequence[pl.Series | np.ndarray]) -> None:
    """CSV rows in UTF-8, whatever the locale. NaN is an empty cell."""
    frame = pl.DataFrame({str(i): _for_csv(pl.Series(column)) for i, column in enumerate(columns)})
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
    """A row per group: a table on a terminal, else CSV at full precision."""
    if not sys.stdout.isatty():
        print_header(names, list(summary))
        print_rows([*labels, *summary.values()])
        return
    table = _new_table(names, summary)
    groups = len(summary["n"])
    for i in range(min(groups, _TERMINAL_ROWS)):
        row = {name: column[i] for name, column in summary.items()}
        cells = [*(labels.row(i) if names else ()), *(figure_text(name, row) for name in row)]
        table.add_row(*map(_text, cells), style=None if row["status"] == Status.OK.name else "red")
    _show(table)
    if groups > _TERMINAL_ROWS:
        say("note", f"these are {_TERMINAL_ROWS:,} of {groups:,} groups; pipe the output for all")


def print_terms(summary: Mapping[str, np.ndarray]) -> None:
    """A row per term of a model: a table on a terminal, else CSV at full precision."""
    if not sys.stdout.isatty():
        print_header((), list(summary))
        print_rows(list(summary.values()))
        return
    table = _new_table((), summary)
    for row in zip(*summary.values(), strict=True):
        table.add_row(*(_text(cell if isinstance(cell, str) else _rounded(cell)) for cell in row))
    _show(table)


def _rounded(figure: float) -> str:
    return np.format_float_positional(figure, _TERM_DIGITS, fractional=False, trim="-")


def _new_table(names: Sequence[str], summary: Mapping[str, np.ndarray]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in names:
        table.add_column(_text(name))
    for name in summary:
        table.add_column(name, justify="left" if summary[name].dtype.kind == "U" else "right")
    return table


def _show(table: Table) -> None:
    # On a narrow terminal, a wrapped line is better than a number cut short.
    Console(width=sys.maxsize, height=1).print(table)


def _text(cell: str) -> Text:
    """Plain text, free of markup, that the terminal's encoding can show."""
    encoding = sys.stdout.encoding or "utf-8"
    return Text(printable(cell).encode(encoding, "backslashreplace").decode(encoding))
