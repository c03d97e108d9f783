"""Choose atoms, a transform and components for each dataset."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions import LogConcaveMixture, Transformed, WithAtoms
from lcjax.estimators.fit import SMALL_CHUNK, find_curve
from lcjax.estimators.mixture.growth import MAX_COMPONENTS
from lcjax.result import FitResult
from lcjax.runtime.batching import Pipeline, run
from lcjax.runtime.inputs import read_datasets
from lcjax.status import report_failures
from lcjax.steps import assembly
from lcjax.steps.choice import criterion, curves, frames
from lcjax.steps.choice.atoms import in_slots
from lcjax.steps.choice.survey import Survey, survey
from lcjax.steps.polish import average_shapes
from lcjax.steps.polish.refit import Refit
from lcjax.steps.summary import Summary

BLOCKS = 256


def fit_auto(
    samples: Any,
    *,
    weights: Any = None,
    discrete: bool = False,
    support: tuple[Any, Any] | None = None,
    progress: bool = False,
) -> FitResult:
    """Fit each dataset as it is: skewed, heavy-tailed, with zeros or with several modes.

    For each dataset this chooses up to six atoms, a transform, and up to four components that are
    log-concave after it, by penalised likelihood. Junk is still set aside. Where the plain `fit`
    does about as well, it is the answer. The method is deterministic, and carries no proof.

    Args:
        samples, weights, discrete, support, progress: As for `fit`.

    Returns:
        A result like that of `fit`, whose `dist` is a `WithAtoms` whatever was chosen. `summary()`
        says what that was. On the reals, `log_prob` at an atom is the log of its probability.

    Example:
        >>> import numpy as np
        >>> rain = np.append(np.zeros(400), np.random.default_rng(0).lognormal(size=600))
        >>> row = fit_auto(np.append(rain, 99999)).summary()
        >>> str(row["transform"][0]), round(float(row["atom_share"][0]), 2)
        ('log', 0.4)
    """
    pipeline = Pipeline(
        _steps, bool(discrete), BLOCKS, cpu_chunk=2 * SMALL_CHUNK, wide=True, atoms=True
    )
    result = run(pipeline, read_datasets(samples, weights, support), progress)
    report_failures(result.status)
    return result


class _Model(NamedTuple):
    """One explanation of a dataset."""

    frame: frames.Frame
    fits: Refit  # (MAX_COMPONENTS,); unused ones repeat the first
    size: Array  # the components in use
    atoms: Array  # what they take from each block
    score: Array


def _steps(summary: Summary, discrete: bool) -> FitResult:
    seen = survey(summary, discrete)
    plain, rival = _plain(summary, seen, discrete), _best_rival(summary, seen, discrete)
    departs = rival.score - seen.evidence.priced(criterion.DEPARTURE_PRICE) > plain.score
    model = jax.tree.map(lambda a, b: jnp.where(departs, a, b), rival, plain)
    return _assemble(summary, model, seen.evidence.dispersion, discrete)


def _plain(summary: Summary, seen: Survey, discrete: bool) -> _Model:
    frame, evidence = seen.plain, seen.evidence
    fit, _, _ = find_curve(frame.summary, discrete)
    expected = curves.expect(fit, curves.edges_in(frame, summary, evidence)).expected
    aside = jnp.maximum(evidence.counts - fit.kept.counts, 0).sum()
    score = jnp.where(seen.needs_atom, -jnp.inf, evidence.log_likelihood(expected, aside))
    fits = jax.tree.map(lambda leaf: jnp.stack([leaf] * MAX_COMPONENTS), fit)
    return _Model(frame, fits, jnp.asarray(1), 0 * seen.atoms, score)


def _best_rival(summary: Summary, seen: Survey, discrete: bool) -> _Model:
    """The best of: the atoms alone, and with mixtures of each size in the two best frames."""
    evidence, body = seen.evidence, seen.body
    pair, edges, singles = seen.best_frames(summary, discrete)
    mixed = jax.vmap(
        lambda frame, edges: curves.fit_mixtures(
            frame, edges, body, evidence.noise, MAX_COMPONENTS, discrete
        )
    )(pair, edges)
    # The single curves, which call nothing noise, join each frame's list as its first entry.
    listed = jax.tree.map(lambda a, b: jnp.concatenate([a[:, None], b], axis=1), singles, mixed)
    members = jax.scipy.linalg.block_diag(1, curves.memberships(MAX_COMPONENTS)) > 0
    members = jnp.vstack([members, jnp.zeros_like(members[:1])])
    sizes, totals = members.sum(axis=1), listed.counts.sum(axis=-1)

    def score(expected: Array, totals: Array, member: Array) -> Array:
        expected = jnp.where(member[:, None], expected, 0).sum(axis=0) + seen.atoms
        aside = jnp.maximum(body.sum() - jnp.where(member, totals, 0).sum(), 0)
        least = jnp.minimum(curves.LEAST_COUNT, 0.05 * evidence.counts.sum())
        least = jnp.where(member.sum() > 1, curves.LEAST_COUNT, least)
        valid = (~member | (totals >= least)).all() & (aside < evidence.counts.sum() / 2)
        return jnp.where(valid, evidence.log_likelihood(expected, aside), -jnp.inf)

    scores = jax.vmap(jax.vmap(score, (None, None, 0)), (0, 0, None))(
        listed.expected, totals, members
    )
    prices = criterion.transform_price(pair.transform)[:, None]
    prices += criterion.COMPONENT_PRICE * (sizes - 1)
    scores -= evidence.priced(prices) + criterion.ATOM_PRICE * (seen.atoms > 0).sum()
    which, row = jnp.unravel_index(jnp.argmax(scores), scores.shape)
    slots = np.arange(MAX_COMPONENTS)
    places = jnp.argmax(members[row]) + jnp.where(slots < sizes[row], slots, 0)
    frame = jax.tree.map(lambda leaf: leaf[which], pair)
    fits = jax.tree.map(lambda leaf: leaf[which, places], listed.fits)
    return _Model(frame, fits, sizes[row], seen.atoms, scores[which, row])


def _assemble(summary: Summary, model: _Model, dispersion: Array, discrete: bool) -> FitResult:
    assert summary.ties is not None
    transform, framed = model.frame

    def finish(fit: Refit) -> Transformed:
        curve = average_shapes(fit.data, fit.solution, dispersion, discrete)
        base = assembly.to_distribution(framed, curve, fit.kept, discrete, tails=True)
        return assembly.to_transformed(base, transform)

    used = jnp.arange(MAX_COMPONENTS) < model.size
    held = jnp.where(used[:, None], model.fits.kept.counts, 0)
    order = jnp.argsort(jnp.where(used, jax.vmap(lambda data: data.mean)(model.fits.data), jnp.inf))
    fits = jax.tree.map(lambda leaf: leaf[jnp.where(used, order, order[0])], model.fits)
    totals, parts = held.sum(axis=1)[order], jax.vmap(finish)(fits)
    values, counts = in_slots(model.atoms, summary.ties)
    stand_in = assembly.stand_in(parts, values[0])
    parts = jax.tree.map(lambda a, b: jnp.where(model.size > 0, a, b), parts, stand_in)
    weights = jnp.where(model.size > 0, totals / totals.sum(), jnp.arange(MAX_COMPONENTS) == 0)
    n = counts.sum() + totals.sum()
    dist = WithAtoms(values, counts / n, totals.sum() / n, LogConcaveMixture(weights, parts))
    return assembly.to_wide_result(summary, dist, held.sum(axis=0), model.atoms)
