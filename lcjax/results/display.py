"""How a result shows itself: as a line of text, or as a table in a notebook."""

import html
import math
import sys
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from lcjax.distributions.compiled import is_all_here
from lcjax.distributions.precision import survives_float32, would_narrow
from lcjax.distributions.reading import is_missing, is_traced
from lcjax.results.cells import figure_text, label_text
from lcjax.results.doubts import doubts
from lcjax.results.status import Status, held_here

Result = Any  # a `FitResult`, whose module imports this one

# A large batch shows this many rows from each end, as a data frame does.
_END_ROWS = 5
# MathJax 2 and 3 each leave alone what has one of these classes.
_NO_MATHS = "tex2jax_ignore mathjax_ignore"


def as_line(result: Result) -> str:
    kind = type(result.dist).__name__
    if not _are_concrete([result.status, result.n, result.outlier_share, result.misfit]):
        return f"FitResult({kind}, batch_shape={result.batch_shape}, abstract)"
    return f"FitResult({'; '.join([_overview(result), *doubts(result, 'dataset')])})"


def as_table(result: Result, labels: np.ndarray | None = None) -> str | None:
    """HTML for the first and last rows of the summary. With None, a notebook shows the `repr`."""
    if not _can_summarise(result):
        return None
    shape, size = result.batch_shape, math.prod(result.batch_shape)
    is_cut = size > 2 * _END_ROWS
    rows = np.r_[:_END_ROWS, size - _END_ROWS : size] if is_cut else np.arange(size)
    summary = (result[np.unravel_index(rows, shape)] if is_cut else result).summary()
    names = _row_names(rows, shape, labels)

    headings = [*map(_verbatim, names), *summary]
    lines = []
    for i in range(len(rows)):
        row = {name: column[i] for name, column in summary.items()}
        figures = (figure_text(name, row) for name in row)
        lines.append(_each("th", (column[i] for column in names.values())) + _each("td", figures))
    if is_cut:
        lines.insert(_END_ROWS, _each("td", "⋮" * len(headings)))
    notes = map(html.escape, [_overview(result), *doubts(result, "dataset")])
    return (
        f'<div class="{_NO_MATHS}"><table><thead><tr>{_each("th", headings)}</tr></thead>'
        f"<tbody>{_each('tr', lines)}</tbody></table>{_each('p', notes)}</div>"
    )


def show_pairs_as_tables(result_type: type) -> None:
    """Have a running IPython show `(labels, result)` as one table, and other tuples as before.

    A subclass of tuple could show itself, but JAX would not match its tree with a tuple's, as in
    `out_axes=(None, 0)`.
    """
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if shell is None or (formatter := shell.display_formatter.formatters.get("text/html")) is None:
        return
    earlier = formatter.for_type(tuple)

    def show(items: tuple[Any, ...]) -> Any:
        if type(items) is tuple and len(items) == 2 and isinstance(items[1], result_type):
            labels, result = items
            shape = labels.shape if isinstance(labels, np.ndarray) else None
            if labels is None or shape == result.batch_shape:
                return as_table(result, labels)
        # Once tuples have a printer, IPython no longer asks their subclasses.
        own = earlier or getattr(type(items), "_repr_html_", None)
        return own(items) if own else None

    formatter.for_type(tuple, show)


def _overview(result: Result) -> str:
    kind = type(result.dist).__name__
    status, misfit = held_here(result.status), held_here(result.misfit)
    if status.ndim == 0:
        return (
            f"{kind}, status={Status(int(status)).name}, n={held_here(result.n)}, "
            f"outlier_share={held_here(result.outlier_share):.3g}, misfit={misfit:.3g}"
        )
    parts = [kind, f"batch_shape={result.batch_shape}"]
    if status.size < math.prod(result.batch_shape):
        parts.append(f"{status.size} in this process")
    for code, count in zip(*np.unique(status, return_counts=True), strict=True):
        parts.append(f"{count} {Status(code).name}")
    if (fitted := status == Status.OK).any():
        parts.append(f"median misfit={np.median(misfit[fitted]):.3g}")
    return ", ".join(parts)


def _are_concrete(leaves: list[Any]) -> bool:
    are_arrays = all(isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in leaves)
    return are_arrays and not is_traced(leaves)


def _can_summarise(result: Result) -> bool:
    """`jax.tree.map` can put anything in the leaves, and other processes may hold some fits."""
    leaves = jax.tree.leaves(result)
    if not _are_concrete([result.status, *leaves]) or result.status.dtype.kind not in "iu":
        return False
    return is_all_here(result) and (not would_narrow(result) or survives_float32(result.dist))


def _row_names(
    rows: np.ndarray, shape: tuple[int, ...], labels: np.ndarray | None
) -> dict[str, list[str]]:
    """The first columns, as HTML: the labels of these rows, or else their indices."""
    if labels is None:
        indices = [",\xa0".join(map(str, np.unravel_index(row, shape))) for row in rows]
        return {"": indices} if shape else {}
    shown = labels.flat[rows]
    columns = {name: shown[name] for name in shown.dtype.names or ()} or {"label": shown}
    return {
        name: ["<i>missing</i>" if is_missing(label) else _verbatim(label) for label in column]
        for name, column in columns.items()
    }


def _verbatim(label: Any) -> str:
    """In a `code` element, which keeps its spaces, and in which no renderer looks for maths."""
    text = html.escape(label_text(label))
    return text and f'<code style="white-space: pre; background: transparent">{text}</code>'


def _each(tag: str, contents: Iterable[str]) -> str:
    return "".join(f"<{tag}>{content}</{tag}>" for content in contents)
