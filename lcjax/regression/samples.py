"""Order statistics of a weighted column."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

# A sample that stands for the values or the residuals has at most this many. So `fit_auto` runs
# the same program for every table.
SAMPLE_SIZE = 4096
# And at least this many, however little weight the rows have.
_LEAST_SAMPLE_SIZE = 8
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

    def quantiles(self, levels: np.ndarray | Sequence[float]) -> np.ndarray:
        return np.quantile(self.values, levels, weights=self.counts, method="inverted_cdf")

    def positions(self, levels: np.ndarray | list[float]) -> np.ndarray:
        """Where in `values` the quantiles at these levels are."""
        return self._replace(values=np.arange(len(self.values))).quantiles(levels)

    def mid_ranks(self) -> np.ndarray:
        return (np.cumsum(self.counts) - self.counts / 2) / self.counts.sum()


def even_sample(
    low: np.ndarray, high: np.ndarray, counts: np.ndarray, most: int = SAMPLE_SIZE
) -> np.ndarray:
    """As many values as the rows count for, up to `most`. Each row is uniform from `low` to `high`.

    This is systematic sampling. With as many exact rows as values, it gives the rows themselves.
    """
    size = int(np.clip(round(counts.sum()), _LEAST_SAMPLE_SIZE, most))
    order, levels = np.argsort(low + high), (np.arange(size) + 0.5) / size
    rows = order[Frequencies(order, counts[order]).positions(levels)]
    return low[rows] + scattered(size) * (high[rows] - low[rows])


def scattered(size: int) -> np.ndarray:
    """Numbers from 0 to 1, of which any run is evenly spread."""
    return (np.arange(size) + 0.5) * _GOLDEN_RATIO % 1
