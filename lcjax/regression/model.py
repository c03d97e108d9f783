"""What `fit_table` returns."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np
import scipy

from lcjax.distributions import Distribution, Transformed, WithAtoms
from lcjax.distributions.precision import narrowed
from lcjax.distributions.sharing import Shared
from lcjax.distributions.warp import ResidualMap, Warp
from lcjax.regression.additive import Additive
from lcjax.regression.level_spread import STRETCH, LevelSpread
from lcjax.regression.terms import Covariate, Key, design_of, factor_from_weight
from lcjax.regression.values import cells
from lcjax.results.fit_result import FitResult
from lcjax.tables.columns import Columns
from lcjax.tables.keys import find_labels

# Rows are predicted this many at a time, which bounds the memory of their design.
_CHUNK_ROWS = 2**17


class _Prediction(NamedTuple):
    level: np.ndarray
    spread: np.ndarray
    chances: np.ndarray  # of each atom along a last axis, and then of all other values


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TableModel:
    """The distribution of a value for any row, as `fit_table` learned it.

    Attributes:
        value: The name of the column that it predicts.
        n: How many rows had a value and a positive weight.
        left_out: How many of those were left out: outside the support, or with a value that is
            far junk beside its prediction. Nearer typos stay in, with next to no weight.
        transform: "identity", "log" or "normal score": the scale on which the terms add up.
        atoms: The values that have a chance of their own, such as 0.
        errors: The `fit_auto` of the standardised residuals, widened for a fresh row.
    """

    value: str
    keys: tuple[Key, ...]
    covariates: tuple[Covariate, ...]
    discrete: bool
    n: int
    left_out: int
    atoms: np.ndarray
    atom_odds: tuple[Additive, ...]
    transform: str
    warp: Warp
    step: float  # the unit to which the values were rounded
    regression: LevelSpread
    residuals: np.ndarray  # a sample of them
    errors: FitResult

    @property
    def by(self) -> tuple[str, ...]:
        """The names of the keys."""
        return tuple(key.name for key in self.keys)

    @property
    def given(self) -> tuple[str, ...]:
        """The names of the covariates."""
        return tuple(covariate.name for covariate in self.covariates)

    def predict(self, rows: Any) -> Distribution:
        """A distribution for each row of a table, with the batch shape `(len(rows),)`.

        `rows` needs the keys and the covariates, but no value. A new label, and a covariate that
        is missing or past the range that was fitted, make a row's distribution wider. What the fit
        took for a code, such as -9999, is missing here too.
        """
        return self._distribution(self._predict(Columns(rows)))

    def score(self, rows: Any) -> dict[str, np.ndarray]:
        """How unusual each row's value is, as columns for a data frame; NaN where it is missing.

        Returns:
            `log_density`, which on the integers and at an atom is a log probability;
            `tail_probability`, a two-sided p-value that allows for the error law's own error; and
            `outlier_probability`, the chance that the value is noise.
        """
        columns = Columns(rows)
        values, predicted = columns.numbers(self.value), self._predict(columns)
        log_density = np.asarray(self._distribution(predicted).log_prob(values), np.float64)
        low, high = self._error_cells(values, predicted)
        # Each value is judged by the end of its cell that is nearer the median.
        median = float(self.errors.dist.icdf(0.5))
        error = np.clip(median, low, high)
        tail = np.asarray(self.errors.tail_probability(error), np.float64) / 2
        noise = np.asarray(self.errors.outlier_probability(error), np.float64)

        atoms, rest = predicted.chances[:, :-1], predicted.chances[:, -1]
        at_most = rest * np.where(high < median, tail, 1 - tail * (low > median))
        at_least = rest * np.where(low > median, tail, 1 - tail * (high < median))
        at_most += np.sum(atoms * (self.atoms <= values[:, None]), axis=1)
        at_least += np.sum(atoms * (self.atoms >= values[:, None]), axis=1)
        noise = np.where(self.discrete & (values != np.floor(values)), 1, noise)
        scores = {
            "log_density": log_density,
            "tail_probability": np.minimum(2 * np.minimum(at_most, at_least), 1),
            "outlier_probability": np.where(np.isin(values, self.atoms), 0, noise),
        }
        return {name: np.where(np.isnan(values), np.nan, score) for name, score in scores.items()}

    def summary(self) -> dict[str, np.ndarray]:
        """A row for each key and covariate, as columns for a data frame.

        Returns:
            `term`, its name; `kind`, "key" or "covariate"; and how far the term moves a typical
            row, as a standard deviation over the rows that were fitted. `level` is in the value's
            units. `spread` is in the log of the spread, so 0.1 is about 10%. If 0 has a chance of
            its own, `zero` is in the log of its odds.
        """
        sizes = self.regression.level.term_sizes
        columns = {
            "term": np.array([*self.by, *self.given], str),
            "kind": np.array(["key"] * len(self.by) + ["covariate"] * len(self.given), str),
            "level": (self.warp.inverse(sizes) - self.warp.inverse(-sizes)) / 2,
            "spread": STRETCH * self.regression.log_spread.term_sizes,
        }
        for atom, odds in zip(self.atoms, self.atom_odds, strict=True):
            if atom == 0:
                columns["zero"] = odds.term_sizes.copy()
        return columns

    def __repr__(self) -> str:
        atoms = f", atoms={self.atoms.tolist()}" * bool(len(self.atoms))
        return (
            f"TableModel({self.value!r}, by={list(self.by)}, given={list(self.given)}, "
            f"n={self.n}, left_out={self.left_out}, transform={self.transform!r}{atoms})"
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"has_missing_factors": True}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if not state.pop("has_missing_factors", False):
            state["covariates"] = tuple(
                covariate._replace(missing_factor=factor_from_weight(covariate.missing_factor))
                for covariate in state["covariates"]
            )
        # A warp unpickles onto the device, as a distribution's should. This one works in NumPy.
        vars(self).update(state, warp=jax.device_get(state["warp"]))

    def _predict(self, columns: Columns) -> _Prediction:
        numbers = [columns.numbers(name) for name in self.given]
        codes = [
            find_labels(key.labels, columns.cells(key.name), f"column {key.name!r}")
            for key in self.keys
        ]
        parts = self._in_chunks(codes, numbers, len(columns))
        return _Prediction(*map(np.concatenate, zip(*parts, strict=True)))

    def _in_chunks(
        self, codes: Sequence[np.ndarray], numbers: Sequence[np.ndarray], rows: int
    ) -> Iterator[_Prediction]:
        for start in range(0, max(rows, 1), _CHUNK_ROWS):
            stop = min(start + _CHUNK_ROWS, rows)
            own_codes, own_numbers = ([c[start:stop] for c in some] for some in (codes, numbers))
            design = design_of(self.keys, own_codes, self.covariates, own_numbers, stop - start)
            chances, rest = [], np.ones(stop - start)
            for odds in self.atom_odds:
                # The mean of the logistic function over a normal law, by the probit approximation.
                log_odds = odds.mean(design) / np.sqrt(1 + np.pi / 8 * odds.variance(design))
                chances.append(rest * scipy.special.expit(log_odds))
                rest = rest * scipy.special.expit(-log_odds)
            yield _Prediction(*self.regression.predict(design), np.stack([*chances, rest], axis=1))

    def _distribution(self, predicted: _Prediction) -> Distribution:
        (level, spread, chances), law = cast(Any, predicted), cast(WithAtoms, self.errors.dist)
        to_residual = ResidualMap.of(self.warp, level, spread, self.discrete)
        dist: Any = Transformed(Shared(law.body), to_residual)
        if len(self.atoms):
            atoms: Any = np.tile(self.atoms, (len(level), 1))
            dist = WithAtoms(atoms, chances[:, :-1], chances[:, -1], dist)
        # The model may have been fitted in another precision than the one in force.
        return jax.device_put(narrowed(jax.tree.map(lambda x: np.asarray(x, np.float64), dist)))

    def _error_cells(self, values: np.ndarray, predicted: _Prediction) -> list[np.ndarray]:
        """The errors at both ends of the stretch that each value stands for."""
        offsets = np.where(np.isnan(values), 0.0, values - self.warp.center)
        ends = cells(offsets, self.step, tuple(self.warp.bounds))
        return [(self.warp.forward(end)[0] - predicted.level) / predicted.spread for end in ends]
