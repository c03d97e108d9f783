"""Turn a `TableModel` into the named arrays of a saved file, and back.

Its `errors` are a fit, which `saved_fits.py` saves. docs/file-format.md lists the entries, and the
classes in `regression/` say what each field means.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from lcjax.distributions import WithAtoms
from lcjax.distributions.warp import Warp
from lcjax.files.saved_labels import column_entries, column_from
from lcjax.files.saved_ranges import check_numbers
from lcjax.regression.additive import Additive
from lcjax.regression.level_spread import LevelSpread
from lcjax.regression.model import TableModel
from lcjax.regression.ridge import Design, Posterior
from lcjax.regression.terms import BASIS_SIZE, Covariate, Key, design_of, factor_from_weight
from lcjax.results.fit_result import FitResult
from lcjax.results.status import Status
from lcjax.tables.key_forms import DATES
from lcjax.tables.keys import forms_of, with_date_kind

# The start of each entry's name.
PREFIX = "model."
# The fields of `TableModel` that are one Python value, with NumPy's kinds of dtype for each.
_SCALARS = {
    "value": "U",
    "discrete": "b",
    "n": "iu",
    "left_out": "iu",
    "transform": "U",
    "step": "f",
}
_TRANSFORMS = ("identity", "log", "normal score")


def model_entries(model: TableModel) -> dict[str, Any]:
    """The arrays to save, by name."""
    entries = {name: getattr(model, name) for name in (*_SCALARS, "atoms", "residuals")}
    entries |= {"by": np.array(model.by, str), "given": np.array(model.given, str)}
    entries |= _within("warp", vars(model.warp))
    for i, key in enumerate(model.keys):
        entries |= column_entries(f"labels.{i}", key.labels)
    for i, covariate in enumerate(model.covariates):
        fields = {name: field for name, field in covariate._asdict().items() if name != "name"}
        entries |= _within(f"covariate.{i}", fields)
    level, log_spread, scale, limits = model.regression
    entries |= {"scale": scale, "limits": limits}
    odds = {f"odds.{i}": additive for i, additive in enumerate(model.atom_odds)}
    for name, additive in {"level": level, "log_spread": log_spread, **odds}.items():
        fields = additive._asdict() | additive.posterior._asdict()
        del fields["posterior"]
        # A sparse matrix is stored as its values, and their rows and columns.
        means = fields["other_means"].tocoo()
        fields |= {"other_means": means.data, "other_cells": np.array(means.coords)}
        entries |= _within(name, fields)
    return {PREFIX + name: entry for name, entry in entries.items()}


def _within(prefix: str, fields: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{prefix}.{name}": field for name, field in fields.items()}


def model_from(entries: Mapping[str, np.ndarray], errors: FitResult) -> TableModel:
    """The model of these arrays. A missing one is a `KeyError`, and a wrong one a `ValueError`."""
    if errors.batch_shape or errors.dist.discrete or not isinstance(errors.dist, WithAtoms):
        raise ValueError("its error law is not one fit on the reals")
    if errors.status != Status.OK or errors.screening is None:
        raise ValueError("its error law has failed, or has no screening")
    read = _Reader(entries)
    keys = [read.key(f"labels.{i}", str(n)) for i, n in enumerate(read("by", None, kinds="U"))]
    given = read("given", None, kinds="U")
    covariates = [read.covariate(f"covariate.{i}", str(name)) for i, name in enumerate(given)]
    # With no rows, a design says only how many coefficients there are.
    no_codes, no_numbers = [np.zeros(0, int)] * len(keys), np.zeros((len(given), 0))
    layout = design_of(keys, no_codes, covariates, no_numbers, rows=0)
    level, log_spread = (read.additive(name, layout) for name in ("level", "log_spread"))
    atoms = read("atoms", None)
    if len(set(atoms)) < len(atoms) or f"{PREFIX}odds.{len(atoms)}.coefficients" in entries:
        raise ValueError("its atoms do not match their odds")
    scalars = {name: read(name, kinds=kinds).item() for name, kinds in _SCALARS.items()}
    if scalars["transform"] not in _TRANSFORMS:
        raise ValueError("it has an unknown transform")
    if len({scalars["value"], *(key.name for key in keys), *given}) <= len(keys) + len(given):
        raise ValueError("it names a column twice")
    return TableModel(
        **scalars,
        keys=tuple(keys),
        covariates=tuple(covariates),
        atoms=atoms,
        atom_odds=tuple(read.additive(f"odds.{i}", layout) for i in range(len(atoms))),
        warp=read.warp(),
        regression=LevelSpread(level, log_spread, float(read("scale")), read("limits", 2)),
        residuals=read("residuals", None),
        errors=errors,
    )


class _Reader:
    def __init__(self, entries: Mapping[str, np.ndarray]) -> None:
        self.entries = entries

    def __call__(self, name: str, *shape: int | None, kinds: str = "f") -> np.ndarray:
        """An entry of this shape, in which None is any length."""
        entry = self.entries[PREFIX + name]
        fits = all(size in (None, found) for size, found in zip(shape, entry.shape, strict=False))
        if not (fits and entry.ndim == len(shape) and entry.dtype.kind in kinds):
            raise ValueError(f"{PREFIX}{name} has shape {entry.shape} and type {entry.dtype}")
        if entry.dtype.kind in "fiu":
            check_numbers(PREFIX + name, entry)
        return entry

    def warp(self) -> Warp:
        x = self("warp.x", None)
        z, slopes = self("warp.z", len(x)), self("warp.slopes", len(x))
        low, high = bounds = self("warp.bounds", 2)
        if len(x) < 2 or not (low <= x[0] < x[-1] <= high and z[0] < z[-1]):
            raise ValueError("its transform does not increase within its bounds")
        return Warp(self("warp.center"), x, z, slopes, bounds)

    def key(self, entry: str, name: str) -> Key:
        labels = column_from(self.entries, PREFIX + entry, (self.entries[PREFIX + entry].size,))
        if len(set(forms_of(labels))) < len(labels):
            raise ValueError(f"the labels of {name!r} repeat")
        return Key(name, with_date_kind(labels, DATES))

    def covariate(self, prefix: str, name: str) -> Covariate:
        knots = self(f"{prefix}.knots", None)
        means, factors = (self(f"{prefix}.{field}", BASIS_SIZE) for field in ("means", "factors"))
        curve = name, knots, self(f"{prefix}.ranks", max(len(knots), 1)), means, factors
        if f"{PREFIX}{prefix}.missing" in self.entries:  # format version 3
            return Covariate(*curve, factor_from_weight(float(self(f"{prefix}.missing"))))
        low, high = self(f"{prefix}.junk_from", 2).tolist()
        return Covariate(*curve, float(self(f"{prefix}.missing_factor")), (low, high))

    def additive(self, prefix: str, layout: Design) -> Additive:
        # A design has a column for each label of the key with the most labels (the absorbed one),
        # for each label of the other keys, and dense ones for the intercept and the covariates.
        n_absorbed, n_others = layout.absorbed.shape[1], layout.others.shape[1]
        n_dense, n_terms = layout.dense.shape[1], layout.n_terms
        means = self(f"{prefix}.other_means", None)
        cells = self(f"{prefix}.other_cells", 2, len(means), kinds="iu")
        posterior = Posterior(
            coefficients=self(f"{prefix}.coefficients", n_absorbed + n_others + n_dense),
            absorbed_variances=self(f"{prefix}.absorbed_variances", n_absorbed),
            other_means=scipy.sparse.csr_array((means, tuple(cells)), (n_absorbed, n_others)),
            dense_means=self(f"{prefix}.dense_means", n_absorbed, n_dense),
            other_variances=self(f"{prefix}.other_variances", n_others),
            dense_covariance=self(f"{prefix}.dense_covariance", n_dense, n_dense),
        )
        sizes = self(f"{prefix}.term_sizes", n_terms)
        return Additive(posterior, self(f"{prefix}.term_variances", n_terms), sizes)
