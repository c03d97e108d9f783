"""How keys and covariates become the columns of a regression."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy

from lcjax.regression.ridge import Design
from lcjax.regression.samples import Frequencies

# A covariate's curve may bend at these ranks.
_HINGES = (1 / 6, 2 / 6, 3 / 6, 4 / 6, 5 / 6)
# Its ranks are interpolated between the quantiles at these normal scores, and its two ends.
_RANK_SCORES = tuple(np.linspace(-3.5, 3.5, 57))
# Columns with one number share a prior variance: the value, its normal score, hinges, "missing".
_BLOCKS = (0, 1, *[2] * len(_HINGES), 3)
BASIS_SIZE = len(_BLOCKS)
# No column spans more than this many units, or the prior would allow a rare value any effect.
_WIDEST = 10.0
# Doubt stops growing this many ranges past the range of a covariate.
_FURTHEST = 3.0


class Key(NamedTuple):
    """A column of labels. Each label has an effect of its own."""

    name: str
    labels: np.ndarray


class Covariate(NamedTuple):
    """A column of numbers, whose effect is a curve that is flat past the range that was fitted."""

    name: str
    knots: np.ndarray  # some of its quantiles
    ranks: np.ndarray  # theirs
    means: np.ndarray  # of each column of the basis
    factors: np.ndarray  # that bring each to unit size; 0 for one that does not vary
    missing_factor: float = 1.0  # a row that lacks it has this times the term's variance added
    junk_from: tuple[float, float] = (-np.inf, np.inf)  # at and past these, a number is missing

    @classmethod
    def of(cls, name: str, column: np.ndarray, counts: np.ndarray) -> Self:
        frequencies = Frequencies.of(column, counts)
        if len(frequencies.values) == 0:
            frequencies = Frequencies(np.zeros(1), np.ones(1))
        chosen = np.unique(frequencies.positions([0, *scipy.special.ndtr(_RANK_SCORES), 1]))
        knots, ranks = frequencies.values[chosen], frequencies.mid_ranks()[chosen]
        # The sizes of the columns need not be exact, so evenly spaced quantiles stand for the rows.
        curves = _curves(frequencies.quantiles(np.linspace(0, 1, 2001)[1::2]), knots, ranks)
        spans = np.ptp(_curves(knots, knots, ranks), axis=1)
        sizes = np.where(spans > 0, np.maximum(curves.std(axis=1), spans / _WIDEST), np.inf)
        factors = np.append(1 / sizes, not np.isfinite(column).all())
        return cls(name, knots, ranks, np.append(curves.mean(axis=1), 0), factors)

    def with_no_level_for_missing(self) -> Self:
        return self._replace(factors=np.append(self.factors[:-1], 0))

    def is_known(self, column: np.ndarray) -> np.ndarray:
        return (column > self.junk_from[0]) & (column < self.junk_from[1])

    def basis(self, column: np.ndarray) -> np.ndarray:
        """A row for each value. A missing one is average in all columns but the last."""
        absent = ~self.is_known(column)
        curves = _curves(column, self.knots, self.ranks)
        curves -= self.means[:-1, None]
        curves[:, absent] = 0
        return np.vstack([curves, absent]).T * self.factors

    def unknown_share(self, column: np.ndarray) -> np.ndarray:
        """The variance that each value adds to the doubt, as a multiple of the term's own."""
        low, high = self.knots[0], self.knots[-1]
        past = np.maximum(np.maximum(low - column, column - high), 0) / ((high - low) or np.inf)
        # A line's rise over the whole range is sqrt(12) times its standard deviation there.
        beyond = 12 * np.minimum(past, _FURTHEST) ** 2
        return np.where(self.is_known(column), beyond, self.missing_factor)


def factor_from_weight(missing: float) -> float:
    """The `missing_factor` of a model that was stored with the weight of those rows instead."""
    return 1 / (1 + missing / 10)


def _curves(column: np.ndarray, knots: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    rank = np.interp(column, knots, ranks)
    hinges = [np.maximum(rank - hinge, 0) for hinge in _HINGES]
    return np.array([np.clip(column, knots[0], knots[-1]), scipy.special.ndtri(rank), *hinges])


def design_of(
    keys: Sequence[Key],
    codes: Sequence[np.ndarray],
    covariates: Sequence[Covariate],
    numbers: Sequence[np.ndarray] | np.ndarray,
    rows: int,
) -> Design:
    """Terms are numbered with the keys first. A code is a label's position, or -1 for a new one."""
    width = BASIS_SIZE
    dense = np.ones((rows, 1 + width * len(covariates)))
    unknown = np.zeros((rows, len(keys) + len(covariates)), np.float32)
    for i, code in enumerate(codes):
        unknown[:, i] = code < 0
    for part in Design.chunks(rows):
        for i, (covariate, column) in enumerate(zip(covariates, numbers, strict=True)):
            dense[part, 1 + i * width : 1 + (i + 1) * width] = covariate.basis(column[part])
            with np.errstate(invalid="ignore"):
                unknown[part, len(keys) + i] = covariate.unknown_share(column[part])
    sizes = [len(key.labels) for key in keys]
    terms = np.repeat(np.arange(unknown.shape[1]), sizes + [width] * len(covariates))
    kinds = np.append(np.zeros(sum(sizes), int), np.tile(_BLOCKS, len(covariates))).astype(int)
    blocks = np.unique(terms * width + kinds, return_inverse=True)[1]
    kinds = np.append(
        np.arange(len(keys)), len(keys) + np.tile(np.unique(_BLOCKS), len(covariates))
    )
    return Design.of(codes, sizes, dense, terms, blocks, kinds.astype(int), unknown)
