"""Look for a dip that no log-concave law has, at every place and scale of a histogram.

Take three windows of one width. Under a log-concave law, on the reals, rounded or on the integers,
the log of the middle one's mass lies on or above the line through the logs of the outer two. A
*dip* is the signed root of the likelihood ratio against that. The deepest is set against those of
Gaussian noise about the line, which is the least favourable case, as for an exponential law.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.steps.summary.histogram import CELLS

# Of the windows, in cells. Each starts at every multiple of half its width.
WIDTHS = (1, 2, 4, 8, 12, 16, 21)
# The third window lies this many widths past the second, or at the end. Far ones find heavy tails.
REACHES = (1, 3, CELLS)
# Narrow windows are many, so a dip in them counts this times sqrt(2 log(cells / width)) less. The
# form is that of Dümbgen and Spokoiny's multiscale tests.
HANDICAP = 1.0
# Counts are whole, which makes a dip among few look deeper than it is. So this much is filled in.
CONTINUITY = 0.25
# The least and the greatest value chose the range, so their cells could not have been empty.
END_DISCOUNT = 0.5
# One for each bit of a float32.
BISECTIONS = 24

_WIDTH, _FIRST, _REACH = np.array(
    [
        (width, first, reach)
        for width in WIDTHS
        for first in range(0, CELLS - 3 * width + 1, -(-width // 2))
        for reach in REACHES
    ],
    np.int32,
).T


class _Triples(NamedTuple):
    cells: Array  # (3, triples, CELLS): which cells each window covers
    lean: Array  # (triples,): the weight of the first window in the line's value at the second
    width: Array
    fits: Array  # whether all three lie within the data


def p_value(counts: Array, noise: Array) -> Array:
    """The share of the columns of standard normal `noise` that dip as deep as the `counts`."""
    used = jnp.max((counts > 0) * np.arange(1, CELLS + 1))
    at_end = (np.arange(CELLS) == 0) | (np.arange(CELLS) == used - 1)
    counts -= at_end * END_DISCOUNT * jnp.minimum(counts, 1)
    triples = _triples(used)
    seen = triples.cells @ counts
    telling = triples.fits & (seen[0] > 0) & (seen[2] > 0)
    seen = jnp.where(telling, seen, 1)
    handicap = HANDICAP * jnp.sqrt(2 * jnp.log(jnp.maximum(used / triples.width, 1)))
    handicap = jnp.where(telling, handicap, jnp.inf)
    dips = _dips(seen, triples.lean)
    deepest = jnp.where(dips > 0, dips - handicap, -jnp.inf).max()

    # A dip is about linear in the cells' errors. An empty cell is given a little, to have any.
    signs = -_filling(triples.lean)
    means = counts + 1 / CELLS
    expected = triples.cells @ means
    effects = ((signs / expected)[..., None] * triples.cells).sum(axis=0) * jnp.sqrt(means)
    sizes = jnp.sqrt((effects**2).sum(axis=1, keepdims=True))
    effects = jnp.where(telling[:, None], effects / sizes, 0)
    by_chance = effects @ noise - handicap[:, None]
    return (1 + (by_chance.max(axis=0) >= deepest).sum()) / (1 + noise.shape[1])


def _triples(used: Array) -> _Triples:
    """Those that reach to the right, and their mirror images, in the first `used` cells."""
    second = _FIRST + _WIDTH
    third = jnp.minimum(second + _REACH * _WIDTH, used - _WIDTH)
    starts = jnp.stack([_FIRST, second, third])
    starts = jnp.concatenate([starts, used - _WIDTH - starts], axis=1)[..., None]
    width, index = np.tile(_WIDTH, 2), np.arange(CELLS)
    cells = (index >= starts) & (index < starts + width[:, None])
    lean, fits = (third - second) / jnp.maximum(third - _FIRST, 1), third >= second + _WIDTH
    lean = jnp.tile(jnp.where(fits, lean, 0.5), 2)
    return _Triples(jnp.asarray(cells, float), lean, jnp.asarray(width), jnp.tile(fits, 2))


def _filling(lean: Array) -> Array:
    """The change in the three windows that fills a dip by one count, at the same total."""
    return jnp.stack([-lean, jnp.ones_like(lean), lean - 1])


def _dips(seen: Array, lean: Array) -> Array:
    """0 where there is none. The likeliest counts on a line move some from the outer windows in."""
    direction = _filling(lean)
    seen += CONTINUITY * direction * jnp.minimum(seen[::2].min(axis=0), 1)

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        moved, stride = state
        trial = moved + stride
        short = (direction * jnp.log(seen + direction * trial)).sum(axis=0) < 0
        return jnp.where(short, trial, moved), stride / 2

    # The middle count ends between the outer two.
    most = jnp.maximum(jnp.maximum(seen[0], seen[2]) - seen[1], 0)
    change = direction * lax.fori_loop(0, BISECTIONS, halve, (0 * most, most / 2))[0]
    losses = change - seen * jnp.log1p(change / seen)
    return jnp.sqrt(2 * jnp.maximum(losses.sum(axis=0), 0))
