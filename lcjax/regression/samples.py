"""Order statistics of a weighted column."""

from typing import NamedTuple, Self

import numpy as np

# Multiples of this fill the unit interval evenly, however many are taken.
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Frequencies(NamedTuple):
    """A column's distinct values in order, and the weight of each."""

    values: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, column: np.ndarray, counts: np.ndarray) -> Self:
        """Of the finite values."""
        finite = np.isfinite(column)
        if np.all(counts == 1):  # several times quicker
            return cls(*np.unique(column[finite], return_counts=True))
        values, index = np.unique(column[finite], return_inverse=True)
        return cls(values, np.bincount(index, counts[finite], len(values)))

    def quantiles(self, levels: np.ndarray | list[float]) -> np.ndarray:
        return np.quantile(self.values, levels, weights=self.counts, method="inverted_cdf")

    def positions(self, levels: np.ndarray | list[float]) -> np.ndarray:
        """Where in `values` the quantiles at these levels are."""
        return self._replace(values=np.arange(len(self.values))).quantiles(levels)

    def mid_ranks(self) -> np.ndarray:
        return (np.cumsum(self.counts) - self.counts / 2) / self.counts.sum()


def even_sample(low: np.ndarray, high: np.ndarray, counts: np.ndarray, size: int) -> np.ndarray:
    """`size` values that stand for the rows, each of which is uniform from `low` to `high`.

    This is systematic sampling. With as many exact rows as values, it gives the rows themselves.
    """
    order, steps = np.argsort(low + high), np.arange(size) + 0.5
    rows = order[Frequencies(order, counts[order]).positions(steps / size)]
    return low[rows] + (steps * _GOLDEN_RATIO % 1) * (high[rows] - low[rows])
