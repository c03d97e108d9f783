"""Newton's method with step halving. Every fit that maximises a likelihood runs this loop."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from lcjax.distributions.arrays import once
from lcjax.steps.control import select

Point = TypeVar("Point")

# The search stops after a step that promised less than this, in log likelihood. What is left is a
# small fraction of a standard error.
TOLERANCE = 0.005
# It has converged if that step promised under ENOUGH + ENOUGH_EACH * n. A fit's sampling error is
# worth about ENOUGH, and a step leaves a small part of what it promised.
ENOUGH = 4.0
# About 0.025 in total variation before that step.
ENOUGH_EACH = 2e-3
# Rounding in the loss, in units in the last place of the count of values, must not veto a step.
SLACK_ULPS = 16


class Step(NamedTuple):
    point: Any  # after it
    gain: Array  # how far a full step should lower the loss
    log_det: Array | float = 0.0  # of the Hessian, for a caller that wants the evidence


class Minimum(NamedTuple):
    point: Any
    loss: Array
    promise: Array  # the gain that the last step promised
    log_det: Array  # and its Hessian's


class _State(NamedTuple):
    turn: Array
    point: Any
    loss: Array
    length: Array  # of the next step; 1 for a full one
    gain: Array  # of the last step, taken or not
    log_det: Array


def enough(count: Array) -> Array:
    """A search on so many values has converged if its last step promised no more than this."""
    return ENOUGH + ENOUGH_EACH * count


def minimise(
    evaluate: Callable[[Point], tuple[Point, Array]],
    step_from: Callable[[Point, Array], Step],
    start: Point,
    count: Array,
    steps: Array | int,
    most_steps: Array | int = 0,
    loop: Callable[..., Any] = lax.while_loop,
) -> Minimum:
    """Minimise the negative log likelihood, perhaps penalised, of `count` values.

    If `count` is an array, all others have its axes as their last. Each of those problems gets the
    answer that it would get alone.

    Args:
        evaluate: Gives a point with what a step from it needs filled in, and its loss.
        step_from: Takes such a point and a length, and gives that share of a Newton step.
        steps: The search ends here if it has converged, since a batch waits for its slowest.
        most_steps: Otherwise it goes on up to here.
        loop: With one that has a reverse mode, so has the search: that of the steps it took.
    """
    error, is_reversible = jnp.finfo(count.dtype).eps * count, loop is not lax.while_loop

    def goes_on(state: _State) -> Array:
        usual = (state.turn < steps) & (state.gain > TOLERANCE + error)
        return usual | ((state.turn < most_steps) & (state.gain > enough(count)))

    def step(state: _State) -> Step:
        point, gain, log_det = step_from(state.point, state.length)
        return Step(point, gain, log_det + zero)

    def advance(state: _State) -> _State:
        # Turn -1 only evaluates the start. Outside the loop, that would be compiled a second time.
        is_first, moves = state.turn < 0, goes_on(state)
        trial, *figures = lax.cond(is_first, lambda s: Step(s.point, s.gain, zero), step, state)
        evaluated, loss = evaluate(lax.stop_gradient(trial) if is_reversible else trial)
        loss = jnp.where(jnp.isfinite(loss), loss, jnp.inf)
        better = is_first | (moves & (loss < jnp.inf) & (loss <= state.loss + SLACK_ULPS * error))
        better = once(better.astype(loss.dtype)) > 0
        if is_reversible:  # a step that was refused may have overflowed
            evaluated, loss = evaluate(select(better, trial, state.point))
        point, loss = select(better, (evaluated, loss), (state.point, state.loss))
        length = jnp.where(better, jnp.minimum(2 * state.length, 1), state.length / 2)
        gain, log_det = select(moves, figures, [state.gain, state.log_det])
        return _State(state.turn + 1, point, loss, length, gain, log_det)

    zero = jnp.zeros_like(count)
    first = _State(
        -jnp.ones((), count.dtype), start, zero + jnp.inf, zero + 1, zero + jnp.inf, zero
    )
    last = loop(lambda state: goes_on(state).any(), advance, first)
    return Minimum(last.point, last.loss, last.gain, last.log_det)
