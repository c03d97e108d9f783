"""What the response says before any regression: its atoms, its bounds and its rounding.

An *atom* is a value with a chance of its own. A *heap* is one that repeats far more than its
neighbours do.
"""

import numpy as np

from lcjax.regression.samples import Frequencies

# Zero is an atom if it holds this share of the weight, and is an end of the data or a heap.
_LEAST_ZERO_SHARE = 0.01
# A value stands for this share of the way to the next one. Under a half, to stay off a bound.
_HALF_CELL = 0.499
# Where all values but the atoms are equal, they stand for a cell this share of their size wide.
_LONE_STEP = 1e-3


def atoms_and_bounds(
    frequencies: Frequencies, heaps: np.ndarray, support: tuple[float, float], discrete: bool
) -> tuple[list[float], tuple[float, float]]:
    """The values that get a chance of their own, and the open range in which all others lie.

    Each atom costs a regression, so of the `heaps` that `fit_auto` finds only two can be one: zero,
    and a value that holds most rows, beside which the rest would pass for noise.
    """
    (values, counts), (low, high) = frequencies, support
    is_common = counts[values == 0].sum() >= max(_LEAST_ZERO_SHARE * counts.sum(), 2)
    # Zeros at an end need not be a heap: without them, the rest can take the logarithm.
    is_atom = is_common and 0 in (values[0], values[-1], *heaps)
    atoms = [0.0] if is_atom else []
    commonest = values[counts.argmax()]
    is_most = counts.max() > counts.sum() / 2 and commonest in heaps
    if is_most and commonest not in atoms and len(values) > len(atoms) + 2:  # two are left
        atoms.append(commonest)
    # Values of one sign are taken to keep it.
    if values[0] >= 0 and low == -np.inf:
        low = 0
    if values[-1] == 0 and is_atom and high == np.inf:
        high = 0
    if discrete:
        low, high = np.ceil(low), np.floor(high)
        return atoms, (
            low + (0.5 if low in atoms else -0.5),
            high - (0.5 if high in atoms else -0.5),
        )
    # A density cannot account for values that lie exactly on a bound.
    atoms += [end for end in (values[0], values[-1]) if end in (low, high) and end not in atoms]
    return atoms, (low, high)


def recording_step(values: np.ndarray) -> float:
    """The least gap between distinct values in order: the unit to which they were rounded."""
    return float(np.diff(values).min() if len(values) > 1 else _LONE_STEP * (abs(values[0]) or 1))


def cells(
    values: np.ndarray, step: float, bounds: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """The low and high ends of the stretch that each value stands for, within the bounds."""
    with np.errstate(invalid="ignore"):  # an infinite value has no room
        room = np.fmax(np.minimum(values - bounds[0], bounds[1] - values), 0)
    half = _HALF_CELL * np.minimum(step, 2 * room)
    return values - half, values + half
