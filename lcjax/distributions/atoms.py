"""A few exact values, each with a probability of its own, beside a mixture."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.arrays import (
    DOUBLE_ERROR,
    Points,
    join,
    safe_divide,
    safe_log,
    take,
    total_moments,
    x_log_y,
)
from lcjax.distributions.base import Distribution
from lcjax.distributions.mixture import LogConcaveMixture
from lcjax.distributions.padding import padded
from lcjax.distributions.piecewise_linear import Nonlinear
from lcjax.distributions.quadrature import block_entropy
from lcjax.distributions.transform import Transform

# The rounding errors allowed for in an atom's place, and in the cdf there.
_ULPS = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class WithAtoms(Nonlinear):
    """`atoms[..., a]` has the chance `atom_weights[..., a]`, and `body` the chance `body_weight`.

    Unused atoms, and an unused body, have weight 0 and valid parameters. On the reals, `prob` at an
    atom is its probability, and elsewhere a density; `entropy` and `hazard` follow suit. So
    `log_prob` is a likelihood that compares only between distributions with the same atoms.
    """

    atoms: Array
    atom_weights: Array
    body_weight: Array
    body: LogConcaveMixture

    @property
    def discrete(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.body.discrete

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.body.batch_shape

    @property
    def components(self) -> Distribution:
        """The body's components, along a last batch axis."""
        return self.body.components

    @property
    @padded()
    def weights(self) -> Array:
        """The chance of each component. With `atom_weights`, these sum to 1."""
        return self.body_weight[..., None] * self.body.weights

    @property
    def _origin(self) -> Array:
        return self.body._origin

    @property
    def _transform(self) -> Transform | None:
        return self.body._transform

    @property
    def _shares(self) -> tuple[Array, Array]:
        """Those of the atoms, and the body's."""
        total = self.body_weight + jnp.sum(self.atom_weights, axis=-1)
        return self.atom_weights / total[..., None], self.body_weight / total

    def _describe(self) -> str:
        return f"atoms={self.atoms.shape[-1]}, {self.body._describe()}"

    def _atom_masses(self, x: Points) -> tuple[Array, Array, Array]:
        """What the atoms put below `x`, at it, and above it."""
        x = x.with_last_axis()
        past = x.minus(self.atoms)
        at = past == 0
        if not self.discrete:  # a float64 value is also on the atom that it rounds to in float32
            at = jnp.abs(past) <= DOUBLE_ERROR * jnp.abs(self.atoms)
            at |= x.coarse + x.fine == self.atoms
        sides = (past > 0) & ~at, at, (past < 0) & ~at
        below, at, above = (jnp.where(side, self._shares[0], 0.0).sum(axis=-1) for side in sides)
        return below, at, above

    def _log_prob(self, x: Points) -> Array:
        at, share = self._atom_masses(x)[1], self._shares[1]
        body = self.body._log_prob(x)
        both = at + share * jnp.exp(body) if self.discrete else at
        return jnp.where(at > 0, safe_log(both), safe_log(share) + body)

    def _split(self, x: Points) -> tuple[Array, Array]:
        (below, at, above), share = self._atom_masses(x), self._shares[1]
        body = self.body._split(x)
        return below + at + share * body[0], above + share * body[1]

    def _log_upper_tail(self, x: Points) -> Array:
        body = safe_log(self._shares[1]) + self.body._log_sf(x)
        return jnp.where(self._atom_masses(x)[2] > 0, safe_log(self._split(x)[1]), body)

    def _hazard(self, x: Points) -> Array:
        (_, at, above), share = self._atom_masses(x), self._shares[1]
        left = at + above + share * self.body._split(Points(x.coarse, x.fine - self.discrete))[1]
        ended = 1.0 if self.discrete else jnp.inf
        past_atoms = jnp.where(share > 0, self.body._hazard(x), ended)
        return jnp.where(at + above > 0, safe_divide(self._prob(x), left), past_atoms)

    def _quantile(self, tail: Array, upper: Array) -> Array:
        tail, upper, _ = jnp.broadcast_arrays(tail, upper, self._origin)
        (weights, share), used = self._shares, self.atom_weights > 0
        level, is_upper = tail[..., None], upper[..., None]
        below, above = self._split(Points(jnp.moveaxis(self.atoms, -1, 0)))
        # The mass between each atom and the end from which `tail` is measured.
        beyond = jnp.where(
            is_upper, jnp.moveaxis(above, 0, -1), jnp.moveaxis(below, 0, -1) - weights
        )
        slack = _ULPS * jnp.finfo(weights.dtype).eps * jnp.where(level > 0, 1.0, 0.0)
        # Whether the atom's cdf reaches the level, allowing for the rounding of a cdf.
        reaches = used & jnp.where(
            is_upper, beyond <= level + slack, beyond + weights >= level - slack
        )
        passed = used & jnp.where(is_upper, beyond + weights <= level, ~reaches)
        rest = safe_divide(tail - jnp.where(passed, weights, 0.0).sum(axis=-1), share)
        flips = rest > 0.5
        rest = jnp.where(flips, 1 - rest, rest)
        x = self.body._quantile(jnp.where(rest < 0, 0.0, rest), upper ^ flips)

        first = jnp.where(reaches, self.atoms, jnp.inf).min(axis=-1)
        on_atom = reaches & jnp.where(is_upper, ~passed, beyond < level)
        x = jnp.where(on_atom.any(axis=-1) | (share == 0) | (first < x), first, x)
        last = jnp.where(used & ~reaches, self.atoms, -jnp.inf).max(axis=-1)
        return jnp.where(x < last, last, x)

    def _noise(self, key: Array, shape: tuple[int, ...]) -> Any:
        which_key, body_key = jax.random.split(key)
        choices = (*shape, self.atoms.shape[-1] + 1)
        gumbels = jax.random.gumbel(which_key, choices, self.atom_weights.dtype)
        return gumbels, self.body._noise(body_key, shape)

    def _from_noise(self, noise: Any) -> Array:
        weights = jnp.concatenate([self.atom_weights, self.body_weight[..., None]], axis=-1)
        which = jnp.argmax(noise[0] + jnp.log(weights), axis=-1)
        drawn = self.body._from_noise(noise[1])
        return jnp.where(which < self.atoms.shape[-1], take(self.atoms, which), drawn)

    def _expected_excess(self, x: Points) -> Array:
        (weights, share), past = self._shares, x.with_last_axis().minus(self.atoms)
        body = jnp.where(share > 0, self.body._expected_excess(x), 0.0)
        return share * body + jnp.sum(weights * jnp.where(past < 0, -past, 0.0), axis=-1)

    def _moved(self, shift: Array, scale: Array) -> Distribution:
        atoms = shift[..., None] + scale[..., None] * self.atoms
        return dataclasses.replace(self, atoms=atoms, body=self.body._moved(shift, scale))

    def _moments(self) -> tuple[Array, Array]:
        atoms = self._shares[0], self.atoms - self._origin[..., None], jnp.zeros_like(self.atoms)
        parts = zip(atoms, (self._shares[1], *self.body._moments()), strict=True)
        return total_moments(*(join(each, body[..., None]) for each, body in parts))

    def _entropy(self) -> Array:
        if self.discrete:
            return block_entropy(self)
        weights, share = self._shares
        choice = x_log_y(share, share) + jnp.sum(x_log_y(weights, weights), axis=-1)
        return share * self.body._entropy() - choice

    def _mode(self) -> Array:
        points = jnp.concatenate([self.atoms, self.body._mode()[..., None]], axis=-1)
        if self.discrete:
            chances = jnp.moveaxis(self._prob(Points(jnp.moveaxis(points, -1, 0))), 0, -1)
        else:  # any atom is denser than the body
            least = jnp.full_like(self.atoms[..., :1], jnp.finfo(self.atoms.dtype).tiny)
            chances = jnp.concatenate([self.atom_weights, least], axis=-1)
        return take(points, jnp.argmax(chances, axis=-1))

    def _knots(self) -> Array:
        knots = self.body._knots()
        atoms = jnp.where(self.atom_weights > 0, self.atoms, knots[..., :1])
        return jnp.sort(jnp.concatenate([atoms, knots], axis=-1), axis=-1)

    def _landmarks(self, tails: np.ndarray, *, knots: bool) -> Array:
        atoms, marks = jnp.moveaxis(self.atoms, -1, 0), self.body._landmarks(tails, knots=knots)
        offsets = atoms - self._origin
        if self.discrete:
            return jnp.concatenate([marks, offsets, offsets + 1])
        size = jnp.abs(atoms) + jnp.abs(offsets) + jnp.abs(marks).min(axis=0)
        blur = _ULPS * jnp.finfo(size.dtype).eps * size + jnp.finfo(size.dtype).tiny ** 0.5
        return jnp.concatenate([marks, offsets - blur, offsets + blur])


def body_of(dist: Distribution) -> Distribution:
    """The distribution without its atoms, if it has any."""
    return dist.body if isinstance(dist, WithAtoms) else dist
