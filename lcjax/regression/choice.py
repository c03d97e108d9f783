"""Fit the level and the spread under each transform, and keep the one that predicts best."""

from typing import NamedTuple

import numpy as np

from lcjax.distributions.warp import Warp
from lcjax.regression import transforms
from lcjax.regression.level_spread import LevelSpread, fit_level_spread
from lcjax.regression.ridge import Design
from lcjax.regression.samples import even_sample

# The transform is chosen on at most this many rows.
_CHOICE_ROWS = 10_000
# They come from at least this many labels of the largest key.
_CHOICE_LABELS = 400
# It is chosen by the pinball loss at these levels, since likelihood favours sharpening a heap.
_LEVELS = (0.025, *np.arange(0.05, 1, 0.1), 0.975)
# A row this many spreads from its level, as it is and as a logarithm, may be a typo.
_SUSPECT = 8.0
# Each residual is blurred by this much, in units of its spread, so that none becomes an atom.
_BLUR = 0.02
# A far mode would swamp the level and the spread of the rest, so there its rows count this much.
_MODE_WEIGHT = 1e-6


class TrainingRows(NamedTuple):
    """The rows that are on no atom. Each value is known to lie from `low` to `high`."""

    design: Design
    low: np.ndarray
    high: np.ndarray
    counts: np.ndarray
    in_mode: np.ndarray  # whether a row lies in a far mode of the errors

    def at_most(self, count: int) -> "TrainingRows":
        """About so many rows, from few labels of the largest key, so that those can be learned."""
        share, groups = count / len(self.counts), self.design.groups
        if share >= 1:
            return self
        labels, rng = np.unique(groups[groups >= 0]), np.random.default_rng(0)
        chosen = rng.permutation(labels)[: max(round(share * len(labels)), _CHOICE_LABELS)]
        rows = np.flatnonzero(np.isin(groups, chosen) | (groups < 0))
        rows = np.sort(rng.choice(rows, min(count, len(rows)), replace=False))
        design = self.design.pick(rows).with_groups(np.sort(chosen))
        return TrainingRows(design, *(field[rows] for field in self[1:]))


class Fit(NamedTuple):
    regression: LevelSpread
    missing_factors: np.ndarray
    level: np.ndarray  # for each row, from the other rows
    spread: np.ndarray
    low: np.ndarray  # the ends of each row's standardised residual
    high: np.ndarray


def fit_best(rows: TrainingRows, bounds: tuple[float, float]) -> tuple[str, Warp, Fit]:
    """The transform's name, its warp, and the fit under it."""
    some, ends = rows.at_most(_CHOICE_ROWS), (rows.low.min(), rows.high.max())
    warps = transforms.identity_and_log(even_sample(some.low, some.high, some.counts), ends, bounds)
    fits = {name: _fit(some, warp) for name, warp in warps.items()}

    # A normal score would bend to take typos in, so they neither shape it nor judge it.
    distances = np.min([np.abs(fit.low + fit.high) / 2 for fit in fits.values()], axis=0)
    trusted = np.where(distances <= max(_SUSPECT, np.median(distances)), some.counts, 0)
    score = transforms.normal_score(even_sample(some.low, some.high, trusted), ends, bounds)
    if score is not None:
        warps["normal score"], fits["normal score"] = score, _fit(some, score)

    # A far mode shows best of all whether the terms add or multiply.
    trusted = np.where(some.in_mode, some.counts, trusted)
    best = min(warps, key=lambda name: _pinball_losses(some, warps[name], fits[name]) @ trusted)
    return best, warps[best], fits[best] if some is rows else _fit(rows, warps[best])


def _fit(rows: TrainingRows, warp: Warp) -> Fit:
    low, high = (warp.forward(end - warp.center)[0] for end in (rows.low, rows.high))
    counts = rows.counts * np.where(rows.in_mode, _MODE_WEIGHT, 1)
    regression, factors, level, spread = fit_level_spread(rows.design, low, high, counts)
    low, high = (low - level) / spread - _BLUR, (high - level) / spread + _BLUR
    return Fit(regression, factors, level, spread, low, high)


def _pinball_losses(rows: TrainingRows, warp: Warp, fit: Fit) -> np.ndarray:
    """Of each row, in the value's own units."""
    levels = np.array(_LEVELS)
    errors = np.quantile(even_sample(fit.low, fit.high, rows.counts), levels)
    quantiles = warp.inverse(fit.level[:, None] + fit.spread[:, None] * errors)
    excess = ((rows.low + rows.high) / 2 - warp.center)[:, None] - quantiles
    return np.sum(excess * (levels - (excess < 0)), axis=1)
