"""What comes before and after a fit under the `transform` option."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.distributions.compiled import rows_of
from lcjax.distributions.transform import Transform
from lcjax.results.fit_result import FitResult
from lcjax.steps import assembly
from lcjax.steps.choice import frames
from lcjax.steps.choice.exploration import explore
from lcjax.steps.choice.likelihood import Binned
from lcjax.steps.choice.penalties import Complexity, score
from lcjax.steps.control import select, stacked
from lcjax.steps.mirroring import masses_between
from lcjax.steps.summary import Blocks, Summary


def log_frame(summary: Summary, discrete: bool) -> frames.Frame:
    quantiles = frames.quantiles_of(summary.blocks)
    return frames.reframe(summary, frames.logarithm(summary, quantiles), quantiles, discrete)


def in_data_units(summary: Summary, transform: Transform, dist: Any, kept: Blocks) -> FitResult:
    dist = assembly.to_transformed(summary, dist, transform)
    return assembly.to_wide_result(summary, dist, kept.counts, assembly.wide_pilot(summary.blocks))


def two_frames(summary: Summary, discrete: bool) -> tuple[Binned, frames.Frame, frames.Frame]:
    """With no transform, and with the likeliest; and the counts to judge their fits by."""
    explored, both = explore(summary, discrete)
    return explored.binned, rows_of(both, 0, 1), rows_of(both, 1, 1)


def better(
    summary: Summary, binned: Binned, transforms: list[Transform], fits: list[Any]
) -> FitResult:
    """The result from one of the fits to `two_frames`."""

    def score_of(dist: Any, held: Array, is_default: Array) -> Array:
        expected = held.sum() * masses_between(summary, binned.edges, dist)
        fit = binned.log_likelihood(expected, held)
        return score(fit, binned.n, Complexity.of(dist), is_default)

    dists, kept = stacked(fits)
    to_transformed = jax.vmap(assembly.to_transformed, (None, 0, 0))
    both = to_transformed(summary, dists, stacked(transforms)), kept.counts
    plain, curved = jax.vmap(score_of)(*both, jnp.array([True, False]))
    dist, held = select(curved > plain, rows_of(both, 1, 1), rows_of(both, 0, 1))
    return assembly.to_wide_result(summary, dist, held, assembly.wide_pilot(summary.blocks))
