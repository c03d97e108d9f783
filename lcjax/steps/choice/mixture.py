"""A mixture that was asked for: it has no atoms, and no plain fit to beat."""

import jax
import jax.numpy as jnp

from lcjax.distributions import LogConcaveMixture
from lcjax.steps import assembly
from lcjax.steps.choice.frames import Frame, identity
from lcjax.steps.choice.rivals import best_mixture, from_parts
from lcjax.steps.choice.survey import survey
from lcjax.steps.mixture.components import FEWEST, in_order, least_for_mode, means_of
from lcjax.steps.mixture.peeling import peeled_parts
from lcjax.steps.summary import Blocks, Summary


def learn_mixture(
    summary: Summary, discrete: bool, size: int, choose: bool
) -> tuple[LogConcaveMixture, Blocks]:
    """The mixture of `size` curves, or of up to that many if it may `choose`; and what it kept."""
    # The summary is in its frame already, so its own units are the data's here.
    own = summary._replace(loc=0 * summary.loc, scale=1 + 0 * summary.scale)
    frame, counts = Frame(identity(own), own), summary.blocks.counts
    peeled = peeled_parts(frame.holding(counts), size + (not choose), discrete)
    # A mode is no junk, however far and however scattered.
    is_mode = peeled.sum(axis=1, keepdims=True) >= (
        least_for_mode(counts.sum()) if choose else FEWEST
    )
    spared = (is_mode & (peeled > 0))[:size].any(axis=0)
    seen = survey(summary, discrete, spared=spared)._replace(plain=frame)
    starts = from_parts(seen, peeled, size, choose)
    rival = best_mixture(own, seen, starts, size, choose, discrete)
    fits, used = jax.tree.map(lambda leaf: leaf[:size], (rival.fits, rival.used))
    dispersion = seen.evidence.dispersion
    finished = jax.vmap(lambda fit: assembly.finished(summary, fit, dispersion, discrete))(fits)
    held = jnp.where(used[:, None], fits.kept.counts, 0)
    weights, parts = in_order(finished, held, means_of(fits) * summary.sign, used)
    return LogConcaveMixture(weights, parts), summary.blocks.holding(held.sum(axis=0))
