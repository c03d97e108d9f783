import numpy as np
import pytest

from lcjax.steps.projection import check_eps, default_eps
from lcjax.steps.projection.lattice import LEAST_EPS, Lattice


@pytest.mark.parametrize("eps", [0.25, 0.1, 0.03, 0.005])
def test_slopes_are_as_fine_and_as_steep_as_the_argument_needs(eps):
    lattice = Lattice(eps)
    slopes, peak = lattice.slopes, lattice.heights[-1]
    assert slopes[0] == 0 and slopes[-1] > 0.9 * peak / eps
    assert np.all(np.diff(slopes) <= 4 * eps * (peak + slopes[:-1] ** 2 / peak))
    assert lattice.intervals * lattice.level_step < 10 * eps


def test_states_grow_as_the_cube_of_one_over_eps_and_a_logarithm():
    eps = np.geomspace(0.1, LEAST_EPS, 30)
    ratios = [Lattice(value).states for value in eps] * eps**3 / np.log(10 / eps)
    assert ratios.max() < 1.25 * ratios.min()
    assert Lattice(0.01).states < 80 * Lattice(0.04).states


def test_refusal_names_the_least_eps_and_the_reason():
    assert check_eps(0.005) == LEAST_EPS
    for eps in (0.0049, 1e-300):
        with pytest.raises(ValueError, match=r"grow as eps\^-3.* smallest eps .* is 0.005$"):
            check_eps(eps)


@pytest.mark.parametrize("eps", [0, -0.1, 1, np.nan, np.inf])
def test_rejects_an_eps_out_of_range(eps):
    with pytest.raises(ValueError, match="between 0 and 1"):
        check_eps(eps)


@pytest.mark.parametrize("eps", ["0.1", None, True, [0.1]])
def test_rejects_an_eps_that_is_no_number(eps):
    with pytest.raises(TypeError, match="eps must be a"):
        check_eps(eps)


def test_default_follows_the_rate_with_few_affordable_values():
    sizes = np.geomspace(50, 100_000, 50)
    np.testing.assert_allclose([default_eps(n) for n in sizes], sizes**-0.4, rtol=0.25)
    values = {check_eps(default_eps(n)) for n in [0, 1, *np.geomspace(2, 1e12, 200)]}
    assert len(values) <= 10 and min(values) == 0.01
