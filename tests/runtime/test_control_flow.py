"""Loops and branches between stages, on the host, on an accelerator and under tracing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from lcjax.runtime import control_flow
from lcjax.runtime.control_flow import (
    at_least_once,
    branch,
    for_each_used,
    in_rounds,
    only_where,
    until_converged,
)


@pytest.fixture(params=[np.ndarray, jax.Array], ids=["host", "accelerator"])
def kind(request, monkeypatch):
    """The type of the arrays that a step must get. The CPU stands in for an accelerator."""
    if request.param is jax.Array:
        monkeypatch.setattr(control_flow, "is_on_host", lambda _: False)
    return request.param


@pytest.mark.parametrize("count", [0, 1, 100, 250])
def test_a_step_changes_only_the_datasets_that_need_it(count, kind):
    seen = []

    def double(state, step):
        seen.append(state)
        return 2 * state + step

    state, needed = jnp.arange(256.0), np.arange(256)[::-1] < count
    expected = np.where(needed, 3 * np.asarray(state), state)
    found = only_where(needed, double, state, state)
    assert_array_equal(found, expected)
    assert not count or isinstance(found, kind)
    on_host = {0: [], 1: [64], 100: [64, 64], 250: [256]}
    on_accelerator = {0: [], 1: [32], 100: [256], 250: [256]}
    assert list(map(len, seen)) == (on_host if kind is np.ndarray else on_accelerator)[count]
    masked = jax.jit(jax.vmap(lambda need, x: only_where(need, double, x, x)))(needed, state)
    assert_array_equal(masked, expected)


class Halving(NamedTuple):
    value: jax.Array
    goes_on: jax.Array


@pytest.mark.parametrize("loop", [until_converged, at_least_once])
def test_each_dataset_takes_its_own_number_of_steps(loop, kind):
    def halve(state, limit):
        return Halving(state.value / 2, state.value / 2 > limit)

    values, limits = jnp.arange(3.0, 35.0), jnp.ones(32)
    first = Halving(values, jnp.ones(32, bool))
    expected = np.asarray(values) / 2 ** np.ceil(np.log2(np.arange(3, 35)))
    found = loop(6, halve, first, limits).value
    assert isinstance(found, kind)
    assert_array_equal(found, expected)
    assert_array_equal(jax.vmap(lambda *row: loop(6, halve, *row))(first, limits).value, expected)


def test_only_the_items_in_use_get_their_step(kind):
    seen = []

    def scaled(item, factor):
        seen.append(item)
        return item * factor + 1

    items, factors = np.arange(32, dtype="f4").reshape(8, 4), np.arange(8, dtype="f4")
    used = np.arange(4) <= np.arange(8)[:, None] % 3
    expected = (items * factors[:, None] + 1)[used]
    found = for_each_used(used, scaled, jnp.asarray(items), jnp.asarray(factors))
    assert all(isinstance(part, kind) for part in (*seen, found))
    assert_array_equal(np.asarray(found)[used], expected)
    assert {x for part in seen for x in part.tolist()} == set(items[used])
    traced = jax.jit(jax.vmap(lambda u, x, f: for_each_used(u, scaled, x, f)))
    assert_array_equal(np.asarray(traced(used, items, factors))[used], expected)


def test_rounds_take_their_own_settings_and_branches():
    def step(x, doubles):
        x = branch(doubles, lambda x: 2 * x, lambda x: x + 1, x)
        return x, -x

    def run(x):
        return in_rounds(step, x, list(np.array([False, True, True, False])))

    assert run(np.float32(1)) == jax.jit(run)(np.float32(1)) == -9
