"""The distributions, as immutable pytrees, and the distance between them."""

from lcjax.distributions.atoms import WithAtoms
from lcjax.distributions.base import Distribution
from lcjax.distributions.distance import tv_distance
from lcjax.distributions.log_concave import DiscreteLogConcave, LogConcave
from lcjax.distributions.mixture import LogConcaveMixture
from lcjax.distributions.piecewise_linear import PiecewiseLinear
from lcjax.distributions.transformed import Transformed

__all__ = [
    "DiscreteLogConcave",
    "Distribution",
    "LogConcave",
    "LogConcaveMixture",
    "PiecewiseLinear",
    "Transformed",
    "WithAtoms",
    "tv_distance",
]
