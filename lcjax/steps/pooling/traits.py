"""What all groups of a table have in common, found before any model is fitted.

- A centre and a scale, which standardise the values.
- The *step* of the grid to which values were rounded.
- An *atom*: one exact value, such as 0, that is far commoner than any other.
- A *fence*: on each side, the start of the outliers (junk) past a gap that no tail would leave.

A group comes as a `Sketch`: a few sorted values, with counts. Pairs are (lower, upper). Times
`OUTWARDS`, which is (-1, 1), both sides grow outwards, so that one formula serves both.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.arrays import OUTWARDS
from lcjax.steps.choice.fence import is_junk
from lcjax.steps.choice.frames import centre_and_scale
from lcjax.steps.polish.rounds import REACH
from lcjax.steps.quantiles import quantiles, sorted_quantiles
from lcjax.steps.sizes import MODE_COUNT, MODE_SHARE
from lcjax.steps.summary import Blocks
from lcjax.steps.summary.grid import STEP_TOLERANCE, grid_step
from lcjax.steps.summary.sketch import Sketch
from lcjax.steps.summary.spread import QUANTILES

# The commonest value is an atom only if it is at least this share of a typical group.
ATOM_SHARE = 0.05
# It must also be this many times as common as the next: a coarse grid has many common values.
ATOM_RATIO = 2.0
# The table's scale is quantile(1 - SCALE_TAIL) - quantile(SCALE_TAIL).
SCALE_TAIL = 0.1
# The shortest gaps within groups may come from junk between a grid's points. This share is ignored.
STRAY_GAPS = 0.05
# A grid is checked on gaps of up to this many steps: longer ones would add up its step's error.
CHECKED_STEPS = 8.5
# A grid needs this many such gaps, since fewer may agree by chance.
FEWEST_GAPS = 5
# Two values are equal if their gap is under TIE * |value|, which is rounding error.
TIE = 1e-6
# The standard deviation within one bin, in steps: about 1 / sqrt(12).
BIN_DEVIATION = 0.3
# A value's relative error is this many units in the last place.
ULPS = 4
# In float64 the relative error counts as at least this, as the data was seldom measured finer.
FINEST = 1e-9
# Only values within this many scales of the centre decide whether the table keeps to one side of 0.
NEAR = 3.0


class Traits(NamedTuple):
    centre: Array
    scale: Array
    step: Array  # 0 for no grid
    grain: Array  # about the shortest gap within a group, grid or no grid
    atom: Array  # NaN for none
    side: Array  # 1 or -1 if the values keep to one side of 0, and otherwise 0
    fence: Array  # (2,): the nearest values past a gap that no tail of the table would leave
    power: Array  # of the transform: 1 for none, 0 for the logarithm

    def fenced(self, group: Sketch) -> tuple[Sketch, Array]:
        """The group without its junk from the fence on, and the range that this leaves.

        What lies there is no junk if it is half of the group, or enough for a mode, or within
        `REACH` times the range of the group's other values.
        """
        values, counts, n = group.values, group.counts, group.counts.sum()
        beyond = (OUTWARDS[:, None] * (values - self.fence[:, None]) >= 0) & (counts > 0)
        lost, within = (beyond * counts).sum(axis=1), (counts > 0) & ~beyond.any(axis=0)
        ends = outermost(values, within)  # (-least, greatest), so their sum is the range
        gaps = -outermost(-values, beyond) - ends  # from each end to the nearest junk
        cuts = (lost > 0) & (lost < jnp.maximum(MODE_COUNT, MODE_SHARE * n))
        cuts &= (2 * lost.sum() <= n) & (gaps > REACH * ends.sum())
        counts = jnp.where((cuts[:, None] & beyond).any(axis=0), 0, counts)
        return group._replace(counts=counts), OUTWARDS * jnp.where(cuts, ends + gaps / 2, jnp.inf)

    def forward(self, x: Array) -> tuple[Array, Array]:
        """Box and Cox's z, as steep as x / `scale` at the centre; and dz/dx, or 0 for no z."""
        straight, ratio = self.power == 1, x / self.centre
        log = jnp.log(jnp.where(ratio > 0, ratio, 1))
        curved = jnp.where(self.power > 0, jnp.expm1(self.power * log) / self.power, log)
        slope = jnp.where(ratio > 0, jnp.exp((self.power - 1) * log), 0)
        z = jnp.where(straight, x - self.centre, self.centre * curved)
        return z / self.scale, jnp.where(straight, 1, slope) / self.scale

    def inverse(self, z: Array) -> Array:
        u = z * self.scale / self.centre
        log = jnp.where(self.power > 0, jnp.log1p(jnp.maximum(self.power * u, -1)) / self.power, u)
        return jnp.where(self.power == 1, self.centre + z * self.scale, self.centre * jnp.exp(log))

    def junk_density(self, x: Array) -> Array:
        return at_any_magnitude((x - self.centre) / self.scale) / self.scale

    def resolution(self, z: Array) -> Array:
        """The least spread that a group at `z` can show: that of one bin, or of rounding error."""
        x = self.inverse(z)
        slope, error = self.forward(x)[1], max(ULPS * float(jnp.finfo(z.dtype).eps), FINEST)
        return jnp.maximum(
            BIN_DEVIATION * self.step * slope, error * (abs(z) + abs(x) * slope + FINEST)
        )

    def for_group(self, group: Sketch) -> "Traits":
        """With no grid for a group that most gaps show to be off the table's; or a grid of 1, if
        its values are whole. Rounding what it borrows would give it ties that it never has."""
        used = group.counts > 0
        steps = jnp.diff(group.values) / jnp.where(self.step > 0, self.step, jnp.inf)
        is_off = used[1:] & used[:-1] & (jnp.abs(steps - jnp.round(steps)) > STEP_TOLERANCE)
        own = jnp.where((group.values % 1 == 0).all(), jnp.minimum(self.step, 1), 0)
        return self._replace(step=jnp.where(2 * is_off.sum() > used.sum(), own, self.step))

    def origin(self, values: Array, counts: Array) -> Array:
        """The one of a group's values whose grid passes nearest to the rest, but for the atom."""
        counts = jnp.where(values == self.atom, 0, counts)
        steps = (values[:, None] - values) / jnp.where(self.step > 0, self.step, jnp.inf)
        misses = jnp.nan_to_num(steps - jnp.round(steps)) ** 2 @ counts
        return values[jnp.argmin(jnp.where(counts > 0, misses, jnp.inf))]

    def on_grid(self, x: Array, origin: Array) -> Array:
        return jnp.where(self.step > 0, origin + self.step * jnp.round((x - origin) / self.step), x)


def at_any_magnitude(z: Array) -> Array:
    """A density under which z is about as likely at any order of magnitude, as junk is."""
    distance = 1 + jnp.abs(z)
    return 1 / (2 * distance * (1 + jnp.log(distance)) ** 2)


def outermost(values: Array, among: Array) -> Array:
    """Minus the least value, and the greatest."""
    return jnp.where(among, OUTWARDS[:, None] * values, -jnp.inf).max(axis=1)


def find_traits(groups: Sketch, discrete: bool) -> Traits:
    """`groups` lie along a first axis. Each has the same weight, however large it is."""
    shares = groups.counts / jnp.maximum(groups.counts.sum(axis=1, keepdims=True), 1e-9)
    values, shares = jax.lax.sort((groups.values.ravel(), shares.ravel()), num_keys=1)
    atom = _atom(values, shares, (groups.counts > 0).any(axis=1).sum())
    shares = jnp.where(values == atom, 0, shares)
    # Junk may be much of what an atom leaves, so it is fenced off before it can set the scale.
    fence = _fence(values, shares)
    shares = jnp.where((values > fence[0]) & (values < fence[1]), shares, 0)
    levels = jnp.array([0, SCALE_TAIL, 0.5, 1 - SCALE_TAIL, 1])
    least, low, centre, high, greatest = sorted_quantiles(values, shares, levels)
    scale = jnp.where(high > low, high - low, jnp.where(greatest > least, greatest - least, 1))
    near = (shares > 0) & (jnp.abs(values - centre) < NEAR * scale)
    side = jnp.where((near & (values * centre < 0)).any(), 0, jnp.sign(centre))
    step, grain = _step_and_grain(groups)
    step = jnp.maximum(jnp.round(step), 1) if discrete else step
    return Traits(centre, scale, step, grain, atom, side, fence, jnp.ones_like(scale))


def _fence(values: Array, shares: Array) -> Array:
    """That of `fit_auto`, on all the values that have a share."""
    levels = jnp.asarray((np.arange(QUANTILES) + 0.5) / QUANTILES, shares.dtype)
    centre, scale = centre_and_scale(sorted_quantiles(values, shares, levels))
    scale = jnp.where(scale > 0, scale, 1)
    values = jnp.sort(jnp.where(shares > 0, values, jnp.inf))
    counts = jnp.isfinite(values).astype(values.dtype)
    values = jnp.minimum(values, jnp.where(counts > 0, values, -jnp.inf).max())
    zero = jnp.zeros_like(scale)
    # Each value is a block of its own. The fence reads no grid and no bounds.
    blocks = Blocks(values, values, values, counts, step=zero, bounds=zero, in_lumps=zero)
    junk = is_junk(blocks, counts, centre, scale, dispersion=zero + 1)
    return -OUTWARDS * outermost(-values, junk & (OUTWARDS[:, None] * (values - centre) > 0))


def _atom(values: Array, shares: Array, groups: Array) -> Array:
    """Of sorted values. Each group's `shares` sum to 1, since groups are the evidence here."""
    through = jnp.cumsum(shares)
    starts = jnp.append(True, values[1:] > values[:-1])
    tied = through - jax.lax.cummax(jnp.where(starts, through - shares, 0))
    best = values[jnp.argmax(tied)]
    second = jnp.where(values == best, 0, tied).max()
    # One constant group holds a share of 1, and proves nothing of the others.
    is_atom = tied.max() > jnp.maximum(jnp.maximum(ATOM_SHARE * groups, ATOM_RATIO * second), 1.5)
    return jnp.where(is_atom, best, jnp.nan)


def _step_and_grain(groups: Sketch) -> tuple[Array, Array]:
    """The step of the grid within groups. If only some values lie on it, the repeats show it."""
    gaps = jnp.diff(groups.values, axis=1)
    is_real, is_tie = groups.counts[:, 1:] > 0, gaps <= TIE * jnp.abs(groups.values[:, 1:])
    apart, ties = is_real & ~is_tie, jnp.pad(is_real & is_tie, ((0, 0), (1, 1)))

    def step_among(used: Array) -> tuple[Array, Array]:
        (least,) = quantiles(gaps.ravel(), used.ravel().astype(gaps.dtype), jnp.array([STRAY_GAPS]))
        checked = used & (gaps > (1 - STEP_TOLERANCE) * least) & (gaps < CHECKED_STEPS * least)
        step = grid_step(jnp.where(checked, gaps, jnp.inf).reshape(1, -1))[0, 0]
        return jnp.where(checked.sum() >= FEWEST_GAPS, step, 0), least

    between_repeats = apart & ties[:, :-2] & ties[:, 2:]
    (of_all, of_repeats), grains = jax.lax.map(step_among, jnp.stack([apart, between_repeats]))
    return jnp.where(of_all > 0, of_all, of_repeats), grains[0]
