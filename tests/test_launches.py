"""The count behind the estimates for a GPU, on programs whose loops are known."""

import jax
import jax.numpy as jnp
from jax import lax

from benchmarks.launches import count


def counted(function, turns):
    return count(jax.jit(function).lower(jnp.ones(5000)).compile().as_text(), turns)


def test_a_loop_of_known_length_launches_at_each_turn_and_never_waits():
    def repeated(times):
        return lambda x: lax.fori_loop(0, times, lambda _, x: jnp.sort(jnp.sin(x)), x)

    short, long = counted(repeated(10), 2), counted(repeated(110), 2)
    assert long.launches - short.launches >= 200 and short.waits == long.waits == 0
    assert counted(repeated(10), 4) == short


def test_a_loop_whose_length_is_data_waits_before_each_turn_and_after_the_last():
    def halved(x):
        return lax.while_loop(lambda x: x.max() > 0.1, lambda x: jnp.sort(x / 2), x)

    few, more = counted(halved, 2), counted(halved, 4)
    assert (few.waits, more.waits) == (3, 5) and more.launches >= few.launches + 4
