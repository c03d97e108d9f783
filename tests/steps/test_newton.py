"""The Newton loop, on the log rate of a Poisson count: its optimum is the log of that count."""

import jax.numpy as jnp
import numpy as np

from lcjax.steps.newton import Step, enough, minimise


def log_rate(counts, starts, steps, most_steps=0):
    def step_from(x, length):
        pull = counts - jnp.exp(x)
        return Step(x + length * pull / jnp.exp(x), pull**2 / jnp.exp(x) / 2, log_det=x)

    counts, starts = jnp.asarray(counts, float), jnp.asarray(starts, float)
    return minimise(
        lambda x: (x, jnp.exp(x) - counts * x), step_from, starts, counts, steps, most_steps
    )


def test_a_step_that_overshoots_is_halved():
    found = log_rate(500.0, 0.0, 30)  # the first full step overflows
    np.testing.assert_allclose(found.point, np.log(500), atol=1e-3)


def test_each_problem_of_a_batch_gets_its_own_answer():
    counts, starts, steps = [20.0, 500.0, 3.0], [2.9, 12.0, -1.0], [9, 2, 4]
    together = log_rate(counts, starts, jnp.array(steps))
    alone = [log_rate(*one).point for one in zip(counts, starts, steps, strict=True)]
    np.testing.assert_allclose(together.point, alone, rtol=1e-6)


def test_only_a_search_that_has_not_converged_goes_past_its_usual_steps():
    counts, starts = np.array([500.0, 500.0]), [6.15, 15.0]
    short, long = (log_rate(counts, starts, 1, most) for most in (0, 50))
    assert (short.promise <= enough(counts)).tolist() == [True, False]
    assert (long.promise <= enough(counts)).all() and long.point[0] == short.point[0]
    np.testing.assert_allclose(long.point, np.log(500), atol=0.02)


def test_the_hessian_is_known_even_if_no_step_is_taken():
    found = log_rate(500.0, 1.0, 1)  # its one step overflows
    assert found.point == found.log_det == 1
