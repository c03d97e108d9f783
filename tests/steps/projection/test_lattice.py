import numpy as np
import pytest

from lcjax.steps.projection import check_eps, default_eps
from lcjax.steps.projection.lattice import MAX_STATES, Lattice, smallest_eps


@pytest.mark.parametrize("eps", [0.9, 0.25, 0.1, 0.03])
def test_slopes_are_the_two_scale_set(eps):
    lattice = Lattice.within(eps)
    slopes, mantissa = lattice.slopes, int(np.ceil(1 / lattice.eps))
    paper = {b * 2**c for b in range(-mantissa, mantissa + 1) for c in range(30)}
    assert list(slopes) == sorted(d for d in paper if abs(d) <= slopes[-1])
    assert np.log(4 / lattice.eps) <= slopes[-1] * lattice.level_step
    assert slopes[-1] < lattice.levels


def test_refusal_names_the_smallest_eps_that_fits():
    least = smallest_eps()
    assert Lattice(least).states <= MAX_STATES < Lattice(least - 0.001).states
    assert all(Lattice(eps).states <= MAX_STATES for eps in np.linspace(least, 2 * least, 200))
    assert check_eps(least) == least
    for eps in (least - 1e-4, 1e-300):
        with pytest.raises(ValueError, match=f"smallest eps that fits is {least}$"):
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
    sizes = np.geomspace(50, 15_000, 50)
    np.testing.assert_allclose([default_eps(n) for n in sizes], sizes**-0.4, rtol=0.25)
    values = {check_eps(default_eps(n)) for n in [0, 1, *np.geomspace(2, 1e12, 200)]}
    assert len(values) <= 7 and Lattice(min(values)).states < MAX_STATES / 30
