from decimal import Decimal, localcontext

import jax
import numpy as np
import pytest

from lcjax.distributions.pieces import crossings, segment

excess = jax.jit(crossings.line_over_exponential, static_argnames="discrete")

SIZES = [1e-12, 1e-6, 1e-3, 0.1, 0.9, 1.99, 2.0, 2.01, 3.0, 10.0, 50.0, 200.0, 1e4, 1e6]


def exact(rise):
    """log_mean_exp and its two derivatives, by the naive formulas in 80 digits."""
    if rise == 0:
        return 0.0, 0.5, 1 / 12
    with localcontext(prec=80):
        d = Decimal(float(rise))
        e = d.exp()
        forms = ((e - 1) / d).ln(), e / (e - 1) - 1 / d, 1 / d**2 - e / (e - 1) ** 2
        return tuple(map(float, forms))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_closed_forms_and_their_gradients_are_accurate_at_every_rise(dtype):
    rises = np.array([0, *SIZES, *(-size for size in SIZES)], dtype)
    log, mean, variance = np.array([exact(rise) for rise in rises]).T
    eps = np.finfo(dtype).eps
    with jax.enable_x64(dtype == np.float64):
        for function, truth, ulps in [
            (segment.log_mean_exp, log, 4),
            (segment.tilted_mean, mean, 4),
            (segment.tilted_variance, variance, 16),
            (jax.grad(segment.log_mean_exp), mean, 16),
            (jax.grad(segment.tilted_mean), variance, 32),
        ]:
            found = jax.jit(jax.vmap(function))(rises)
            assert found.dtype == dtype
            np.testing.assert_allclose(found, truth, rtol=ulps * eps)


def random_pieces(count):
    """Lines and exponentials that cross twice, once or never, nearly touch, or are very steep."""
    rng = np.random.default_rng(0)
    logs = rng.normal(size=(2, count)) * 10 ** rng.uniform(-3, 1.5, count)
    logs -= logs.max(axis=0) - rng.normal(size=count)
    touch = rng.uniform(size=count)
    at_touch = np.exp(logs[0] + (logs[1] - logs[0]) * touch)
    tangent = at_touch * (1 + (logs[1] - logs[0]) * np.stack([-touch, 1 - touch]))
    near = tangent * (1 + rng.normal(size=count) * 10 ** rng.uniform(-6, 0, count))
    loose = rng.exponential(size=(2, count)) * (rng.uniform(size=(2, count)) > 0.2)
    return np.maximum(np.where(np.arange(count) % 2, near, loose), 0), logs


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 3e-6), (np.float64, 1e-8)])
@pytest.mark.parametrize("width", [None, 0, 1, 2, 3, 17, 1000])
def test_the_area_of_a_line_over_an_exponential_matches_brute_force(dtype, tolerance, width):
    lines, logs = (part.astype(dtype) for part in random_pieces(300))
    u = (np.arange(50_000) + 0.5) / 50_000 if width is None else np.linspace(0, 1, width)
    if width == 1:  # the first point is also the last
        lines[1], logs[1] = lines[0], logs[0]
    ends = np.stack([1 - u, u], axis=1)
    line, curve = ends @ lines, np.exp(ends @ logs)
    step = 2.5 / len(u) if width is None else 1
    with jax.enable_x64(dtype == np.float64):
        found = excess(
            *lines, *logs, dtype(2.5 if width is None else width), discrete=width is not None
        )
    error = np.abs(np.asarray(found) - np.maximum(line - curve, 0).sum(axis=0) * step)
    quadrature_error = 2e-7 if width is None else 0
    assert np.all(error <= (tolerance + quadrature_error) * (line + curve).sum(axis=0) * step)
