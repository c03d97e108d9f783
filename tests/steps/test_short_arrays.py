import jax
import numpy as np

from lcjax.steps.short_arrays import first_max


def test_first_max_is_argmax_up_to_rounding():
    rows = np.random.default_rng(0).normal(size=(64, 100)).astype(np.float32)
    rows[0], rows[1], rows[2, 5] = -np.inf, -abs(rows[1]), np.inf
    rows[3, [20, 70]] = 9, np.nextafter(np.float32(9), np.float32(10))
    rows[4, 50] = np.nan
    expected = rows.argmax(axis=1)
    expected[3:5] = 20, 0
    np.testing.assert_array_equal(jax.jit(jax.vmap(first_max))(rows), expected)
