"""The mass of a censored fit that no row shows, and the figures that rest on it.

Past `shown_range`, the rows give the mass but not where it lies. The fit must put it somewhere, so
its mean may be far too small, or a billion times too large. Such a figure is not reported.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

Result = Any  # a `FitResult` on the host, whose module imports this one

# The mean is untold if the unshown mass pulls it by over this many interquartile ranges. An
# exponential law may then have a fifth censored at one time, and a normal law a third.
_MOST_PULL = 0.3
# The standard deviation is also untold if over this share of the variance is due to that pull.
_MOST_VARIANCE = 0.5
# The fit's tail is followed until a millionth of it is left, since a heavy one pulls from so far.
_HALVINGS = 20
# The pilot's last hazard is that of the stretch over which its tail grows by this factor.
_GROWTH = 1.5


def masses_unshown(result: Result, dist: Any) -> np.ndarray:
    """The mass of `dist` below and above `shown_range`, along a first axis."""
    low, high = _ends(result)
    return np.array([dist.cdf(np.nextafter(low, -np.inf)), dist.sf(high)], float)


def told(result: Result, figures: np.ndarray, levels: Iterable[float]) -> np.ndarray:
    """The fit's mean, standard deviation and quantiles at `levels`; NaN where no row tells them.

    The pilot has a say too, since a curve may run out before a plateau of cured subjects does.
    """
    mean, sd = figures[:2].astype(float)
    ends, outwards = _ends(result), _column([-1, 1], mean.ndim)
    fitted, seen = (masses_unshown(result, dist) for dist in (result.dist, result.pilot))
    (below, above), at = np.fmax(fitted, seen), _column(list(levels), mean.ndim)
    with np.errstate(all="ignore"):
        # Each slice of a tail is half as heavy as the one before, and is taken at its middle.
        pull = second = 0 * fitted
        for part in 0.5 ** np.arange(1, _HALVINGS + 1):
            excess = outwards * (_points(result.dist, 1.5 * part * fitted) - ends)
            excess = np.where(fitted > 0, np.maximum(excess, 0), 0)
            pull, second = pull + part * fitted * excess, second + part * fitted * excess**2
        second = np.where(pull > 0, second + 2 * pull * outwards * (ends - mean), 0)

        # How far the pilot's tail would reach at its last hazard, within the fit's support.
        stretch = outwards * (ends - _points(result.pilot, np.minimum(_GROWTH * seen, 1)))
        room = outwards * (_points(result.dist, 0 * fitted) - ends)
        pull = np.fmax(pull, seen * np.minimum(stretch / np.log(_GROWTH), room / 2))

        first, third = np.clip(_points(result.dist, 0 * fitted + 0.25), *ends)
        no_mean = pull.sum(axis=0) > _MOST_PULL * (third - first)
        no_sd = no_mean | (second.sum(axis=0) > _MOST_VARIANCE * sd**2)
    return np.where([no_mean, no_sd, *((at < below) | (1 - at < above))], np.nan, figures)


def _ends(result: Result) -> np.ndarray:
    return np.moveaxis(np.asarray(result.shown_range), -1, 0)


def _column(values: list[float], rank: int) -> np.ndarray:
    return np.reshape(values, (-1,) + (1,) * rank)


def _points(dist: Any, tails: np.ndarray) -> np.ndarray:
    """The points below and above which these two masses lie."""
    return np.array([dist.icdf(tails[0]), dist.isf(tails[1])], float)
