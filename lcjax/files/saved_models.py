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
from lcjax.files.saved_entries import Entries
from lcjax.files.saved_labels import column_entries, column_from
from lcjax.regression.additive import Additive
from lcjax.regression.level_spread import LevelSpread
from lcjax.regression.model import TableModel
from lcjax.regression.ridge import Design, Posterior
from lcjax.regression.terms import BASIS_SIZE, Covariate, Key, design_of
from lcjax.results.fit_result import FitResult
from lcjax.results.status import Status
from lcjax.tables.key_forms import DATES
from lcjax.tables.keys import forms_of, with_date_kind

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
    return _within("model", entries)


def _within(prefix: str, fields: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{prefix}.{name}": field for name, field in fields.items()}


def model_from(entries: Entries, errors: FitResult) -> TableModel:
    """The model of these arrays. A missing one is a `KeyError`, and a wrong one a `ValueError`."""
    if errors.batch_shape or errors.dist.discrete or not isinstance(errors.dist, WithAtoms):
        raise ValueError("its error law is not one fit on the reals")
    if errors.status != Status.OK or errors.screening is None:
        raise ValueError("its error law has failed, or has no screening")
    read = entries.checked
    by, given = (read(f"model.{name}", None, kinds="U").tolist() for name in ("by", "given"))
    keys = [_key(entries, f"model.labels.{i}", name) for i, name in enumerate(by)]
    covariates = [_covariate(entries, f"model.covariate.{i}", name) for i, name in enumerate(given)]
    # With no rows, a design says only how many coefficients there are.
    no_codes, no_numbers = [np.zeros(0, int)] * len(keys), np.zeros((len(given), 0))
    layout = design_of(keys, no_codes, covariates, no_numbers, rows=0)
    level, log_spread = (_additive(entries, f"model.{n}", layout) for n in ("level", "log_spread"))
    scale, limits = float(read("model.scale")), read("model.limits", 2)
    atoms = read("model.atoms", None)
    if len(set(atoms)) < len(atoms) or f"model.odds.{len(atoms)}.coefficients" in entries:
        raise ValueError("its atoms do not match their odds")
    scalars = {name: read(f"model.{name}", kinds=kinds).item() for name, kinds in _SCALARS.items()}
    if scalars["transform"] not in _TRANSFORMS:
        raise ValueError("it has an unknown transform")
    if len({scalars["value"], *by, *given}) <= len(by) + len(given):
        raise ValueError("it names a column twice")
    return TableModel(
        **scalars,
        keys=tuple(keys),
        covariates=tuple(covariates),
        atoms=atoms,
        atom_odds=tuple(_additive(entries, f"model.odds.{i}", layout) for i in range(len(atoms))),
        warp=_warp(entries),
        regression=LevelSpread(level, log_spread, scale, limits),
        residuals=read("model.residuals", None),
        errors=errors,
    )


def _warp(entries: Entries) -> Warp:
    x, z, slopes = (entries.checked(f"model.warp.{name}", "W") for name in ("x", "z", "slopes"))
    low, high = bounds = entries.checked("model.warp.bounds", 2)
    if len(x) < 2 or not (low <= x[0] < x[-1] <= high and z[0] < z[-1]):
        raise ValueError("its transform does not increase within its bounds")
    return Warp(entries.checked("model.warp.center"), x, z, slopes, bounds)


def _key(entries: Entries, entry: str, name: str) -> Key:
    labels = column_from(entries, entry, (entries[entry].size,))
    if len(set(forms_of(labels))) < len(labels):
        raise ValueError(f"the labels of {name!r} repeat")
    return Key(name, with_date_kind(labels, DATES))


def _covariate(entries: Entries, prefix: str, name: str) -> Covariate:
    read = entries.checked
    return Covariate(
        name,
        knots := read(f"{prefix}.knots", None),
        ranks=read(f"{prefix}.ranks", max(len(knots), 1)),
        means=read(f"{prefix}.means", BASIS_SIZE),
        factors=read(f"{prefix}.factors", BASIS_SIZE),
        missing_factor=float(read(f"{prefix}.missing_factor")),
        junk_from=tuple(read(f"{prefix}.junk_from", 2).tolist()),
    )


def _additive(entries: Entries, prefix: str, layout: Design) -> Additive:
    # A design has a column for each label of the key with the most labels (the absorbed one),
    # for each label of the other keys, and dense ones for the intercept and the covariates.
    n_absorbed, n_others = layout.absorbed.shape[1], layout.others.shape[1]
    n_dense, n_terms, read = layout.dense.shape[1], layout.n_terms, entries.checked
    means = read(f"{prefix}.other_means", None)
    cells = read(f"{prefix}.other_cells", 2, len(means), kinds="iu")
    posterior = Posterior(
        coefficients=read(f"{prefix}.coefficients", n_absorbed + n_others + n_dense),
        absorbed_variances=read(f"{prefix}.absorbed_variances", n_absorbed),
        other_means=scipy.sparse.csr_array((means, tuple(cells)), (n_absorbed, n_others)),
        dense_means=read(f"{prefix}.dense_means", n_absorbed, n_dense),
        other_variances=read(f"{prefix}.other_variances", n_others),
        dense_covariance=read(f"{prefix}.dense_covariance", n_dense, n_dense),
    )
    sizes = read(f"{prefix}.term_sizes", n_terms)
    return Additive(posterior, read(f"{prefix}.term_variances", n_terms), sizes)
