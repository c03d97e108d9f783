"""Weighted ridge regression on keys (factors) and dense columns, in time linear in the rows.

With the weights W and the prior precisions L, the coefficients solve (X'WX + L) b = X'Wy. The block
of the key with the most labels is diagonal, so that key is *absorbed*: eliminated exactly. This
leaves the Schur complement S, which conjugate gradients solve. The variances are approximate: they
take each label of the other keys to be uncorrelated with the rest of S.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

# Dense columns are handled this many rows at a time, so that they stay in the CPU's cache.
_CHUNK_ROWS = 4096
# Conjugate gradients stop at this share of the noise in X'Wy, the root of the total weight.
_TOLERANCE = 1e-4
# They also stop after this many steps. The next reweighting goes on from there.
_MOST_STEPS = 200
# This share of the diagonal is added to it, since rounding could make S indefinite.
_JITTER = 1e-11
# The intercept's prior variance. Targets are of unit size, so this leaves it free.
_INTERCEPT_VARIANCE = 100.0


@dataclasses.dataclass(frozen=True)
class Design:
    """The rows of a regression. Its coefficients are in this order: the absorbed key's labels, the
    other keys' labels, the intercept, and the other dense columns."""

    absorbed: Any  # sparse indicators; the row of a new label is empty
    others: Any
    dense: np.ndarray  # its first column is all ones
    terms: np.ndarray  # for each coefficient, the key or covariate; -1 for the intercept
    blocks: np.ndarray  # likewise, which prior variance it has
    kinds: np.ndarray  # for each block, its role, such as the linear part of a covariate
    # For each row and term: 0 if the row's effect is known, and about 1 if its label is new or its
    # covariate is missing. So many times the term's variance is added to the row's.
    unknown: np.ndarray

    @classmethod
    def of(
        cls,
        codes: Sequence[np.ndarray],
        sizes: Sequence[int],
        dense: np.ndarray,
        terms: np.ndarray,
        blocks: np.ndarray,
        kinds: np.ndarray,
        unknown: np.ndarray,
    ) -> Self:
        """`terms` and `blocks` have the keys in the order given, and leave out the intercept."""
        rows, labels = len(dense), sum(sizes)
        largest = int(np.argmax(sizes)) if sizes else -1
        absorbed, others = ([scipy.sparse.csr_array((rows, 0))] for _ in range(2))
        for i, (code, size) in enumerate(zip(codes, sizes, strict=True)):
            seen = code >= 0
            indices = (
                index.astype(np.int32) for index in (code[seen], np.append(0, np.cumsum(seen)))
            )
            entries = np.ones(seen.sum()), *indices
            (absorbed if i == largest else others).append(
                scipy.sparse.csr_array(entries, (rows, size))
            )
        order = np.argsort(terms != largest, kind="stable")
        terms, blocks = (np.insert(column[order], labels, -1) for column in (terms, blocks))
        indicators = (scipy.sparse.hstack(parts, format="csr") for parts in (absorbed, others))
        return cls(*indicators, dense, terms, blocks, kinds, unknown)  # pyright: ignore[reportCallIssue]

    @property
    def n_terms(self) -> int:
        return self.unknown.shape[1]

    @staticmethod
    def chunks(rows: int) -> Iterator[slice]:
        return (slice(start, start + _CHUNK_ROWS) for start in range(0, rows, _CHUNK_ROWS))

    def pick(self, rows: np.ndarray) -> "Design":
        by_row = ("absorbed", "others", "dense", "unknown")
        return dataclasses.replace(self, **{name: getattr(self, name)[rows] for name in by_row})

    def with_groups(self, labels: np.ndarray) -> "Design":
        """With only these labels of the absorbed key."""
        kept = np.append(labels, np.arange(self.absorbed.shape[1], len(self.terms)))
        fields = {"terms": self.terms[kept], "blocks": self.blocks[kept]}
        return dataclasses.replace(self, absorbed=self.absorbed[:, labels], **fields)

    def split(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """Those of the absorbed key, of the other keys and of the dense columns."""
        return np.split(coefficients, np.cumsum([self.absorbed.shape[1], self.others.shape[1]]))

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        absorbed, others, dense = self.split(coefficients)
        return self.absorbed @ absorbed + self.others @ others + self.dense @ dense

    @functools.cached_property
    def group_sums(self) -> Any:
        """The transpose of `absorbed`, stored by rows, as products of sparse matrices need it."""
        return self.absorbed.T.tocsr()

    @functools.cached_property
    def other_sums(self) -> Any:
        return self.others.T.tocsr()

    @functools.cached_property
    def groups(self) -> np.ndarray:
        """Each row's label of the absorbed key, or -1."""
        return (self.absorbed @ np.arange(1.0, self.absorbed.shape[1] + 1)).astype(int) - 1


class Posterior(NamedTuple):
    """The coefficients, and what their variances follow from.

    An absorbed label's effect is its own estimate, less `*_means` times the other coefficients.
    """

    coefficients: np.ndarray
    absorbed_variances: np.ndarray  # given the other coefficients
    other_means: Any  # sparse: for each absorbed label, the shrunken mean of the other indicators
    dense_means: np.ndarray  # and of the dense columns
    other_variances: np.ndarray
    dense_covariance: np.ndarray

    def coefficient_variances(self) -> np.ndarray:
        through_dense = _quadratic(self.dense_means, self.dense_covariance)
        parts = self._group_variances() + through_dense, self.other_variances
        return np.concatenate([*parts, np.diag(self.dense_covariance)])

    def row_variances(self, design: Design) -> np.ndarray:
        """The variance of each row's fitted value."""
        variances = design.absorbed @ self._group_variances() + design.others @ self.other_variances
        rows, labels = design.others.nonzero()
        rows, labels = (index[design.groups[rows] >= 0] for index in (rows, labels))
        if len(rows):  # the cross term of (indicator - mean)^2
            cross = self.other_means[design.groups[rows], labels] * self.other_variances[labels]
            variances -= 2 * np.bincount(rows, cross, len(variances))
        means = np.vstack([self.dense_means, np.zeros(design.dense.shape[1])])
        for part in design.chunks(len(variances)):
            centred = design.dense[part] - means[design.groups[part]]
            variances[part] += _quadratic(centred, self.dense_covariance)
        return np.maximum(variances, 0)

    def _group_variances(self) -> np.ndarray:
        return self.absorbed_variances + self.other_means.power(2) @ self.other_variances


class NormalEquations:
    """X'WX and X'Wy, by block. Building them is the only pass over the rows."""

    def __init__(self, design: Design, target: np.ndarray, weights: np.ndarray) -> None:
        self.design = design
        absorbed, others = (_weighted(keys, weights).T for keys in (design.absorbed, design.others))
        self.group_weights = design.absorbed.T @ weights
        self.group_others = design.group_sums @ others.T
        self.group_others.sort_indices()
        self.group_dense = absorbed @ design.dense
        self.others_others = design.other_sums @ others.T
        self.others_dense = others @ design.dense
        self.dense_dense = np.zeros((design.dense.shape[1],) * 2)
        for part in design.chunks(len(target)):
            scaled = design.dense[part] * np.sqrt(weights[part, None])
            self.dense_dense += scaled.T @ scaled
        self.group_target = absorbed @ target
        self.rest_target = np.append(others @ target, (weights * target) @ design.dense)

    def solve(self, prior_variances: np.ndarray, guess: np.ndarray | None) -> Posterior:
        """With one prior variance for each block, and a `guess` of the coefficients."""
        precisions = 1 / np.append(prior_variances, _INTERCEPT_VARIANCE)[self.design.blocks]
        of_groups, of_others, of_dense = self.design.split(precisions)
        variances = 1 / (self.group_weights + of_groups)
        other_means = _weighted(self.group_others, variances)
        dense_means = self.group_dense * variances[:, None]

        # The blocks of S. That of the other keys could be dense, so it is only applied.
        own = self.others_others.diagonal()
        of_others = of_others + _JITTER * own
        diagonal = own + of_others - self.group_others.power(2).T @ variances
        others_groups = self.group_others.T
        cross = self.others_dense - others_groups @ dense_means
        dense = self.dense_dense - self.group_dense.T @ dense_means
        dense += np.diag(of_dense + _JITTER * np.diag(self.dense_dense))
        covariance, count = np.linalg.inv(dense), len(diagonal)

        def times_schur(vector: np.ndarray) -> np.ndarray:
            a, b = vector[:count], vector[count:]
            keys = self.others_others @ a + of_others * a - others_groups @ (other_means @ a)
            return np.concatenate([keys + cross @ b, a @ cross + dense @ b])

        def precondition(vector: np.ndarray) -> np.ndarray:
            return np.concatenate([vector[:count] / diagonal, covariance @ vector[count:]])

        absorbed = np.append(other_means.T @ self.group_target, self.group_target @ dense_means)
        start = None if guess is None else guess[len(variances) :]
        target, tolerance = self.rest_target - absorbed, _TOLERANCE * self.dense_dense[0, 0] ** 0.5
        rest = _conjugate_gradients(times_schur, precondition, target, start, tolerance)
        groups = variances * self.group_target
        groups -= other_means @ rest[:count] + dense_means @ rest[count:]
        coefficients = np.append(groups, rest)
        return Posterior(
            coefficients, variances, other_means, dense_means, 1 / diagonal, covariance
        )


def _conjugate_gradients(
    times: Any, precondition: Any, target: np.ndarray, start: np.ndarray | None, tolerance: float
) -> np.ndarray:
    linalg: Any = scipy.sparse.linalg
    operator = functools.partial(linalg.LinearOperator, (len(target),) * 2, dtype=float)
    options = {"M": operator(matvec=precondition), "rtol": 0, "atol": tolerance}
    return linalg.cg(operator(matvec=times), target, start, maxiter=_MOST_STEPS, **options)[0]


def _weighted(matrix: Any, weights: np.ndarray) -> Any:
    """A sparse matrix, whose indices must be sorted, with each row multiplied by its weight."""
    data = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
    return scipy.sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def _quadratic(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows @ matrix, rows)
