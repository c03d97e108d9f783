"""The working model: the concave curve that maximises the rows' penalised likelihood.

A row earns log(mass of its interval / mass of its window); an exact one has a density above the
line. The curve and its prior are those of `polish.solver`. But an interval ties distant knots
together, so no sweep solves a step. This is Fisher scoring, with the scatter of the rows' scores
for the information (Berndt, Hall, Hall and Hausman). Unlike EM, it does not slow down when most of
the data is hidden.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.steps.censoring.masses import LEAST_MASS, MIDDLE, Beyond, Masses, Place
from lcjax.steps.curve import Curve
from lcjax.steps.newton import Step, minimise
from lcjax.steps.polish.knots import Segments
from lcjax.steps.polish.refit import Refit
from lcjax.steps.polish.solver import MAX_BEND_STEP, Prior
from lcjax.steps.short_arrays import solve_positive
from lcjax.steps.sizes import LARGE
from lcjax.steps.summary.clusters import Clusters, Span

# Relative to the information's diagonal: enough to keep its pivots positive in float32.
RIDGE = 1e-5

# Each bend is a hinge that opens outwards, so that one in a tail leaves the body alone. The first
# knot has no bend, and its place holds the slope after the middle knot.
_OUTWARDS = np.where(np.arange(LARGE.knots - 1) <= MIDDLE, -1, 1).astype(np.int8)
_IS_SLOPE = np.arange(LARGE.knots - 1) == 0

Ends = tuple[Place, Place]


class _Point(NamedTuple):
    parameters: Array
    step: Array
    gain: Array  # that the step promises


def fit_working_model(
    rows: Clusters, near: Refit, prior: Prior, ends: Array, steps: Array
) -> Curve:
    """Start from `near`, a fit to the completed data. The outer knots move to the `ends`."""
    data = near.data
    knots = jnp.clip(data.knots, *ends).at[0].set(ends[0]).at[-1].set(ends[1])
    interval, window = _placed(knots, rows)
    exact, counts, roots = rows.interval.low == rows.interval.high, rows.counts, rows.counts**0.5
    prior = _without_first(prior)
    walk = jnp.eye(LARGE.knots - 1) - prior.carry[:, None] * jnp.eye(LARGE.knots - 1, k=-1)
    stiffness = (walk.T * prior.precision) @ walk

    def evaluate(point: _Point) -> tuple[_Point, Array]:
        parameters = point.parameters
        kinks = _kinks(data, parameters)
        masses = Masses.of(_curve(knots, parameters[0], kinks))
        likelihoods, scores = _likelihoods_and_scores(masses, interval, window, exact)
        scores *= jnp.where(_IS_SLOPE, 1, -kinks)[:, None] * roots
        pull = scores @ roots
        information = scores @ scores.T
        # The size of a bend's pull stands for exp's own curvature, and keeps a lone step short.
        diagonal = RIDGE * (jnp.diag(information) + 1) + jnp.where(_IS_SLOPE, 0, jnp.abs(pull))
        information += jnp.diag(diagonal) + stiffness - jnp.outer(pull, pull) / counts.sum()
        pull -= (prior.precision * prior.surprise(parameters)) @ walk
        step = solve_positive(information, pull)
        gain = step @ pull / 2
        step /= jnp.maximum(jnp.abs(step[1:]).max() / MAX_BEND_STEP, 1)
        loss = prior.penalty(parameters).sum() - (counts * likelihoods).sum()
        return _Point(parameters, step, gain), jnp.where(jnp.isfinite(gain), loss, jnp.inf)

    def step_from(point: _Point, length: Array) -> Step:
        return Step(point._replace(parameters=point.parameters + length * point.step), point.gain)

    start = _start(data, knots, near.bends, near.curve)
    first = _Point(start, start, start[0])
    best = minimise(evaluate, step_from, first, counts.sum(), steps).point.parameters
    return _curve(knots, best[0], _kinks(data, best))


def _without_first(prior: Prior) -> Prior:
    """The first bend only sets the level from which the walk starts, so it sums out."""
    offset = prior.offset.at[1].add(prior.offset[0])
    precision = prior.precision.at[1].set(1 / (1 / prior.precision[:2]).sum()).at[0].set(0)
    return Prior(offset, prior.carry.at[1].set(0), precision)


def _kinks(data: Segments, parameters: Array) -> Array:
    return jnp.where(_IS_SLOPE, 0, data.spans * jnp.exp(parameters))


def _start(data: Segments, knots: Array, bends: Array, near: Curve) -> Array:
    kinks = data.spans * jnp.exp(bends)
    bent = _curve(knots, jnp.zeros_like(bends[0]), kinks).slopes
    # The slope that leaves the tilt of `near` unchanged, where the data is.
    slopes = near.slopes
    slope = (data.counts * (slopes - bent)).sum() / data.counts.sum()
    # A segment that was stretched must fall fast enough to hold no more than it did.
    outer, inner, outwards = np.array([0, -1]), np.array([1, -1]), np.array([-1, 1])
    density = jnp.exp(near.along(knots[np.array([1, -2])])[0])
    lacking = outwards * (slope + bent[outer]) + density / jnp.maximum(data.counts[outer], 0.5)
    stretched = outwards * (knots - data.knots)[outer] > data.widths[outer]
    raised = jnp.log((kinks[inner] + lacking) / data.spans[inner])
    raised = jnp.where(stretched & (lacking > 0) & jnp.isfinite(raised), raised, bends[inner])
    return bends.at[inner].set(raised).at[0].set(slope)


def _placed(knots: Array, rows: Clusters) -> tuple[Ends, Ends | None]:
    def ends(span: Span) -> Ends:
        return Place.of(knots, span.low), Place.of(knots, span.high)

    return ends(rows.interval), None if rows.window is None else ends(rows.window)


def _curve(knots: Array, slope: Array, kinks: Array) -> Curve:
    index = np.arange(LARGE.knots - 1)
    passed = np.where(_OUTWARDS < 0, index[:, None] < index, index[:, None] >= index)
    slopes = slope - (passed * _OUTWARDS * kinks).sum(axis=1)
    hinges = jnp.maximum(_OUTWARDS * (knots[:, None] - knots[:-1]), 0)
    return Curve(knots, slope * (knots - knots[MIDDLE]) - (hinges * kinks).sum(axis=1), slopes)


def _likelihoods_and_scores(
    masses: Masses, interval: Ends, window: Ends | None, exact: Array
) -> tuple[Array, Array]:
    """The log likelihood of a row of each cluster, and its gradient in the slope and the hinges."""
    low, high = map(masses.beyond, interval)
    mass, within = _mass_and_means(masses, low, high)
    earned = jnp.where(exact, low.height, jnp.log(mass))
    if window is None:
        mean = masses.curve.knots[MIDDLE] + masses.offset
        return earned, within - jnp.where(_IS_SLOPE, mean, masses.knots.excess[:-1])[:, None]
    seen, overall = _mass_and_means(masses, *map(masses.beyond, window))
    # A row whose window the curve cannot reach says nothing about it.
    reached = seen > LEAST_MASS
    earned = jnp.where(reached, earned - jnp.log(seen), jnp.log(LEAST_MASS))
    return earned, jnp.where(reached, within - overall, 0)


def _mass_and_means(masses: Masses, low: Beyond, high: Beyond) -> tuple[Array, Array]:
    """The mass of each interval; and there, the mean of x and of every hinge."""
    mass, mean = masses.between(low, high)
    knots, excess, side = (
        x[:, None] for x in (masses.knots.x[:-1], masses.knots.excess[:-1], _OUTWARDS)
    )
    outer = Beyond(*(jnp.where(side < 0, *pair) for pair in zip(low, high, strict=True)))
    reach, least = (jnp.maximum(side * (x - knots), 0) for x in (outer.x, mean))
    partly = (excess - outer.excess - reach * outer.mass) * (1 / mass)
    hinges = jnp.where((low.x < knots) & (knots < high.x), jnp.clip(partly, least, reach), least)
    return mass, jnp.where(_IS_SLOPE[:, None], mean, hinges)
