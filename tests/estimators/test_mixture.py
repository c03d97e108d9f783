from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats
from sklearn.mixture import GaussianMixture

import lcjax
from examples import old_faithful
from lcjax.cli import main
from lcjax.estimators.auto import auto_summariser
from tests.truth import assert_log_concave_and_normalised, distance, draw

pytestmark = pytest.mark.slow

PAIRS = {
    "normal": (stats.norm(), stats.norm(9, 1.5)),
    "skewed": (stats.gamma(2), stats.gumbel_l(22, 2)),
    "far apart": (stats.logistic(), stats.uniform(400, 2)),
}


def mixed(laws, counts, datasets=32):
    parts = enumerate(zip(laws, counts, strict=True))
    return np.hstack([draw(law, (datasets, count), seed) for seed, (law, count) in parts])


def used(result):
    return np.sum(np.asarray(result.dist.weights) > 0, axis=-1)


@pytest.mark.parametrize("junk", [stats.norm(-500, 0.1), stats.uniform(-900, 1800)])
@pytest.mark.parametrize("name", PAIRS)
def test_junk_claims_no_component(name, junk):
    result = lcjax.fit_mixture(mixed((*PAIRS[name], junk), (1649, 291, 60)), components=2)
    assert distance(result.dist, *PAIRS[name], shares=(0.85, 0.15)).mean() < 0.04
    np.testing.assert_allclose(np.mean(result.dist.weights, axis=0), [0.85, 0.15], atol=0.01)
    assert np.mean(result.outlier_share) == pytest.approx(0.03, abs=0.015)
    assert_log_concave_and_normalised(result.dist.components[:, 1])


def test_overlapping_skewed_components_beat_a_gaussian_mixture():
    laws = stats.gamma(2), stats.gumbel_r(7)
    samples = mixed(laws, (1200, 800), 4)
    ours = distance(lcjax.fit_mixture(samples, components=2).dist, *laws, shares=(0.6, 0.4))
    grid = np.linspace(-5, 20, 2501)
    peer = np.exp(
        GaussianMixture(2, random_state=0).fit(samples[0][:, None]).score_samples(grid[:, None])
    )
    peer_error = np.abs(peer - 0.6 * laws[0].pdf(grid) - 0.4 * laws[1].pdf(grid)).sum() * 0.01 / 2
    assert ours.max() < min(0.05, peer_error)


def test_auto_counts_the_modes():
    singles = [stats.norm(), stats.expon(), stats.laplace(), stats.uniform()]
    clean = np.vstack([draw(law, (16, 1000)) for law in singles])
    assert np.mean(used(lcjax.fit_mixture(clean, components="auto")) == 1) >= 0.95
    edged = stats.expon(), stats.expon(10)
    pairs = np.vstack([mixed(laws, (600, 400), 16) for laws in (*PAIRS.values(), edged)])
    assert np.mean(used(lcjax.fit_mixture(pairs, components="auto")) == 2) >= 0.95
    three = mixed([stats.norm(10 * i) for i in range(3)], (300, 400, 300), 8)
    assert (used(lcjax.fit_mixture(three, components="auto")) == 3).all()


def test_one_component_is_the_plain_fit():
    samples = draw(stats.gamma(3), (2, 300))
    dist = lcjax.fit_mixture(samples, components=1).dist
    np.testing.assert_allclose(dist.cdf(2.0), lcjax.fit(samples).dist.cdf(2.0), rtol=1e-6)


def test_awkward_datasets_in_a_batch():
    batch = [[], [1.0, 1.0], [1.0, 2.0], [0.0] * 9 + [1.0] * 9, [1, 2.2, 2.5, 3.1, 1e300]]
    with pytest.warns(lcjax.FitWarning, match="2 of 5"):
        result = lcjax.fit_mixture(batch, components=2)
    np.testing.assert_allclose(result.dist[2:].icdf(0.5), [1.5, 0.5, 2.3], atol=0.5)
    assert np.isnan(result.dist.weights[:2]).all()
    with pytest.raises(ValueError, match="1 to 4"):
        lcjax.fit_mixture(batch, components=5)


def test_a_traced_fit_agrees():
    samples = mixed(PAIRS["normal"], (200, 100), 3).astype(np.float32)
    traced = jax.jit(lambda x: lcjax.fit_mixture(x, components=2))(samples)
    expected = lcjax.fit_mixture(samples, components=2)
    np.testing.assert_allclose(traced.dist.cdf(samples.T), expected.dist.cdf(samples.T), atol=5e-3)


def test_counts_through_the_command(tmp_path, capsys, x64):
    laws = stats.poisson(3), stats.poisson(30)
    table, saved = tmp_path / "counts.csv", tmp_path / "fits.npz"
    np.savetxt(table, mixed(laws, (1000, 1000), 1)[0], "%d", header="count", comments="")
    options = ["--discrete", "--components", "2", "--out", saved, "--plot", tmp_path / "fits.png"]
    assert main(list(map(str, ["fit", table, *options]))) == 0
    assert distance(lcjax.load(saved).dist, *laws, shares=(0.5, 0.5)).max() < 0.05
    capsys.readouterr()
    assert main(["score", str(saved), str(table)]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 2001


def test_old_faithful(tmp_path):
    dist = old_faithful.main(tmp_path / "plot.png").dist
    np.testing.assert_allclose(dist.weights, [0.36, 0.64, 0, 0], atol=0.03)
    np.testing.assert_allclose(dist.components.mean[:2], [2.04, 4.29], atol=0.1)


def test_a_far_and_scattered_mode_is_no_junk():
    laws = stats.norm(), stats.gamma(2, 100, 300)
    result = lcjax.fit_mixture(mixed(laws, (850, 150), 8), components=2)
    assert distance(result.dist, *laws, shares=(0.85, 0.15)).max() < 0.08


FINDERS_OF_MODES = [lcjax.fit_auto, partial(lcjax.fit_mixture, components="auto")]


@pytest.mark.parametrize("estimator", FINDERS_OF_MODES)
def test_tight_clusters_at_even_steps_are_modes_and_no_grid(estimator):
    noise = draw(stats.norm(), 900)
    values = np.array([noise + np.resize(at, 900) for at in ([0, 100], [0, 1e4], [0, 500, 1000])])
    dist = estimator(np.vstack([values, values.round()])).dist
    np.testing.assert_allclose(dist.cdf(4.0) - dist.cdf(-4.0), [0.5, 0.5, 1 / 3] * 2, atol=0.02)


@pytest.mark.parametrize("estimator", FINDERS_OF_MODES)
@pytest.mark.usefixtures("x32")
def test_a_mode_that_float32_cannot_resolve_is_refused(estimator):
    def shifted(share, by):
        return draw(stats.norm(), 900) + by * (np.arange(900) < share * 900)

    refused = [shifted(share, 1e7) for share in (0.1, 0.4, 0.6)]
    refused.append(np.repeat([1, 1e9, 1e9 + 1], 300))
    fitted = [shifted(0.4, 1e4), shifted(0.03, 1e7), np.minimum(shifted(0.2, 1e12), 1e9)]
    with pytest.warns(lcjax.FitWarning, match="4 NEEDS_X64"):
        result = estimator(np.array(refused + fitted))
    assert result.status.tolist() == [lcjax.Status.NEEDS_X64] * 4 + [lcjax.Status.OK] * 3


@pytest.mark.usefixtures("x64")
def test_float64_keeps_those_clusters_apart():
    values = [
        draw(stats.norm(), 900) + 1e7 * (np.arange(900) < 540),
        np.repeat([1, 1e9, 1e9 + 1], 300),
    ]
    bounds = np.tile([-np.inf, np.inf], (2, 1))
    summary = auto_summariser(discrete=False)(np.array(values), None, bounds)
    assert not summary.status.any() and (summary.scale < 10).all()
