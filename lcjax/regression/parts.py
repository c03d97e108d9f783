"""One fit to some rows, in two parts.

1. Each *atom*, a value such as 0 with a chance of its own, gets a logistic regression.
2. The other rows, the *body*, get a regression of level and spread, after a transform (`warp`).

The fit can then judge the rows by their residuals. Those past a gap that no tail would leave are
outliers (junk), unless they are a cluster large enough to be a *far mode* of the errors.
"""

from typing import NamedTuple

import numpy as np

from lcjax.distributions.warp import Warp
from lcjax.estimators.one_column import examine
from lcjax.regression.additive import Additive, fit_log_odds
from lcjax.regression.choice import Fit, TrainingRows, fit_best
from lcjax.regression.rows import Rows, Terms
from lcjax.regression.samples import SAMPLE_SIZE, Frequencies, even_sample
from lcjax.regression.values import atoms_and_bounds, cells, recording_step

# A row that was left out comes back if the fit predicts it within this many spreads.
_NEAR = 4.0


class Parts(NamedTuple):
    terms: Terms
    atoms: list[float]
    odds: tuple[Additive, ...]  # of each atom, among the rows that are on no atom before it
    step: float  # the unit to which the values were rounded
    transform: str  # the name of `warp`
    warp: Warp
    body: Fit  # of the rows on no atom; with rounding, each residual lies from `low` to `high`
    body_counts: np.ndarray

    def judge(self, rows: Rows, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which rows are no junk, and which lie in a far mode. This fit saw those `fitted`."""
        on_atom, body, warp = np.isin(rows.values, self.atoms), self.body, self.warp
        size = max(len(on_atom), SAMPLE_SIZE)  # every residual, so that no outlier is missed
        found = examine(even_sample(body.low, body.high, self.body_counts, size))
        inside, central = (
            (body.high > least) & (body.low < most)
            for least, most in (found.fence, found.main_mode)
        )
        in_body, kept, in_mode = fitted & ~on_atom, on_atom.copy(), np.zeros_like(on_atom)
        if np.ptp(rows.values[in_body][central]) == 0:  # that says nothing of how far others reach
            inside = central = np.ones_like(inside)
        kept[in_body], in_mode[in_body] = inside, inside & ~central

        others = rows.pick(~fitted)
        level, spread = body.regression.predict(self.terms.design(others))
        residuals = (warp.forward(others.values - warp.center)[0] - level) / spread
        kept[~fitted] |= np.abs(residuals) < _NEAR
        return kept, in_mode


def fit_parts(
    name: str,
    rows: Rows,
    in_mode: np.ndarray,
    heaps: np.ndarray,
    support: tuple[float, float],
    discrete: bool,
) -> Parts:
    """Fit the rows, of which those `in_mode` lie in a far mode.

    `name` is the value column's, for messages. `heaps` are the values that repeat unusually often.
    """
    values, counts, terms = rows.values, rows.counts, rows.terms()
    if np.ptp(values) == 0:
        raise ValueError(f"column {name!r} is always {values[0]:g}, so it has no spread")
    atoms, bounds = atoms_and_bounds(Frequencies.of(values, counts), heaps, support, discrete)
    if np.isin(values, atoms).all():
        raise ValueError(f"column {name!r} holds only {atoms}; for integers, pass discrete=True")
    design, odds = terms.design(rows), []
    for atom in atoms:
        odds.append(fit_log_odds(design, values == atom, counts))
        rest = np.flatnonzero(values != atom)
        design, values, counts = design.pick(rest), values[rest], counts[rest]

    step = 1.0 if discrete else recording_step(np.unique(values))
    in_mode = in_mode[~np.isin(rows.values, atoms)]
    training = TrainingRows(design, *cells(values, step, bounds), counts, in_mode)
    transform, warp, body = fit_best(training, bounds)
    terms = terms.with_missing_factors(body.missing_factors)
    return Parts(terms, atoms, tuple(odds), step, transform, warp, body, counts)
