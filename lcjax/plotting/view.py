"""Which stretch of a fit a panel shows, and on what kind of axis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lcjax.distributions import LogConcaveMixture, WithAtoms
from lcjax.distributions.atoms import body_of
from lcjax.distributions.compiled import compiled
from lcjax.distributions.transform import ASINH, IDENTITY, LOG, Transform
from lcjax.plotting.axis import Axis
from lcjax.results.fit_result import FitResult

# A view holds all but this much of the fit on each side, if there is room.
VIEW_TAIL = 1e-3
# It never leaves out more than this on a side. What lies between is the bulk.
_BULK_TAIL = 0.025
# A linear axis is hard to read if it spans this many times the fit's narrowest quarter. An
# exponential density, the most skewed log-concave one, spans 24 with its tails.
_MOST_SPAN = 30.0


class View(NamedTuple):
    """A bent axis changes the shape that the eye sees, so long tails are sooner cut short."""

    axis: Axis
    low: float
    high: float
    is_cut: bool = False

    @classmethod
    def of(cls, result: FitResult) -> "View":
        quantiles, bulk = (np.asarray(part, float) for part in _landmarks(result))
        ends, atoms = quantiles[[0, -1]], atoms_of(result)[0]
        bulk = np.array([atoms.min(initial=bulk[0]), atoms.max(initial=bulk[1])])
        room, transform = _MOST_SPAN * np.diff(quantiles).min(), result.dist._transform
        if transform is None or not np.ptp(ends) > room > 0:
            return cls(Axis(), *ends)
        if np.ptp(bulk) >= room:
            return cls(_bent_axis(transform, quantiles, atoms), *ends)
        tails = np.array([min(ends[0], bulk[0]), max(ends[1], bulk[1])]) - bulk
        low, high = bulk + tails * (room - np.ptp(bulk)) / np.ptp(tails)
        return cls(Axis(), low, high, is_cut=True)


def atoms_of(result: FitResult) -> tuple[np.ndarray, np.ndarray]:
    """The atoms in use, and their chances."""
    if not isinstance(result.dist, WithAtoms):
        return np.empty(0), np.empty(0)
    atoms, chances = np.asarray(result.dist.atoms), np.asarray(result.dist.atom_weights)
    return atoms[chances > 0], chances[chances > 0]


def _bent_axis(transform: Transform, quantiles: np.ndarray, atoms: np.ndarray) -> Axis:
    if transform.kind == ASINH:
        return Axis(ASINH, float(transform.center), float(transform.scale))
    if transform.kind == IDENTITY:
        quarters = np.diff(quantiles)
        return Axis(ASINH, float(quantiles[quarters.argmin()]), 2 * float(quarters.min()))
    # An atom at zero needs an axis that turns linear below the body.
    return Axis(LOG) if (atoms > 0).all() else Axis(ASINH, 0.0, float(quantiles[0]))


@compiled()
def _landmarks(result: FitResult) -> tuple[jax.Array, jax.Array]:
    """Of the body: the quartiles between the two ends of a full view, and the ends of the bulk."""
    body = body_of(result.dist)
    levels = [VIEW_TAIL, 0.25, 0.5, 0.75, 1 - VIEW_TAIL, _BULK_TAIL, 1 - _BULK_TAIL]
    quantiles, bulk = jnp.split(body.icdf(jnp.array(levels)), [len(levels) - 2])
    if isinstance(body, LogConcaveMixture):  # each component is worth seeing, however light
        middles = body.components.icdf(jnp.array([[0.25], [0.75]]))
        bulk = jnp.append(bulk, jnp.where(body.weights > 0, middles, bulk[0]))
    return quantiles, jnp.stack([bulk.min(), bulk.max()])
