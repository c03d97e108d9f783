"""Named columns of a pandas or Polars data frame, a record array or a dict of arrays."""

import difflib
from collections.abc import Iterable
from typing import Any

import numpy as np

from lcjax.distributions.reading import is_traced, read_numbers

# A larger number has no square, and counts as infinite. Some programs write 1e308 for "no data".
_LARGEST = 1e150


class Columns:
    """A table's columns, by their names as text."""

    def __init__(self, table: Any) -> None:
        fields = getattr(getattr(table, "dtype", None), "names", None)
        names = table.keys() if hasattr(table, "keys") else getattr(table, "columns", fields)
        if names is None:
            raise TypeError(
                f"the table must be a data frame or a dict of arrays, not {type(table).__name__}"
            )
        self._table, self._names = table, {str(name): name for name in names}
        self._first_read: tuple[str, int] | None = None

    def __len__(self) -> int:
        """The length of the columns read so far, or else of the first one."""
        if self._first_read is None and self._names:
            self.cells(next(iter(self._names)))
        return self._first_read[1] if self._first_read else len(self._table)

    def cells(self, name: str) -> Any:
        if name not in self._names:
            hint = did_you_mean(name, self._names)
            raise ValueError(f"there is no column {name!r}{hint}; there are {list(self._names)}")
        cells = self._table[self._names[name]]
        if is_traced(cells):
            raise TypeError(f"column {name!r} is traced, but a table is read outside jit and grad")
        shape = (len(cells),) if isinstance(cells, list | tuple) else np.shape(cells)
        if len(shape) != 1:
            raise ValueError(f"column {name!r} must have one cell a row, but its shape is {shape}")
        first, length = self._first_read = self._first_read or (name, shape[0])
        if shape[0] != length:
            raise ValueError(f"column {name!r} has {shape[0]} rows, but {first!r} has {length}")
        return cells

    def numbers(self, name: str) -> np.ndarray:
        """In float64, with NaN for a missing cell."""
        cells = self.cells(name)
        try:
            numbers = np.asarray(read_numbers(cells, f"column {name!r}"), np.float64)
        except TypeError:
            if (text := _first_text(cells)) is None:
                raise
            raise TypeError(
                f"column {name!r} must hold numbers, but it has text, such as {text!r}; "
                "mend it, or if it holds labels, name it in `by`"
            ) from None
        return np.where(np.abs(numbers) > _LARGEST, np.copysign(np.inf, numbers), numbers)


def did_you_mean(name: str, names: Iterable[str]) -> str:
    close = difflib.get_close_matches(name, names, n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""


def _first_text(cells: Any) -> str | None:
    """A cell that spoils the column: by preference, one that does not even spell a number."""
    texts = [str(cell) for cell in cells if isinstance(cell, str)]
    for text in texts:
        try:
            float(text)
        except ValueError:
            return text
    return texts[0] if texts else None
