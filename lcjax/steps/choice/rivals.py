"""Explanations of a dataset other than the plain fit: the best of each kind, as a rough fit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions.transform import IDENTITY, Transform
from lcjax.steps.choice.atoms import heaviest_ties
from lcjax.steps.choice.criterion import model_price
from lcjax.steps.choice.frames import Frame, reframe
from lcjax.steps.choice.survey import Survey
from lcjax.steps.control import stacked
from lcjax.steps.mixture.components import FEWEST, LEAST_SHARE, MAX_COMPONENTS, Curves
from lcjax.steps.mixture.em import fit_mixtures, memberships
from lcjax.steps.mixture.normals import normal_starts
from lcjax.steps.mixture.peeling import peeled_parts
from lcjax.steps.polish.refit import Refit
from lcjax.steps.summary import Summary


class Starts(NamedTuple):
    """Ways to start mixtures of each size, along a first axis."""

    frames: Frame
    counts: Array  # of each block, for the components and the flat noise to share
    held: Array  # by each component of the flat list


class Rival(NamedTuple):
    frame: Frame
    fits: Refit  # a row for each component; unused ones repeat the first
    used: Array
    atoms: Array  # what they take from each block
    price: Array
    likeliest: Transform  # the best but the identity, for one curve


def best_single(summary: Summary, seen: Survey, discrete: bool) -> Rival:
    """The best of atoms alone, and the survey's atoms with a curve that calls nothing noise."""
    assert summary.ties is not None
    pair, singles = seen.best_frames(summary, discrete)
    atoms = jnp.stack([heaviest_ties(seen.evidence.counts, summary.ties), seen.atoms])
    listed = jax.tree.map(lambda leaf: leaf[:, None], singles)
    return _best(seen, pair, listed, np.array([[False], [True]]), atoms, True)


def from_normals(summary: Summary, seen: Survey, likeliest: Transform, discrete: bool) -> Starts:
    """Normal densities, with no transform and after the likeliest."""

    def start(transform: Transform) -> Starts:
        frame = reframe(summary, transform, seen.quantiles, discrete)
        return _normals(seen, frame, seen.body, MAX_COMPONENTS)

    return jax.vmap(start)(stacked([seen.plain.transform, likeliest]))


def from_peeling(seen: Survey, discrete: bool) -> Starts:
    parts = peeled_parts(seen.plain.holding(seen.body), MAX_COMPONENTS, discrete)
    return from_parts(seen, parts, MAX_COMPONENTS, True)


def from_parts(seen: Survey, parts: Array, most: int, choose: bool) -> Starts:
    """Peeled `parts`; and, since a peel cuts overlapping modes apart, normal densities in those.

    With no choice of their number, there is one part more than `most`.
    """
    modes = jnp.where(parts.sum(axis=1, keepdims=True) >= seen.least_mode, parts, 0)
    kept = modes[:most].sum(axis=0)
    kept = jnp.where((kept + seen.atoms).sum() >= seen.evidence.least, kept, seen.body)
    own, shared = kept, kept[None]
    if not choose:
        # A small part may have to serve. And so few peels may leave real data behind, so normals
        # also start on all of it, but for the next part if that is a mere cluster.
        own = jnp.maximum(kept, parts[:most].sum(axis=0))
        shared = jnp.stack([kept, jnp.maximum(seen.body - parts[most] + modes[most], 0)])
    peeled = Starts(seen.plain, own, parts[np.tril_indices(most)[1]])
    normals = jax.vmap(lambda counts: _normals(seen, seen.plain, counts, most))(shared)
    return jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), peeled, normals)


def _normals(seen: Survey, frame: Frame, counts: Array, most: int) -> Starts:
    # The two frames start in different ways, and so find more between them.
    split = frame.transform.kind == IDENTITY
    held = normal_starts(frame.holding(counts), seen.evidence.noise, most, split)
    return Starts(frame, counts, held)


def best_mixture(
    summary: Summary, seen: Survey, starts: Starts, most: int, choose: bool, discrete: bool
) -> Rival:
    """The best of the survey's atoms with noise and up to `most` curves.

    With no choice, they are as many as can be fitted.
    """

    def attempt(frame: Frame, counts: Array, held: Array) -> Curves:
        blocks, edges = frame.holding(counts), seen.evidence.edges_in(frame, summary)
        return fit_mixtures(blocks, held, edges, seen.evidence.noise, most, discrete)

    listed, atoms = jax.vmap(attempt)(*starts), jnp.stack([seen.atoms] * most)
    return _best(seen, starts.frames, listed, memberships(most), atoms, choose)


def _best(
    seen: Survey, frames: Frame, listed: Curves, models: np.ndarray, atoms: Array, choose: bool
) -> Rival:
    """Each frame has a list of curves. A model is a row that marks its own, and one of `atoms`."""
    evidence, sizes = seen.evidence, models.sum(axis=1)

    def judge(found: Curves, used: Any, atoms: Array) -> tuple[Array, Array]:
        lightest = jnp.where(used, found.counts.sum(axis=1), jnp.inf).min()
        return evidence.log_likelihood(*found.total(used), atoms), lightest

    judge_all = jax.vmap(jax.vmap(judge, (None, 0, 0)), (0, None, None))
    scores, lightest = judge_all(listed, models, atoms)
    transforms = jax.tree.map(lambda leaf: leaf[:, None], frames.transform)
    prices = evidence.priced(model_price(transforms, sizes, (atoms > 0).sum(axis=1)))
    # Beside atoms a lone curve may be small, but it takes a mode to be one of several.
    fitted = lightest >= jnp.minimum(LEAST_SHARE * evidence.counts.sum(), FEWEST)
    all_merits = jnp.where(fitted, scores - prices, -jnp.inf)
    merits = jnp.where((sizes <= 1) | (lightest >= seen.least_mode), all_merits, -jnp.inf)
    if not choose:
        # A part that is less than a mode counts only if the modes are too few.
        largest = sizes == jnp.where(all_merits > -jnp.inf, sizes, 1).max()
        enough = largest[jnp.argmax(merits.max(axis=0))]
        merits = jnp.where(largest, jnp.where(enough, merits, all_merits), -jnp.inf)
    which, model = jnp.unravel_index(jnp.argmax(merits), merits.shape)
    slots = jnp.arange(MAX_COMPONENTS)
    used = slots < jnp.asarray(sizes)[model]
    places = jnp.argmax(jnp.asarray(models)[model]) + jnp.where(used, slots, 0)
    return Rival(
        frame=jax.tree.map(lambda leaf: leaf[which], frames),
        fits=jax.tree.map(lambda leaf: leaf[which, places], listed.fits),
        used=used,
        atoms=atoms[model],
        price=jnp.where(merits[which, model] > -jnp.inf, prices[which, model], jnp.inf),
        likeliest=jax.tree.map(lambda leaf: leaf[1], frames.transform),
    )
