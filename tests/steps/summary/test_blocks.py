import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lcjax.steps.summary import summarise
from lcjax.steps.summary.sorting import sort_on_device

RNG = np.random.default_rng(0)
NORMAL = RNG.normal(size=2000)
MOSTLY_ZERO = np.repeat([-1, 0, 1, 2], [75, 300, 100, 25])
LARGE = np.geomspace(1e3, 1e5, 500)


def summary_of(values, xp=np):
    rows, bounds = xp.asarray(values)[None], xp.array([[-np.inf, np.inf]])
    summary = summarise(rows, None, bounds, discrete=False, size=128)
    return jax.tree.map(lambda leaf: np.asarray(leaf[0], float), summary)


@pytest.mark.parametrize("n", [5, 80, 2000])
def test_blocks_are_runs_of_the_sorted_data(n):
    values = np.r_[RNG.exponential(size=n), 500.0]
    summary = summary_of(values)
    blocks = summary.blocks
    used = blocks.counts > 0
    runs = np.split(
        (np.sort(values) - summary.loc) / summary.scale, np.cumsum(blocks.counts[used]).astype(int)
    )
    assert len(runs.pop()) == 0 and (n > 80 or len(runs) == n + 1)
    for field, statistic in zip(blocks[:3], (np.min, np.max, np.mean), strict=True):
        np.testing.assert_allclose(
            field[used], [statistic(run) for run in runs], rtol=1e-5, atol=1e-6
        )


def test_the_scale_survives_nearly_half_outliers():
    summary = summary_of(np.r_[NORMAL[:1050], 1e6 * NORMAL[1050:]])
    assert abs(summary.loc) < 1 and 1 < summary.scale < 10


@pytest.mark.parametrize(
    ("values", "step"),
    [
        (NORMAL, 0),
        (np.r_[NORMAL, [0.5] * 400, [-999] * 400], 0),
        (np.round(NORMAL * 8 + 100), 1),
        (np.round(NORMAL[:20] * 4), 1),
        (np.round(NORMAL * 4 + 12) * 1.15078, 1.15078),
        (np.round(np.round(NORMAL * 4 + 12) * 1.15078, 2), 1.15078),
        (np.round(NORMAL * 5) * 0.1 + RNG.choice([0.3, 0.1 + 0.2], 2000), 0.1),
        (np.r_[np.round(NORMAL * 3), RNG.uniform(-30, 30, 100)], 1),
        # One value holds most of the data, but for the error of a difference, or of float32.
        ((LARGE + 0.1 * MOSTLY_ZERO + 0.3 - 0.1 - 0.2) - LARGE, 0.1),
        (np.r_[5.1 + 0.2 * MOSTLY_ZERO, np.float32(5.1 + 0.2 * MOSTLY_ZERO)], 0.2),
    ],
)
def test_rounding_is_detected(values, step):
    summary = summary_of(values)
    assert summary.blocks.step * summary.scale == pytest.approx(step, rel=2e-3)


@pytest.mark.slow
def test_numpy_and_jax_agree():
    values = np.r_[np.round(NORMAL[:300] * 8), np.nan, -np.nan, np.inf, 1e5].astype(np.float32)
    leaves = (
        jax.tree.leaves(summary_of(v, xp)) for v, xp in ((values.astype(float), np), (values, jnp))
    )
    for expected, actual in zip(*leaves, strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("n", [1, 2, 7, 64, 300])
def test_the_sorting_network(n):
    values = RNG.normal(size=(5, n)).round(1).astype(np.float32)
    values[RNG.random((5, n)) < 0.2] = RNG.choice([np.nan, -np.nan])
    values[0, 0], values[1, 0] = np.inf, -np.inf
    order = np.broadcast_to(np.arange(n, dtype=np.float32), values.shape)
    result, order = jax.jit(sort_on_device)(values, order)
    np.testing.assert_array_equal(result, np.sort(values))
    np.testing.assert_array_equal(np.take_along_axis(values, np.asarray(order, int), 1), result)
    np.testing.assert_array_equal(np.sort(order), np.tile(np.arange(n), (5, 1)))


@pytest.mark.slow
@pytest.mark.parametrize("xp", [np, jnp])
def test_a_small_wide_summary_isolates_junk_valleys_and_zero(xp, lenient):
    parts = [np.zeros(5), *(at + np.abs(NORMAL[:n]) for at, n in [(1, 1500), (30, 700), (900, 40)])]
    rows, bounds = xp.asarray(np.concatenate(parts))[None], xp.array([[-np.inf, np.inf]])
    counts = summarise(rows, None, bounds, discrete=False, size=64, wide=True).blocks.counts[0]
    assert set(np.cumsum([len(part) for part in parts])) <= set(np.cumsum(counts).tolist())
    assert counts.max() < 0.04 * counts.sum()


@pytest.mark.parametrize("distinct", [1, 2, 40, 64])
def test_a_small_wide_summary_gives_each_of_a_few_values_a_block(distinct):
    repeats = 1 + np.arange(distinct) % 7
    rows, bounds = (
        np.repeat(np.arange(distinct) ** 2.0, repeats)[None],
        np.array([[-np.inf, np.inf]]),
    )
    summary = summarise(rows, None, bounds, discrete=False, size=64, wide=True, atoms=True)
    counts = summary.blocks.counts[0][:: int(summary.sign[0])]
    np.testing.assert_array_equal(counts[counts > 0], repeats)


@pytest.mark.parametrize("sign", [1, -1])
def test_missing_values_move_no_cut_of_a_small_wide_summary(sign):
    def counts(values):
        bounds = np.array([[-np.inf, np.inf]])
        return summarise(
            values[None], None, bounds, discrete=False, size=64, wide=True
        ).blocks.counts

    values = sign * np.exp(NORMAL[:500])
    np.testing.assert_array_equal(counts(values), counts(np.append(values, [np.nan] * 9)))


@pytest.mark.parametrize("size", [64, 256])
def test_a_wide_summary_gives_blocks_of_their_own_to_a_stuck_value_and_far_junk(size):
    values = np.r_[np.exp(NORMAL), [1.3] * 300, 1e6 + NORMAL[:200]]
    bounds = np.array([[-np.inf, np.inf]])
    summary = summarise(values[None], None, bounds, discrete=False, size=size, wide=True)
    below = np.sum(values < 1.3)
    assert {below, below + 300, 2300} <= set(np.cumsum(summary.blocks.counts[0]).tolist())


def test_a_value_between_two_points_of_a_grid_keeps_its_block_in_any_units():
    values = np.r_[np.round(3 * NORMAL), np.arange(-5, 5) + 0.5]
    wanted = summary_of(values).blocks.counts
    np.testing.assert_array_equal(summary_of(0.1 * values + 0.3).blocks.counts, wanted)


def test_coarse_data_whose_quantiles_are_symmetric_is_turned_like_its_mirror_image():
    values = np.repeat([1.0, 2, 3], [14, 71, 15])
    assert summary_of(values).sign == -summary_of(-values).sign
