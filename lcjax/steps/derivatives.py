"""What JAX needs in order to differentiate the steps as they are written.

Their discrete choices are held: the order of the values, the path, which values are noise, and
which Newton steps were taken. JAX differentiates all that follows from those.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from lcjax.distributions.compiled import own_rules

Function = TypeVar("Function", bound=Callable[..., Any])


def change(x: Array) -> Array:
    """Zero, with the derivative of `x`."""
    return x - lax.stop_gradient(x)


def constant_unless(condition: Array, tree: Any) -> Any:
    """The same values, with a derivative only where `condition` holds."""
    return jax.tree.map(lambda x: jnp.where(condition, x, lax.stop_gradient(x)), tree)


def constant_if_failed(function: Function, succeeded: Callable[[Any], Array]) -> Function:
    """A `function` of tables, with no derivative in the rows whose result has not `succeeded`."""
    wrapped = jax.custom_jvp(function)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    @own_rules()  # JAX may call this long after `function` has returned
    def _(inputs: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[Any, Any]:
        (leaves, structure), moves = jax.tree.flatten(inputs), jax.tree.leaves(changes)
        moving = [i for i, change in enumerate(moves) if not isinstance(change, SymbolicZero)]

        def of_moving(*given: Array) -> Any:
            moved = dict(zip(moving, given, strict=True))
            return function(*structure.unflatten(moved.get(i, x) for i, x in enumerate(leaves)))

        result, linear = jax.linearize(of_moving, *(leaves[i] for i in moving))
        mask = succeeded(result)[:, None]
        return result, linear(*(jnp.where(mask, moves[i], 0) for i in moving))

    return cast(Function, wrapped)


def linear_map(
    forward: Callable[[Any], Any], backward: Callable[[Any], Any], x: Any, y: Any
) -> Any:
    """`forward(x)`, shaped like `y`, for a linear map whose transpose is `backward`.

    JAX lets only a linear solve name its transpose, so the map poses as one, on the pair (x, y).
    That would make second derivatives wrong, and `run_traced` refuses them.
    """
    no_x, no_y = jax.tree.map(jnp.zeros_like, (x, y))
    flat, unravel = ravel_pytree((x, no_y))
    solved = lax.custom_linear_solve(
        lambda flat: flat,
        flat,
        solve=lambda _, flat: ravel_pytree((no_x, forward(unravel(flat)[0])))[0],
        transpose_solve=lambda _, flat: ravel_pytree((backward(unravel(flat)[1]), no_y))[0],
    )
    return unravel(solved)[1]


def reversible_while(most: int, goes_on: Any, step: Any, state: Any) -> Any:
    """`lax.while_loop` for `most` turns at most, with a reverse mode and no forward one.

    It keeps only the state before each turn, and costs nothing for the turns that it does not take.
    """
    step, given = jax.closure_convert(step, state)
    goes_on, limits = jax.closure_convert(goes_on, state)

    def forward(state: Any, given: Any, limits: Any) -> tuple[Any, Any]:
        def turn(carry: Any) -> Any:
            count, state, history = carry
            history = jax.tree.map(lambda past, now: past.at[count].set(now), history, state)
            return count + 1, step(state, *given), history

        history = jax.tree.map(lambda x: jnp.zeros_like(x, shape=(most, *x.shape)), state)
        first = 0, state, history
        count, state, history = lax.while_loop(lambda c: goes_on(c[1], *limits), turn, first)
        return state, (count, history, given)

    def backward(record: Any, slope: Any) -> tuple[Any, ...]:
        count, history, given = record

        def turn(done: Array, slopes: Any) -> Any:
            state = jax.tree.map(lambda past: past[count - 1 - done], history)
            in_state, *in_given = jax.vjp(step, state, *given)[1](slopes[0])
            return in_state, jax.tree.map(jnp.add, slopes[1], in_given)

        return *lax.fori_loop(0, count, turn, (slope, jax.tree.map(jnp.zeros_like, given))), None

    loop = jax.custom_vjp(lambda *inputs: forward(*inputs)[0])
    loop.defvjp(forward, backward)
    return loop(state, list(given), limits)
