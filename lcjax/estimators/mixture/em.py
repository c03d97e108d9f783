"""Share the kept data among the components by EM, and score the outcome."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcjax.steps.noise import expect
from lcjax.steps.polish.components import holding, with_decay
from lcjax.steps.polish.refit import Refit, refit
from lcjax.steps.summary import Blocks

# The starts are close already, and further steps mostly trade mass that either component explains.
EM_STEPS = 6
# Runs of this many blocks are the cells of the distance; single blocks would be mostly noise.
BLOCKS_PER_CELL = 8


class Mixed(NamedTuple):
    """Leading axes run over the components. An unused one has no counts, and NaN for a fit."""

    counts: Array
    fits: Refit
    log_density: Array  # (blocks,): of the mixture's expected count
    distance: Array  # in total variation from the data, over coarse cells
    misfits: Array  # each component's Kolmogorov distance from its own data, in counts


def run_em(blocks: Blocks, counts: Array, discrete: bool) -> Mixed:
    """Refit the rows of `counts` and share their total anew. Peeling has settled the outliers."""
    kept, used = counts.sum(axis=0), counts.sum(axis=1) > 0

    def improve(step: Array, state: tuple[Array, Refit]) -> tuple[Array, Refit]:
        def refit_one(row: Array, last: Refit) -> Refit:
            return refit(holding(blocks, row), last, step == 0, discrete)

        fits = jax.vmap(refit_one)(*state)
        return jnp.where(kept > 0, kept * jax.nn.softmax(log_densities(fits), axis=0), 0), fits

    def log_densities(fits: Refit) -> Array:
        heights = jax.vmap(lambda fit: with_decay(fit).along(blocks.mean))(fits)
        return jnp.where(used[:, None], heights, -jnp.inf)

    blank = Refit.blank(blocks)
    blanks = jax.tree.map(lambda leaf: jnp.stack([leaf] * len(counts)), blank)
    counts, fits = lax.fori_loop(0, EM_STEPS, improve, (counts, blanks))

    expected = jax.vmap(lambda fit: expect(blocks, with_decay(fit), discrete).around)(fits)
    expected *= (counts.sum(axis=1) / expected.sum(axis=1))[:, None]
    expected = jnp.where(used[:, None], expected, 0)
    cells = jnp.stack([blocks.counts, expected.sum(axis=0)]).reshape(2, -1, BLOCKS_PER_CELL).sum(-1)
    distance = 1 - jnp.minimum(cells[0] / cells[0].sum(), cells[1] / cells[1].sum()).sum()
    misfits = jnp.abs(jnp.cumsum(counts - expected, axis=1)).max(axis=1)
    log_density = jax.nn.logsumexp(log_densities(fits), axis=0)
    return Mixed(counts, fits, log_density, distance, misfits)
