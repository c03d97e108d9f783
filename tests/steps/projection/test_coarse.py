import jax
import numpy as np
import pytest
from scipy import stats

from lcjax.steps.projection.coarse import coarse_path

INTERVALS = 24
EDGES = np.linspace(0, 1, 2 * INTERVALS + 1)
fit_one = jax.jit(coarse_path)


def masses_of(dist):
    return np.diff(dist.cdf(EDGES))


def path_masses(path):
    """Half-interval masses of a path, by the midpoint rule."""
    u = (np.arange(200) + 0.5) / 200
    inside = np.isfinite(path[:-1] + path[1:])
    safe = np.nan_to_num(path, neginf=0)
    density = np.exp(safe[:-1, None] * (1 - u) + safe[1:, None] * u) * inside[:, None]
    return density.reshape(2 * INTERVALS, -1).mean(axis=1) / 2


@pytest.mark.parametrize(
    "dist",
    [
        stats.norm(0.5, 0.1),
        stats.uniform(0.25, 0.5),
        stats.expon(0.125, 0.1),
        stats.laplace(0.5, 0.08),
    ],
)
def test_follows_a_log_concave_shape(dist):
    path = np.asarray(fit_one(masses_of(dist)))
    assert path.dtype == np.float32
    assert np.all(np.diff(path[np.isfinite(path)], 2) < 1e-5)
    assert np.abs(path_masses(path) - masses_of(dist)).sum() < 0.12


def test_leaves_out_an_island():
    bulk = 0.7 * masses_of(stats.uniform(0.125, 0.25))
    path = fit_one(bulk + 0.3 * masses_of(stats.uniform(0.85, 0.05)))
    np.testing.assert_array_equal(
        np.flatnonzero(np.isfinite(path))[[0, -1]], [INTERVALS // 8, 3 * INTERVALS // 8]
    )


def test_is_never_empty():
    faint = np.zeros(2 * INTERVALS)
    faint[11] = 1e-9
    np.testing.assert_array_equal(np.flatnonzero(np.isfinite(fit_one(faint))), [5, 6])
    assert np.isfinite(fit_one(faint * np.nan)).sum() == 2


def test_a_batch_equals_its_members():
    batch = np.random.default_rng(0).dirichlet(np.ones(2 * INTERVALS), 4)
    np.testing.assert_array_equal(jax.vmap(fit_one)(batch), [fit_one(row) for row in batch])


def test_runs_inside_shard_map():
    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], ("batch",)), jax.P("batch")
    sharded = jax.shard_map(jax.vmap(coarse_path), mesh=mesh, in_specs=spec, out_specs=spec)
    masses = masses_of(stats.norm(0.5, 0.1))
    np.testing.assert_array_equal(jax.jit(sharded)(masses[None])[0], fit_one(masses))
