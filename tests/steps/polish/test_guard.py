import jax
import numpy as np
import pytest

from lcjax.estimators.fit import ROBUST_BLOCKS, ROBUST_PAIRS
from lcjax.steps.pilot import learn_pieces, pairs_to_keep
from lcjax.steps.polish import guard
from lcjax.steps.polish.curve import path_curve
from lcjax.steps.polish.refit import Refit
from lcjax.steps.projection.basin import find_basin
from lcjax.steps.summary import summarise


@pytest.fixture(scope="module")
def blocks_and_basin():
    values, bounds = np.random.default_rng(0).normal(size=(1, 5000)), np.array([[-np.inf, np.inf]])
    summary = summarise(values, None, bounds, discrete=False, size=ROBUST_BLOCKS)
    blocks = jax.tree.map(lambda leaf: jax.numpy.asarray(leaf[0]), summary.blocks)
    basin = jax.jit(lambda b: find_basin(b, learn_pieces(b, pairs_to_keep(b), ROBUST_PAIRS)))(
        blocks
    )
    return blocks, basin


@pytest.mark.parametrize(("shift", "accepted"), [(0.01, True), (0.5, False), (np.nan, False)])
def test_a_polish_that_strays_gives_way_to_the_path(shift, accepted, blocks_and_basin, monkeypatch):
    blocks, basin = blocks_and_basin
    path = path_curve(basin, 5000.0)
    moved = path._replace(knots=path.knots + shift)
    fit = Refit.before_any(blocks, moved)
    fit = fit._replace(data=fit.data._replace(counts=guard.integrate(path.knots, path.heights)))
    monkeypatch.setattr(guard, "screen_and_refit", lambda *_: (fit, 1.0))
    monkeypatch.setattr(guard, "average_shapes", lambda *_: moved)
    curve, _ = jax.jit(lambda: guard.polish(blocks, basin, False))()
    np.testing.assert_allclose(curve.knots, (moved if accepted else path).knots, atol=1e-6)
