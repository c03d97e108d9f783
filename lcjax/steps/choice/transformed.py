"""What comes before and after a fit under the `transform` option.

A curve is fitted to z = transform(x), and carried back to x. A *frame* is a transform, with the
dataset's summary on that scale. Under "auto", there is a fit with no transform and one with the
likeliest, and the better penalised likelihood of the same counts of x wins. What a fit has not
`kept` of those counts is scored as uniform noise.
"""

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.distributions.transform import Transform
from lcjax.results.fit_result import FitResult
from lcjax.steps import assembly
from lcjax.steps.choice import frames
from lcjax.steps.choice.exploration import explore
from lcjax.steps.choice.likelihood import Binned
from lcjax.steps.choice.penalties import best_transform
from lcjax.steps.control import select, stacked, unstacked
from lcjax.steps.finish import Learned
from lcjax.steps.mirroring import masses_between
from lcjax.steps.summary import Summary


def log_frame(summary: Summary, discrete: bool) -> frames.Frame:
    """For z = log(x / its median)."""
    quantiles = frames.quantiles_of(summary.blocks)
    return frames.reframe(summary, frames.logarithm(summary, quantiles), quantiles, discrete)


def in_data_units(summary: Summary, transform: Transform, fit: Learned) -> FitResult:
    """The result for x from a `fit` to z, with a shape-free estimate (the pilot) beside it."""
    fit = fit._replace(dist=assembly.to_transformed(summary, fit.dist, transform))
    return assembly.to_result(summary, fit, assembly.wide_pilot(summary.blocks))


def two_frames(summary: Summary, discrete: bool) -> tuple[Binned, frames.Frame, frames.Frame]:
    """With no transform, and with the likeliest; and the counts to judge their fits by."""
    explored, both = explore(summary, discrete)
    plain, curved = unstacked(both)
    return explored.binned, plain, curved


def better(
    summary: Summary, binned: Binned, transforms: list[Transform], fits: list[Learned]
) -> FitResult:
    """The result from one of the fits to `two_frames`."""

    def judged(fit: Learned, transform: Transform) -> tuple[Learned, Array]:
        dist = assembly.to_transformed(summary, fit.dist, transform)
        expected = fit.kept.sum() * masses_between(summary, binned.edges, dist)
        likelihood = jnp.where(fit.converged, binned.log_likelihood(expected, fit.kept), -jnp.inf)
        return fit._replace(dist=dist), likelihood

    offered = stacked(transforms)
    both, likelihoods = jax.vmap(judged)(stacked(fits), offered)
    is_curved = best_transform(likelihoods, offered.kind, binned.n) == 1
    plain, curved = unstacked(both)
    fit = select(is_curved, curved, plain)
    return assembly.to_result(summary, fit, assembly.wide_pilot(summary.blocks))
