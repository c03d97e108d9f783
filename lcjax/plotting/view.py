"""Which stretch of a fit a panel shows, and on what kind of axis."""

from typing import NamedTuple

import numpy as np

from lcjax.distributions import LogConcaveMixture, WithAtoms
from lcjax.distributions.atoms import body_of
from lcjax.distributions.transform import ASINH, IDENTITY, LOG, Transform
from lcjax.plotting.axis import Axis
from lcjax.results.fit_result import FitResult

# A full view leaves out this much of the fit on each side. Atoms do not count in it.
VIEW_TAIL = 1e-3
# A trimmed view leaves out this much on a side at most.
_BULK_TAIL = 0.025
# The quartiles cut a full view into four parts. A linear axis is hard to read if it spans this many
# times the shortest. For an exponential density, the most skewed log-concave one, that ratio is 24.
_MOST_SPAN = 30.0


class View(NamedTuple):
    """A panel's kind of axis, and its range in the data's units. The data may widen that later.

    A log or asinh axis distorts the density, so a linear one with trimmed tails is preferred.
    """

    axis: Axis
    low: float
    high: float
    is_cut: bool = False  # whether the tails were trimmed

    @classmethod
    def of(cls, result: FitResult) -> "View":
        quantiles, bulk = _landmarks(result)
        ends, atoms = quantiles[[0, -1]], atoms_of(result)[0]
        bulk = np.array([atoms.min(initial=bulk.min()), atoms.max(initial=bulk.max())])
        most_span, transform = _MOST_SPAN * np.diff(quantiles).min(), result.dist._transform
        # A plain fit has no `_transform`, and its tails are short.
        if transform is None or not np.ptp(ends) > most_span > 0:
            return cls(Axis(), *ends)
        if np.ptp(bulk) >= most_span:
            return cls(_nonlinear_axis(transform, quantiles, atoms), *ends)
        # The two tails share the span that is left, in proportion to their lengths.
        tails = np.array([min(ends[0], bulk[0]), max(ends[1], bulk[1])]) - bulk
        low, high = bulk + tails * (most_span - np.ptp(bulk)) / np.ptp(tails)
        return cls(Axis(), low, high, is_cut=True)


def atoms_of(result: FitResult) -> tuple[np.ndarray, np.ndarray]:
    """The atoms that have a positive probability, and those probabilities."""
    if not isinstance(result.dist, WithAtoms):
        return np.empty(0), np.empty(0)
    atoms, chances = np.asarray(result.dist.atoms), np.asarray(result.dist.atom_weights)
    return atoms[chances > 0], chances[chances > 0]


def _nonlinear_axis(transform: Transform, quantiles: np.ndarray, atoms: np.ndarray) -> Axis:
    if transform.kind == ASINH:
        return Axis(ASINH, float(transform.center), float(transform.scale))
    if transform.kind == IDENTITY:  # the axis is about linear over the densest quarter
        quarters = np.diff(quantiles)
        start = float(quantiles[quarters.argmin()])
        return Axis(ASINH, center=start, scale=2 * float(quarters.min()))
    # The transform is the logarithm. An atom at zero needs an axis that turns linear near it.
    return Axis(LOG) if (atoms > 0).all() else Axis(ASINH, 0.0, float(quantiles[0]))


def _landmarks(result: FitResult) -> tuple[np.ndarray, np.ndarray]:
    """The five quantiles that are a full view's ends and the quartiles; and points of the bulk,
    which no trimming may leave out. Both ignore atoms."""
    body = body_of(result.dist)
    quantiles = np.asarray(body.icdf([VIEW_TAIL, 0.25, 0.5, 0.75, 1 - VIEW_TAIL]), float)
    bulk = np.asarray(body.icdf([_BULK_TAIL, 1 - _BULK_TAIL]), float)
    if isinstance(body, LogConcaveMixture):  # each component is worth seeing, however light
        quartiles = np.asarray(body.components.icdf([[0.25], [0.75]]))
        bulk = np.append(bulk, quartiles[:, np.asarray(body.weights) > 0])
    return quantiles, bulk
