"""Scores and draws for rows that each belong to a group, in chunks of one shape."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lcjax.cli.options import Predictions
from lcjax.distributions.arrays import Points
from lcjax.distributions.compiled import compiled
from lcjax.results.fit_result import FitResult, quantile_name
from lcjax.results.noise_record import Screening
from lcjax.results.outliers import outlier_probability
from lcjax.results.tails import Tails

SCORES = ("log_density", "tail_probability", "outlier_probability")
_INTERVAL = ("interval_low", "interval_high")
# Each row gathers its group's knots, so a chunk takes some megabytes. One size, one compile.
_CHUNK_ROWS = 8192
# Draws are handed on this many chunks at a time, since writing has a fixed cost.
_CHUNKS_PER_BATCH = 32


def score_rows(
    tails: Tails, screening: Screening | None, groups: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """A row for each of `SCORES`; NaN for group -1."""
    scores = np.full((len(SCORES), len(values)), np.nan)
    known = np.flatnonzero((groups >= 0) & ~np.isnan(values))
    for start in range(0, len(known), _CHUNK_ROWS):
        rows = known[start : start + _CHUNK_ROWS]
        padded = np.resize(rows, _CHUNK_ROWS)
        chunk = _score(tails, screening, groups[padded], values[padded])
        scores[:, rows] = np.asarray(chunk)[:, : len(rows)]
    return scores


def prediction_names(extra: Predictions) -> list[str]:
    return [*map(quantile_name, extra.levels), *_INTERVAL * (extra.interval is not None)]


def interval_columns(result: FitResult, level: float | None) -> dict[str, np.ndarray]:
    """The ends of each group's prediction interval; NaN where censored rows cannot tell them."""
    if level is None:
        return {}
    ends = np.array(result.prediction_interval(level), float)
    if result.shown_range is not None:
        low, high = np.asarray(result.shown_range).T
        ends[(ends < low) | (ends > high)] = np.nan
    return dict(zip(_INTERVAL, ends, strict=True))


def draw_rows(
    dist: Any, groups: np.ndarray, count: int, seed: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of (group, value), with `count` draws from each of `groups` in turn."""
    key, total = jax.random.key(seed), len(groups) * count
    step = _CHUNK_ROWS * _CHUNKS_PER_BATCH
    for start in range(0, total, step):
        owners = groups[np.arange(start, min(start + step, total)) // count]
        draws = [
            _draw(dist, np.resize(owners[i : i + _CHUNK_ROWS], _CHUNK_ROWS), key, start + i)
            for i in range(0, len(owners), _CHUNK_ROWS)
        ]
        yield owners, np.concatenate(draws)[: len(owners)]


@compiled()
def _score(tails: Tails, screening: Screening | None, groups: Any, values: Any) -> jax.Array:
    own, x = jax.tree.map(lambda leaf: leaf[groups], tails), Points(values)
    noise = outlier_probability(own, screening, groups, x)
    return jnp.stack([own.dist.log_prob(values), own.probability(x), noise])


@compiled()
def _draw(dist: Any, groups: Any, key: jax.Array, position: int) -> jax.Array:
    return dist[groups].sample(jax.random.fold_in(key, position), ())
