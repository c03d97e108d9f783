"""The rows of a table that a model may learn from, as arrays."""

from typing import NamedTuple

import numpy as np

from lcjax.regression.ridge import Design
from lcjax.regression.terms import Covariate, Key, design_of


class Terms(NamedTuple):
    keys: tuple[Key, ...]
    covariates: tuple[Covariate, ...]
    places: tuple[np.ndarray, ...]  # of each of the table's labels among its key's; -1 for none

    def design(self, rows: "Rows") -> Design:
        codes = [places[code] for places, code in zip(self.places, rows.codes, strict=True)]
        numbers = list(rows.numbers.values())
        return design_of(self.keys, codes, self.covariates, numbers, len(rows.values))

    def with_missing_factors(self, factors: np.ndarray) -> "Terms":
        """One for each term. Those of the keys are not used."""
        pairs = zip(self.covariates, factors[len(self.keys) :].tolist(), strict=True)
        return self._replace(covariates=tuple(c._replace(missing_factor=s) for c, s in pairs))


class Rows(NamedTuple):
    values: np.ndarray
    counts: np.ndarray
    keys: tuple[Key, ...]  # with all the table's labels
    codes: tuple[np.ndarray, ...]  # for each key, the position of each row's label
    numbers: dict[str, np.ndarray]  # each covariate's column

    def pick(self, which: np.ndarray) -> "Rows":
        codes = tuple(code[which] for code in self.codes)
        numbers = {name: column[which] for name, column in self.numbers.items()}
        return Rows(self.values[which], self.counts[which], self.keys, codes, numbers)

    def with_missing(self, marks: np.ndarray) -> "Rows":
        """With NaN in each covariate where its row of `marks` says."""
        pairs = zip(self.numbers.items(), marks, strict=True)
        return self._replace(numbers={name: np.where(m, np.nan, x) for (name, x), m in pairs})

    def terms(self) -> Terms:
        """With only the labels, and the range of each covariate, that these rows have."""
        keys, places = [], []
        for key, code in zip(self.keys, self.codes, strict=True):
            is_seen = np.bincount(code, minlength=len(key.labels)) > 0
            keys.append(Key(key.name, key.labels[is_seen]))
            places.append(np.where(is_seen, np.cumsum(is_seen) - 1, -1))
        covariates = (Covariate.of(*named, self.counts) for named in self.numbers.items())
        return Terms(tuple(keys), tuple(covariates), tuple(places))
