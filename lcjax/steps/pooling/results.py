"""Turn what was fitted to a group and its pseudo-observations into a result for the group."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from lcjax.distributions import WithAtoms
from lcjax.results.fit_result import FitResult
from lcjax.results.status import Status
from lcjax.steps import assembly
from lcjax.steps.finish import Learned
from lcjax.steps.mirroring import to_points
from lcjax.steps.pilot import PilotPieces
from lcjax.steps.summary import Summary


def for_own_values(
    own: Summary, pieces: PilotPieces, fit: FitResult, prior_weight: Array, low: Array, high: Array
) -> FitResult:
    """The same distribution, with outliers and a pilot that describe the group's values alone."""
    assert fit.screening is not None and isinstance(fit.dist, WithAtoms)
    x = to_points(own, own.blocks.mean)
    noise = fit.screening.level(x, jnp.asarray(0), jnp.asarray(0), fit.dist.discrete)
    held = own.blocks.counts * jnp.where((x.minus(low) >= 0) & (x.minus(high) <= 0), 1 - noise, 0)
    own = own._replace(status=jnp.where(own.status == Status.OK, fit.status, own.status))
    result = assembly.to_result(own, Learned(fit.dist, held, jnp.asarray(True)), pieces)
    assert result.screening is not None
    # All else that it knows is for the tails, which rest on the pseudo-observations too.
    own_noise = {name: getattr(result.screening, name) for name in ("loc", "edges", "levels")}
    screening = dataclasses.replace(fit.screening, **own_noise)
    result = dataclasses.replace(
        result, screening=screening, borrowed=prior_weight / (prior_weight + held.sum())
    )
    return assembly.blank_failures(result, result.status)
