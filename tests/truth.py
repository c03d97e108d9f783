"""Measure fits against SciPy's distributions, with NumPy alone."""

import numpy as np

CELLS = 400


def distance(dist, *laws, shares=(1.0,)):
    """The total variation distance from each fit of a batch to a law, or to a mixture of laws."""
    levels = np.linspace(1e-5, 1 - 1e-5, CELLS // len(laws))
    edges = np.sort(np.concatenate([law.ppf(levels) for law in laws]))
    edges[0] -= hasattr(laws[0], "pmf")
    fitted = np.asarray(dist.cdf(edges.reshape(-1, *(1,) * len(dist.batch_shape))), float)
    true = sum(share * law.cdf(edges) for share, law in zip(shares, laws, strict=True))
    gaps = np.diff(fitted, axis=0, prepend=0, append=1).T - np.diff(true, prepend=0, append=1)
    return np.abs(gaps).sum(axis=-1) / 2


def draw(law, shape, seed=0):
    return law.rvs(size=shape, random_state=np.random.default_rng(seed)).astype(float)


def assert_log_concave_and_normalised(dist):
    """Judge a batch by its stored fields, since the methods renormalise."""
    fields = (dist.offsets, dist.log_heights, dist.left_rate, dist.right_rate)
    for offsets, heights, left, right in zip(*(np.asarray(f, float) for f in fields), strict=True):
        widths, rises = np.diff(offsets), np.diff(heights)
        assert (widths >= 0).all()
        padded = widths == 0
        np.testing.assert_allclose(heights[1:][padded], heights[:-1][padded], rtol=1e-6, atol=1e-4)
        widths, rises, starts = (x[widths > 0] for x in (widths, rises, heights[:-1]))
        slopes = np.r_[left, rises / widths, -right]
        noise = 2e-6 * (1 + np.abs(starts) + np.abs(rises)) / widths
        assert (np.diff(slopes) <= np.r_[noise, 0] + np.r_[0, noise]).all(), slopes

        rises = np.where(rises == 0, 1e-30, rises)
        areas = np.exp(starts + np.maximum(rises, 0)) * -np.expm1(-np.abs(rises))
        first, last = np.exp(heights[[0, -1]])
        if dist.discrete:
            body = areas / np.abs(np.expm1(rises / widths))
            mass = body.sum() + last + first / np.expm1(left) + last / np.expm1(right)
        else:
            mass = (areas * widths / np.abs(rises)).sum() + first / left + last / right
        assert abs(mass - 1) < 1e-4
