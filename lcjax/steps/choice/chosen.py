"""Turn the model that was chosen into a result."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.distributions import LogConcaveMixture, Transformed, WithAtoms
from lcjax.distributions.arrays import OUTWARDS, safe_divide
from lcjax.distributions.compiled import rows_of
from lcjax.results.fit_result import FitResult
from lcjax.steps import assembly
from lcjax.steps.choice.atoms import in_slots
from lcjax.steps.choice.frames import Frame
from lcjax.steps.choice.heavy_tails import excess_values
from lcjax.steps.choice.laplace import block_values, laplace_law, laplace_scales
from lcjax.steps.choice.likelihood import Binned
from lcjax.steps.choice.search import Candidate
from lcjax.steps.control import select, unstacked
from lcjax.steps.derivatives import constant_unless
from lcjax.steps.finish import Learned, finished
from lcjax.steps.mirroring import restore_values
from lcjax.steps.mixture.components import Curves, in_order
from lcjax.steps.pilot import PilotPieces
from lcjax.steps.sizes import MAX_COMPONENTS
from lcjax.steps.summary import Summary

# On the integers, atoms that hold all the data leave this count to the values not yet seen.
UNSEEN_COUNT = 0.5


def finish(
    curve: Curves, frames: Frame, is_transformed: Array, dispersion: Array, discrete: bool
) -> tuple[Transformed, Array]:
    """A rough curve, smoothed and in the data's units; and whether it converged.

    `explore` gives the `frames`.
    """
    plain, curved = unstacked(frames)
    transform, summary = select(is_transformed, curved, plain)
    base, _, converged = finished(summary, curve.fit, dispersion, discrete)
    return assembly.to_transformed(summary, base, transform), converged


class Choice(NamedTuple):
    """What `fit_auto` chose for a dataset."""

    model: Candidate
    parts: Transformed  # its curves, once finished
    converged: Array  # for each of them
    binned: Binned


class Mixture(NamedTuple):
    fit: Learned  # a `WithAtoms`, and what its body holds of each block
    atoms: Array  # what its atoms hold
    spread: Array  # (2,): where atoms stand alone, the middle of the law beside them


def to_mixture(summary: Summary, choice: Choice) -> Mixture:
    """The model's atoms and curves, and Laplace laws for the real values that those miss.

    With no curve, one such law holds all that the atoms leave inside the fence. If that is nothing,
    it still says how far off a fresh value may lie. Beside curves, each tail may get one.
    """
    assert summary.ties is not None
    (model, parts, converged, binned), values = choice, block_values(summary)
    used, atoms, is_bare = model.used, model.atoms, ~model.used.any()
    expected, held = model.curves.total(used)
    excess, regained = excess_values(binned, expected, held, atoms)
    has_slot = ~is_bare & (used.sum() + jnp.arange(2) < MAX_COMPONENTS)[::-1, None]
    excess *= has_slot
    held += jnp.where(is_bare, binned.counts - atoms, (regained * has_slot).sum(axis=0))

    # The laws about an atom, and from the start of each tail.
    middle = jnp.where(held > 0, held * values, 0).sum() / held.sum()
    nearness = jnp.where(held.sum() > 0, -jnp.abs(values - middle), atoms)
    central = jnp.argmax(jnp.where(atoms > 0, nearness, -jnp.inf))
    rest = jnp.where(held.sum() > 0, held, atoms.at[central].set(0))
    index = jnp.arange(len(held))
    starts = jnp.where(excess > 0, OUTWARDS[:, None] * index, jnp.inf).argmin(axis=1)
    before = jnp.clip(starts - OUTWARDS.astype(starts.dtype), 0, len(held) - 1)
    modes = jnp.append(restore_values(summary, summary.ties.values[central]), values[before])
    modes = jnp.round(modes) if parts.discrete else modes
    counts = jnp.vstack([rest, excess])
    scales = jax.vmap(laplace_scales, (None, 0, 0))(summary, modes, counts)
    is_used = jnp.append(is_bare, excess.sum(axis=1) > 0)
    modes, scales = jax.vmap(constant_unless)(is_used, (modes, scales))
    like = rows_of(parts, 0, 1)
    laws = jax.vmap(laplace_law, (None, None, None, 0, 0))(
        like, summary, held + atoms, modes, scales
    )

    shares = jnp.where(used[:, None], model.curves.counts, 0)
    shares *= safe_divide(held.sum() - excess.sum(), shares.sum())
    shares = jnp.vstack([shares, is_bare * jnp.ones_like(rest), excess])
    parts = jax.tree.map(lambda *both: jnp.concatenate(both), parts, laws)
    places = restore_values(summary, summary.blocks.mean)
    weights, parts = in_order(parts, shares, places, shares.sum(axis=1) > 0, MAX_COMPONENTS)

    points, chances = in_slots(summary, atoms, held + atoms)
    body = jnp.where(held.sum() > 0, held.sum(), UNSEEN_COUNT * parts.discrete)
    n = chances.sum() + body
    dist = WithAtoms(points, chances / n, body / n, LogConcaveMixture(weights, parts))
    fit = Learned(dist, held, (converged | ~used).all())
    return Mixture(fit, atoms, modes[0] + OUTWARDS * scales[0])


def to_result(summary: Summary, pieces: PilotPieces | None, choice: Choice) -> FitResult:
    fit, atoms, spread = to_mixture(summary, choice)
    result = assembly.to_result(summary, fit, pieces, atoms)
    assert result.screening is not None
    # With no curve, the tails start from all that was kept, and not from a few values or none.
    hull = OUTWARDS * jnp.maximum(OUTWARDS * result.kept_range, OUTWARDS * spread)
    hull = jnp.clip(hull, *result.screening.support)
    bare = dataclasses.replace(result.screening, body_range=hull, spacings=0 * hull)
    has_curve = choice.model.used.any()
    return dataclasses.replace(result, screening=select(has_curve, result.screening, bare))
