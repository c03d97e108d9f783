"""Fit mixtures by EM, with the polish's refit for the M step. Flat noise takes what they leave."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.steps.mixture.components import Curves, expect, holding
from lcjax.steps.polish.refit import Refit, refit
from lcjax.steps.summary import Blocks

# The normal starts are close, and further steps mostly trade mass that either component explains.
EM_STEPS = 3


def memberships(most: int) -> np.ndarray:
    """Mixtures of 1 to `most` components share one flat list of them: which belongs to which."""
    return np.tril_indices(most)[0] == np.arange(most)[:, None]


def fit_mixtures(
    blocks: Blocks, starts: Array, edges: Array, noise: Array, most: int, discrete: bool
) -> Curves:
    """The flat list of components. Cells meet at `edges`, and catch these shares of the `noise`."""
    members, n = memberships(most).astype(blocks.counts.dtype), blocks.counts.sum()

    def improve(step: Array, state: tuple[Array, Curves]) -> tuple[Array, Curves]:
        def refit_one(held: Array, last: Refit) -> Curves:
            return expect(refit(holding(blocks, held), last, step == 0, discrete), edges)

        curves = jax.vmap(refit_one)(state[0], state[1].fits)
        expected = jnp.nan_to_num(curves.expected)
        aside = jnp.maximum(n - members @ state[0].sum(axis=1), 1)
        totals = members.T @ (members @ expected + aside[:, None] * noise)
        return jnp.where(totals > 0, blocks.counts * expected / totals, 0), curves

    blank = Curves(Refit.blank(blocks), blocks.counts)
    blanks = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(starts), *leaf.shape)), blank)
    return lax.fori_loop(0, EM_STEPS, improve, (starts, blanks))[1]
