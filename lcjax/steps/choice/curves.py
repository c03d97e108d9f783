"""Fit curves in the frames on offer, alone and as mixtures, and say what they expect."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcjax.distributions.pieces.segment import mean_exp
from lcjax.steps.choice.criterion import Evidence, cell_widths
from lcjax.steps.choice.frames import Frame, to_z
from lcjax.steps.choice.normals import normal_starts
from lcjax.steps.curve import Curve
from lcjax.steps.polish.components import holding, with_decay
from lcjax.steps.polish.refit import Refit, refit
from lcjax.steps.short_arrays import count_less, pick, running_sum
from lcjax.steps.summary import Summary
from lcjax.steps.summary.blocks import FAR

# The normal starts are close, and further steps mostly trade mass that either component explains.
EM_STEPS = 3
# A curve through fewer values says nothing.
FEWEST = 4.0


class Curves(NamedTuple):
    """Fits along leading axes, with what each expects in each cell."""

    fits: Refit
    expected: Array

    @property
    def counts(self) -> Array:
        return self.fits.kept.counts


def edges_in(frame: Frame, summary: Summary, evidence: Evidence) -> Array:
    """Where the cells meet, in the units of the frame's blocks."""
    z = to_z(summary, frame.transform, evidence.edges)
    return jnp.clip((z - frame.summary.loc) / frame.summary.scale, -FAR, FAR)


def expect(fit: Refit, edges: Array) -> Curves:
    below = _share_below(with_decay(fit), edges, fit.data.step)
    shares = jnp.maximum(jnp.diff(below, prepend=0, append=1), 0)
    return Curves(fit, fit.kept.counts.sum() * shares)


def fit_one(frame: Frame, edges: Array, counts: Array, discrete: bool) -> Curves:
    blocks = frame.holding(counts)
    return expect(refit(blocks, Refit.blank(blocks), jnp.asarray(True), discrete), edges)


def memberships(size: int) -> np.ndarray:
    """Mixtures of 1 to `size` components share one flat list of them: which belongs to which."""
    owners = np.repeat(np.arange(size), np.arange(1, size + 1))
    return owners == np.arange(size)[:, None]


def fit_mixtures(
    frame: Frame, edges: Array, counts: Array, noise: Array, size: int, discrete: bool
) -> Curves:
    """The flat list of components, by EM. Flat noise takes what a mixture does not."""
    blocks, members = frame.holding(counts), memberships(size).astype(counts.dtype)
    starts = normal_starts(blocks, cell_widths(blocks), noise, size)[np.tril_indices(size)]

    def improve(step: Array, state: tuple[Array, Curves]) -> tuple[Array, Curves]:
        def refit_one(held: Array, last: Refit) -> Curves:
            return expect(refit(holding(blocks, held), last, step == 0, discrete), edges)

        curves = jax.vmap(refit_one)(state[0], state[1].fits)
        expected = jnp.nan_to_num(curves.expected)
        aside = jnp.maximum(counts.sum() - members @ state[0].sum(axis=1), 1)
        totals = members.T @ (members @ expected + aside[:, None] * noise)
        return jnp.where(totals > 0, blocks.counts * expected / totals, 0), curves

    blank = Curves(Refit.blank(blocks), counts)
    blanks = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(starts), *leaf.shape)), blank)
    return lax.fori_loop(0, EM_STEPS, improve, (starts, blanks))[1]


def _share_below(curve: Curve, x: Array, step: Array) -> Array:
    """The cdf of a curve whose outer segments go on for ever. With a `step`, of its lattice."""
    knots, heights, slopes = curve
    # Each segment is measured from its higher end, so that a steep one cannot overflow.
    peaks, decays = jnp.exp(jnp.maximum(heights[:-1], heights[1:])), jnp.abs(slopes)
    peaks /= mean_exp(slopes.at[jnp.array([0, -1])].set(0) * step)
    widths = jnp.diff(knots).at[jnp.array([0, -1])].set(FAR)
    masses = peaks * widths * mean_exp(-decays * widths)

    x = x + step / 2
    segment = count_less(knots[1:-1], x)
    tops = jnp.where(slopes > 0, knots[1:], knots[:-1])
    before = running_sum(masses) - jnp.where(slopes > 0, 0, masses)
    top, peak, decay, before = (pick(field, segment) for field in (tops, peaks, decays, before))
    return (before + peak * (x - top) * mean_exp(-decay * jnp.abs(x - top))) / masses.sum()
