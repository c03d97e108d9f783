"""The paper's lattice for a given eps: its constants, its size, and what eps is affordable."""

import dataclasses
import itertools
import math
import numbers
from typing import Any

import numpy as np

MAX_STATES = 2**35
"""The budget. At one bit a state, the back-pointers then take 4 GiB."""

# A greater eps gets this lattice, which is already tiny.
_COARSEST_EPS = 0.25
# Each value compiles anew, so there are few. The work grows faster than eps^-4, so they stop early.
_DEFAULT_EPS = (0.2, 0.15, 0.1, 0.07, 0.05, 0.035, 0.025)
# On a CPU, the layers of the targets that go side by side should stay in a cache of this size.
_CACHE_BYTES = 2**21
# On an accelerator, all their arrays take at most this much of its memory.
_DEVICE_BYTES = 2**30
# More than this many gain a CPU nothing, and make a few hard targets as slow as a full group.
_MOST_ON_CPU = 8
# A log-concave density within 1/10 of the target peaks at no more than this over the IQR.
_PEAK = 6.0


@dataclasses.dataclass(frozen=True)
class Lattice:
    """The paper's k intervals, levels S and slopes T. Lengths and densities are relative to an IQR.

    Every constant is chosen so that its own loss in total variation is a fraction of `eps` on the
    exponential distribution, which has the highest edge and the longest tail for its IQR.
    """

    eps: float

    @classmethod
    def within(cls, eps: float) -> "Lattice":
        return cls(min(eps, _COARSEST_EPS))

    @property
    def spacing(self) -> float:
        """The width of an interval. An edge of the support can miss by half of it."""
        return self.eps

    @property
    def intervals(self) -> int:
        """They reach 1 + ln(1/eps) to each side of the median, past all but eps/6 of a tail."""
        return 2 * math.ceil((1 - math.log(self.eps)) / self.spacing)

    @property
    def level_step(self) -> float:
        """In log density. It spaces the gentle slopes 2 eps apart per IQR."""
        return 2 * self.eps * self.spacing

    @property
    def floor(self) -> float:
        """The log density at level 0."""
        return 2 * math.log(self.eps)

    @property
    def levels(self) -> int:
        return math.ceil((math.log(_PEAK) - self.floor) / self.level_step) + 1

    @property
    def slopes(self) -> np.ndarray:
        """The numbers b * 2^c with |b| <= 1/eps, in levels an interval, in increasing order.

        They reach a fall of 4/eps in one interval: what follows one holds under eps/4.
        """
        steepest = math.ceil(math.log(4 / self.eps) / self.level_step)
        mantissas = np.arange(math.ceil(1 / self.eps) + 1)
        rises = np.unique(mantissas[:, None] << np.arange(steepest.bit_length()))
        rises = rises[: np.searchsorted(rises, steepest) + 1]
        return np.concatenate([-rises[:0:-1], rises])

    @property
    def states(self) -> int:
        return self.intervals * self.levels * len(self.slopes)

    def side_by_side(self, platform: str) -> int:
        """How many targets to project at once."""
        layer = 4 * self.levels * len(self.slopes)
        if platform == "cpu":
            return min(max(_CACHE_BYTES // layer, 1), _MOST_ON_CPU)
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
    if eps < smallest_eps():
        raise ValueError(
            f"eps={eps} needs a lattice of more than the budget of {MAX_STATES:.1e} states; "
            f"the smallest eps that fits is {smallest_eps()}"
        )
    return float(eps)


def smallest_eps() -> float:
    """The least eps, in thousandths, whose lattice is within the budget."""
    candidates = (thousandths / 1000 for thousandths in itertools.count(1))
    return next(eps for eps in candidates if Lattice(eps).states <= MAX_STATES)


def default_eps(n: float) -> float:
    """The accuracy that `n` values support, about n^(-2/5), but no less than is quick to reach."""
    rate = max(n, 1) ** -0.4
    return min(_DEFAULT_EPS, key=lambda eps: abs(eps - rate))
