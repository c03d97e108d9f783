"""What a fit remembers of its data, in order to judge values afterwards."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.distributions.arrays import Points, count_leading, take
from lcjax.distributions.precision import KeepsDoubles

# An edge has been rounded this many times on its way into standard units and back.
_EDGE_ULPS = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Screening(KeepsDoubles):
    """The noise that was found, as a step function, and what `Tails` needs to know of the data.

    Attributes:
        loc: The point from which `edges` are measured.
        edges: Where the cells meet, in order along a last axis. Repeats are padding.
        levels: The chance of noise in each cell; the outer cells are endless.
        count: The effective number of values kept.
        step: The spacing of the grid that the values lie on; 0 for none.
        spacings: How far apart the last values lie at the lower and the upper end; 0 if unknown.
        support: The bounds that the fit was given.
        total: The effective number of values kept, with the atoms; inf if it is unknown.
        body_range: Beside atoms, the least and the greatest of the other values kept.
    """

    loc: Array
    edges: Array
    levels: Array
    count: Array
    step: Array
    spacings: Array
    support: Array
    total: Array
    body_range: Array | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if state.get("total") is None and self.count is not None:  # from an earlier release
            with jax.enable_x64(True):
                vars(self)["total"] = 0 * self.count + jnp.inf

    def level(self, x: Points, rows: Array, side: Array, discrete: bool) -> Array:
        """The step function of the datasets at `rows` of the flattened batch.

        `side` is -1 below the kept range, 1 above it, and 0 within.
        """

        def at(table: Array, index: Array) -> Array:
            size = table.shape[-1]
            return take(table.reshape(-1), rows * size + jnp.clip(index, 0, size - 1))

        z, size = x.minus(take(self.loc.reshape(-1), rows)), self.edges.shape[-1]
        # A spike's cell may have no width, so a value within rounding error of an edge takes the
        # higher level. At a large offset, that error may span several cells: look closely too.
        blur = _EDGE_ULPS * jnp.abs(z)
        blur = jnp.stack([blur, blur + jnp.abs(x.coarse)])
        blur *= 0.0 if discrete else float(jnp.finfo(self.edges.dtype).eps)
        cell = count_leading(lambda i: at(self.edges, i) < z - blur, size, blur)
        level = at(self.levels, cell)
        touches = at(self.edges, cell) <= z + blur
        level = jnp.where(touches, jnp.maximum(level, at(self.levels, cell + 1)), level).max(axis=0)
        # Background goes on past the last value kept, but a spike on that value does not.
        inward = at(self.levels, cell[0] - side)
        return jnp.where((side != 0) & (level < 1), jnp.minimum(level, inward), level)
