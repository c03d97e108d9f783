"""Arrays of any shape share a few programs, and get the answers of an unpadded call."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lcjax.compiling import programs
from tests.handmade import handmade, rainfall


@pytest.fixture
def compiles():
    """Every compile in the process, JAX's own included, and every program loaded in its place."""
    events, before = [], set(programs._HELD)

    def listen(event, *_, **__):
        events.append(event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield lambda: max(sum(events), len(set(programs._HELD) - before))
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.slow
def test_two_thousand_lengths_take_a_few_programs(request):
    result, values, key = handmade(0.0), np.linspace(-9, 9, 2000), jax.random.key(0)
    compiles = request.getfixturevalue("compiles")
    for length in range(1, 2001):
        x = values[:length]
        assert np.asarray(result.outlier_probability(x)).tolist() == (abs(x) > 8).tolist()
        if length % 7 == 0:
            assert_allclose(result.dist.cdf(jax.device_put(x)), stats.laplace.cdf(x), atol=1e-6)
            assert result.dist.sample(key, length).shape == (length,)
    assert compiles() <= 20


def test_batches_of_all_sizes_take_a_few_programs(request):
    centers = np.arange(300.0)
    result, compiles = handmade(centers), request.getfixturevalue("compiles")
    for size in range(1, 300, 2):
        some = result[centers < size]
        assert_allclose(some.dist.mean, centers[:size], atol=1e-4)
        assert some[-1].dist.icdf(0.5) == pytest.approx(size - 1, abs=1e-4)
    assert compiles() <= 6


@pytest.mark.parametrize(
    ("batch", "shape"),
    [
        ((), (2, 3)),
        ((1,), ()),
        ((5,), (5,)),
        ((3, 1), (4,)),
        ((2, 1, 3), (7, 1, 4, 1)),
        ((40,), (33, 1)),
        ((2,), (0, 1)),
    ],
)
def test_values_broadcast_against_any_batch(batch, shape):
    rng = np.random.default_rng(0)
    centers, x = rng.normal(size=batch), rng.normal(size=shape)
    found, expected = handmade(centers).dist.cdf(x), stats.laplace.cdf(x, centers)
    assert isinstance(found, jax.Array) and found.shape == expected.shape
    assert_allclose(found, expected, atol=1e-6)


def test_padding_changes_no_draw():
    dist, key = rainfall([1.0, 20.0, 300.0]).dist, jax.random.key(1)
    assert_allclose(dist.sample(key, 5), jax.jit(lambda d: d.sample(key, 5))(dist), rtol=1e-5)


def test_an_answer_stays_on_the_device_of_its_fit():
    result = jax.device_put(handmade([1.0, 2.0]), jax.devices()[0])
    assert result.dist.mean.committed and result[0].n.committed
    assert not handmade([1.0, 2.0]).dist.mean.committed
