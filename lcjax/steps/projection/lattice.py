"""The lattice for a given eps: how many nodes, which slopes and levels, and what it costs.

Lengths and densities are relative to a *unit*, such as the target's shortest half. Each constant
keeps its own loss in total variation to a fraction of eps: see docs/internals/guarantee.md.
"""

import dataclasses
import math
import numbers
from typing import Any

import numpy as np

LEAST_EPS = 0.005
"""The work grows as eps^-3. Here a target takes a second or so, and a few hundred MB."""

# The quantiles cut the target into QUANTILE_FACTOR / sqrt(eps) intervals.
_QUANTILE_FACTOR = 2.5
# The highest level. A log-concave density times its shortest half peaks at ln 2 or less, but junk
# lengthens that half. It also sets the scale of the slopes, which that peak bounds.
_PEAK = 1.5
# The lowest level is this times eps. A tail that starts so low holds a like share of the mass.
_FLOOR_FACTOR = 0.15
# Levels are STEP_FACTOR * eps^1.5 apart, so that a rounding at every node adds up to O(eps).
_STEP_FACTOR = 2.5
# Their number is a multiple of this, the floats in one vector of a CPU.
_VECTOR = 8
# A greater eps gets this lattice, which is already tiny.
_COARSEST_EPS = 0.25
# Each value compiles anew, so there are few.
_DEFAULT_EPS = (0.2, 0.15, 0.1, 0.07, 0.05, 0.035, 0.025, 0.018, 0.013, 0.01)
# On a CPU, the layers of the targets that go side by side should stay in a cache of this size.
_CACHE_BYTES = 2**21
# On an accelerator, all their arrays take at most this much of its memory.
_DEVICE_BYTES = 2**30


@dataclasses.dataclass(frozen=True)
class Lattice:
    """The paper's k intervals, levels S and slopes T."""

    eps: float

    @classmethod
    def within(cls, eps: float) -> "Lattice":
        return cls(min(eps, _COARSEST_EPS))

    @property
    def shares(self) -> np.ndarray:
        """Nodes lie at the target's quantiles at these k + 1 shares, sin^2(pi i / 2k)."""
        k = math.ceil(_QUANTILE_FACTOR / math.sqrt(self.eps))
        return np.sin(np.pi / 2 * np.arange(k + 1) / k) ** 2

    @property
    def corners(self) -> int:
        """So many more nodes lie at corners of the target, of which its mode is one."""
        return (len(self.shares) - 1) // 2

    @property
    def intervals(self) -> int:
        return len(self.shares) - 1 + self.corners

    @property
    def slopes(self) -> np.ndarray:
        """Sizes, from 0 up. They thin out: at most 2 peak / s of the mass is steeper than s."""
        count = math.ceil(math.pi / (2 * self.eps))
        return _PEAK * np.tan(np.pi / 2 * np.arange(count) / count)

    @property
    def level_step(self) -> float:
        """In log density."""
        return _STEP_FACTOR * self.eps**1.5

    @property
    def heights(self) -> np.ndarray:
        """The density at each level, from the lowest up."""
        span = math.log(_PEAK / (_FLOOR_FACTOR * self.eps))
        count = _VECTOR * math.ceil((span / self.level_step + 1) / _VECTOR)
        return _PEAK * np.exp(self.level_step * np.arange(1 - count, 1))

    @property
    def states(self) -> int:
        """Of one shortest path, whose slopes may have either sign."""
        return 2 * self.intervals * len(self.slopes) * len(self.heights)

    def side_by_side(self, platform: str) -> int:
        """How many shortest paths to seek at once."""
        layer = 4 * self.states // self.intervals
        if platform == "cpu":
            return max(_CACHE_BYTES // layer, 1)
        # A bit a state for the way back, and some four layers in use.
        return max(_DEVICE_BYTES // (self.states // 8 + 4 * layer), 1)


def check_eps(eps: Any) -> float:
    """Return `eps` as a float, or raise if it is no accuracy or its lattice is past the budget."""
    if isinstance(eps, bool) or not isinstance(eps, numbers.Real):
        raise TypeError(
            f"eps must be a Python or NumPy number, not {type(eps).__name__}: it sets the shapes "
            "of arrays, so under jit it must be static"
        )
    if not 0 < float(eps) < 1:
        raise ValueError(f"eps must lie between 0 and 1, but it is {eps}")
    if eps < LEAST_EPS:
        raise ValueError(
            f"eps={eps} is too small: time and memory grow as eps^-3, and the smallest eps that "
            f"fits their budget is {LEAST_EPS}"
        )
    return float(eps)


def default_eps(n: float) -> float:
    """The accuracy that `n` values support, about n^(-2/5), but no less than 0.01."""
    rate = max(n, 1) ** -0.4
    return min(_DEFAULT_EPS, key=lambda eps: abs(eps - rate))
