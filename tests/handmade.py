"""Results built by hand from distributions with known formulas, so that no test needs a fit."""

import dataclasses

import jax
import numpy as np

from lcjax import (
    DiscreteLogConcave,
    FitResult,
    LogConcave,
    LogConcaveMixture,
    PiecewiseLinear,
    Transformed,
    WithAtoms,
)
from lcjax.distributions.transform import LOG, Transform
from lcjax.results.noise_record import Screening

# The chance that the discrete Laplace law takes one more step from its centre is exp(-1).
DISCRETE_PEAK = np.tanh(0.5)
MIXTURE_WEIGHTS = (0.7, 0.3, 0.0)
MIXTURE_SHIFTS = (0.0, 12.0, 5.0)


def laplace(centers, discrete=False):
    """Laplace laws of rate 1, with NumPy leaves."""
    centers = np.asarray(centers, float)
    ones, offsets = np.ones_like(centers), np.array([-1.0, 0.0, 1.0])
    offsets = np.broadcast_to(offsets, (*centers.shape, 3))
    if discrete:
        return DiscreteLogConcave(
            centers, offsets, np.log(DISCRETE_PEAK) - abs(offsets), ones, ones
        )
    return LogConcave(centers, ones, offsets, np.log(0.5) - abs(offsets), ones, ones)


def handmade(centers, *, discrete=False, mixture=False):
    """A result that keeps values within 8 of each centre. A NaN centre is a failed dataset."""
    centers = np.asarray(centers, float)
    failed = np.isnan(centers)

    def each(*values):
        return np.broadcast_to(np.array(values, float), (*centers.shape, len(values)))

    dist = laplace(centers, discrete)
    if mixture:
        components = laplace(centers[..., None] + MIXTURE_SHIFTS, discrete)
        dist = LogConcaveMixture(each(*MIXTURE_WEIGHTS), components)
    pilot = PiecewiseLinear(
        centers, np.ones_like(centers), each(-4, 0, 4), each(0.5, 0.5), each(1, -1), discrete
    )
    result = FitResult(
        dist=dist,
        status=failed.astype(np.int32),
        n=np.where(failed, 0, 100).astype(np.int32),
        outlier_share=np.full(centers.shape, 0.02),
        pilot=pilot,
        misfit=np.abs(centers) % 10 / 100,
        kept_range=centers[..., None] + each(-8, 20 if mixture else 8),
    )

    def blank(leaf):
        mask = failed.reshape(failed.shape + (1,) * (leaf.ndim - failed.ndim))
        return jax.device_put(np.where(mask, np.nan, leaf) if leaf.dtype.kind == "f" else leaf)

    return jax.tree.map(blank, result)


def with_spike(result, level):
    """The same result, knowing that this share of the values 1 above each centre is noise."""
    centers = np.asarray(result.pilot.loc)

    def each(*values):
        return jax.device_put(0 * centers[..., None] + values)

    edges = each(0.5, 1.5) if result.dist.discrete else each(1, 1)
    count, step = each(100)[..., 0], each(result.dist.discrete)[..., 0]
    pairs, total = (each(1, 1), each(-np.inf, np.inf)), each(np.inf)[..., 0]
    screening = Screening(result.pilot.loc, edges, each(0, level, 0), count, step, *pairs, total)
    return dataclasses.replace(result, screening=screening)


def rainfall(medians):
    """0 with the chance 0.4, and otherwise a median times the exponential of half a Laplace value.

    That body is `scipy.stats.loglaplace(2, scale=median)`.
    """
    medians = np.asarray(medians, float)
    one = np.ones((*medians.shape, 1))
    base = dataclasses.replace(laplace(0 * one), scale=one / 2)
    parts = Transformed(base, Transform(LOG * one, 0 * one, medians[..., None], one))
    dist = WithAtoms(0 * one, 0.4 * one, 0.6 * one[..., 0], LogConcaveMixture(one, parts))
    result = dataclasses.replace(
        handmade(medians), dist=dist, kept_range=medians[..., None] * np.array([0, 50])
    )
    return jax.device_put(jax.tree.map(np.asarray, result))
