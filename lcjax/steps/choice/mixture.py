"""The search of `fit_mixture`: log-concave components (curves), beside uniform noise.

EM finds only a local optimum, so mixtures of each size from 1 up are fitted from four starts:

- by cutting a component in two at the deepest valley under it, or from a mixture of normal laws;
- each with all the data, and with what looks like uniform noise taken out.

The best penalised likelihood wins, and its components are then smoothed as a plain fit's are.
The data are counts in *blocks*, which are runs of sorted values. A component *holds* the share of
each block that the E step gave it. A penalty p costs about p * log n, as in BIC.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcjax.distributions import LogConcaveMixture
from lcjax.distributions.compiled import rows_of
from lcjax.steps.choice.exploration import Explored, explore, sample_in
from lcjax.steps.choice.frames import Frame, identity
from lcjax.steps.choice.likelihood import OTHER_SIDE
from lcjax.steps.choice.penalties import COMPONENT_PENALTY, CUT_PENALTY, in_nats
from lcjax.steps.control import select, stacked
from lcjax.steps.finish import Learned, finished
from lcjax.steps.mirroring import restore_values
from lcjax.steps.mixture.components import FEWEST_FOR_CURVE, Curves, in_order
from lcjax.steps.mixture.cuts import Split, cut_at_valley, grow
from lcjax.steps.mixture.em import EM_STEPS, Sample, Scored, run_em
from lcjax.steps.mixture.flat_noise import without_flat_noise
from lcjax.steps.mixture.normals import normal_starts
from lcjax.steps.sizes import MODE_SHARE
from lcjax.steps.summary import Summary


def learn_mixture(summary: Summary, discrete: bool, most: int, choose: bool) -> Learned:
    """Up to `most` curves: the best number if it may `choose`, or else all that can be fitted."""
    # Any transform has been applied already, so the search works in the blocks' own units.
    own = summary._replace(loc=0 * summary.loc, scale=1 + 0 * summary.scale)
    # This fences off far outliers. A cluster large enough to be a mode stays, however scattered.
    explored, _ = explore(summary, discrete, scattered_share=MODE_SHARE)
    counts, noise = explored.samples.blocks.counts[0], explored.binned.noise
    # `noise` is the chance that uniform noise falls in each block. Its range is up to
    # 1 + OTHER_SIDE times that of the data, to allow for noise on the side that shows none. Here it
    # is scaled back to the data's range, since the fence may have removed that side's noise.
    clean = without_flat_noise(counts, noise / jnp.maximum(noise.sum(), 1 / (1 + OTHER_SIDE)))
    sample = sample_in(Frame(identity(own), own), own, explored.binned, counts)

    least = explored.least_mode if choose else jnp.asarray(FEWEST_FOR_CURVE)

    def from_start(start: Array) -> Scored:
        by_cuts = _by_cuts(explored, sample, start, least, most, discrete)
        return stacked([by_cuts, _by_normals(explored, sample, start, most, discrete)])

    # What looks like flat noise may be a broad component.
    found = jax.vmap(from_start)(jnp.stack([clean, counts]))
    found = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), found)
    curves, used = _best(explored, found, choose)

    fits = jax.vmap(lambda fit: finished(summary, fit, explored.binned.dispersion, discrete))(
        curves.fit
    )
    held = jnp.where(used[:, None], curves.counts, 0)
    places = restore_values(summary, summary.blocks.mean)
    weights, parts = in_order(fits.dist, held, places, used, most)
    converged = (fits.converged | ~used).all()
    return Learned(LogConcaveMixture(weights, parts), held.sum(axis=0), converged)


def _by_cuts(
    explored: Explored, sample: Sample, start: Array, least: Array, most: int, discrete: bool
) -> Scored:
    """Mixtures of 1 to `most` components, along a first axis. They keep hard edges.

    The first has the counts `start`. Each cut leaves a count of `least` on both of its sides.
    """

    def add_one(mixture: Curves, size: Array) -> tuple[Curves, Scored]:
        cut = cut_at_valley(sample.blocks, mixture, size, least)
        split = select(size == 0, Split.whole(start), cut)
        grown = grow(sample, mixture, size, split, explored.binned.log_likelihood, discrete)
        # The place of each cut was searched for, and is one more parameter.
        penalty = in_nats(CUT_PENALTY * size, explored.binned.n)
        return grown.curves, grown._replace(score=grown.score - penalty)

    return lax.scan(add_one, Curves.blank(sample.blocks, most), jnp.arange(most))[1]


def _by_normals(
    explored: Explored, sample: Sample, start: Array, most: int, discrete: bool
) -> Scored:
    """The same from normal densities, which find components that overlap with no valley."""

    def fit(starts: Array, used: Array) -> Scored:
        def score(curves: Curves) -> Array:
            return explored.binned.log_likelihood(*curves.total(used))

        return run_em(sample, sample.blocks.counts, starts, EM_STEPS, score, discrete)

    starts = normal_starts(sample.blocks.with_counts(start), sample.noise, most)
    return jax.vmap(fit)(starts, jnp.tri(most, dtype=bool))


def _best(explored: Explored, found: Scored, choose: bool) -> tuple[Curves, Array]:
    """The winner among mixtures with axes (start, size), and which of its slots are in use.

    A mixture counts only if its lightest component holds enough values for a curve; and to be
    chosen over a smaller one, enough for a mode.
    """
    most = found.score.shape[1]
    sizes, used = jnp.arange(1, most + 1), jnp.tri(most, dtype=bool)
    lightest = jnp.where(used, found.curves.counts.sum(axis=-1), jnp.inf).min(axis=-1)
    merits = found.score - in_nats(COMPONENT_PENALTY * sizes, explored.binned.n)
    fitted = jnp.where(lightest >= explored.least_curve, merits, -jnp.inf)
    merits = jnp.where((sizes == 1) | (lightest >= explored.least_mode), fitted, -jnp.inf)
    if not choose:
        # Take the largest size that could be fitted. If that size would have won anyway, each of
        # its components must be a mode. If not, the data have too few modes, and any curves will
        # do.
        largest = sizes == jnp.where(fitted > -jnp.inf, sizes, 1).max()
        would_win = largest[jnp.argmax(merits.max(axis=0))]
        merits = jnp.where(largest, jnp.where(would_win, merits, fitted), -jnp.inf)
    best = jnp.argmax(merits)
    return rows_of(found.curves, best, 2), used[best % most]
