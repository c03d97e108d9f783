"""The best explanation of a dataset other than the plain fit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.steps.choice import curves
from lcjax.steps.choice.atoms import heaviest_ties
from lcjax.steps.choice.criterion import Evidence, model_price
from lcjax.steps.choice.frames import Frame
from lcjax.steps.choice.survey import Survey
from lcjax.steps.polish.components import LEAST_SHARE
from lcjax.steps.polish.refit import Refit
from lcjax.steps.summary import Summary


class Rival(NamedTuple):
    """The first three fields have a row for each component. Unused ones repeat the first."""

    frames: Frame
    fits: Refit
    used: Array
    atoms: Array  # what they take from each block
    price: Array


def score(evidence: Evidence, found: curves.Curves, used: Any, atoms: Any) -> Array:
    """The log likelihood of these `atoms`, beside those of the curves `found` that are `used`."""
    expected, held = (
        jnp.where(used[:, None], field, 0).sum(axis=0) for field in (found.expected, found.counts)
    )
    return evidence.log_likelihood(expected, held, atoms)


def best_rival(summary: Summary, seen: Survey, size: int, discrete: bool) -> Rival:
    """The best of: atoms alone; and the survey's atoms with 1 to `size` curves in either frame."""
    assert summary.ties is not None
    evidence, n = seen.evidence, seen.evidence.counts.sum()
    pair, edges, singles = seen.best_frames(summary, discrete)

    def fit_mixtures(frame: Frame, edges: Array) -> curves.Curves:
        return curves.fit_mixtures(frame, edges, seen.body, evidence.noise, size, discrete)

    # Each frame has a list of curves: one alone, which calls nothing noise, then the mixtures'.
    mixed = jax.vmap(fit_mixtures)(pair, edges)
    listed = jax.tree.map(lambda a, b: jnp.concatenate([a[:, None], b], axis=1), singles, mixed)
    # A model is a row that marks its curves. The first has none, and wins a tie.
    models = jax.scipy.linalg.block_diag(np.zeros((1, 0)), 1, curves.memberships(size)) > 0
    sizes = models.sum(axis=1)
    atoms = jnp.where(sizes[:, None] > 0, seen.atoms, heaviest_ties(evidence.counts, summary.ties))

    def judge(found: curves.Curves, used: Array, atoms: Array) -> Array:
        # Beside atoms a lone curve may be small, but it takes a mode to be one of several.
        alone = jnp.minimum(LEAST_SHARE * n, curves.FEWEST)
        least = jnp.where(used.sum() > 1, seen.least_mode, alone)
        sizeable = (~used | (found.counts.sum(axis=1) >= least)).all()
        return jnp.where(sizeable, score(evidence, found, used, atoms), -jnp.inf)

    scores = jax.vmap(jax.vmap(judge, (None, 0, 0)), (0, None, None))(listed, models, atoms)
    transforms = jax.tree.map(lambda leaf: leaf[:, None], pair.transform)
    prices = evidence.priced(model_price(transforms, sizes, (atoms > 0).sum(axis=1)))
    which, model = jnp.unravel_index(jnp.argmax(scores - prices), scores.shape)
    used = np.arange(size) < sizes[model]
    places = jnp.argmax(models[model]) + jnp.where(used, np.arange(size), 0)
    frames = jax.tree.map(lambda leaf: leaf[jnp.full(size, which)], pair)
    fits = jax.tree.map(lambda leaf: leaf[which, places], listed.fits)
    return Rival(frames, fits, used, atoms[model], prices[which, model])
