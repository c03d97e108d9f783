"""Forward selection of a model, by penalised likelihood on a dataset's blocks of sorted values.

A model is point masses (atoms) and log-concave components (curves). Values that it gives to neither
are scored as uniform noise. The plain fit, one curve with no transform, is the best at first.

The candidates are two mixtures: one on the data's own scale, and one after the likeliest transform.
The caller repeats `advance`, which gives both one more component, while `goes_on` holds. It then
calls `overlapped` where it `overlaps`. All fits here are quick ones; `chosen.py` does the last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.distributions.compiled import rows_of
from lcjax.distributions.transform import IDENTITY
from lcjax.results.status import Status
from lcjax.steps.choice.atoms import heaviest_ties
from lcjax.steps.choice.exploration import Explored
from lcjax.steps.choice.heavy_tails import tail_misfit
from lcjax.steps.choice.likelihood import Binned
from lcjax.steps.choice.penalties import COMPONENT_PENALTY, CUT_PENALTY, Complexity, in_nats, score
from lcjax.steps.control import select
from lcjax.steps.mixture.components import FEWEST_FOR_CURVE, Curves
from lcjax.steps.mixture.cuts import Split, core_and_base, cut_at_valley, grow
from lcjax.steps.mixture.em import EM_STEPS, Sample, run_em, run_normal_em
from lcjax.steps.polish.refit import Refit
from lcjax.steps.sizes import LARGE_WIDE, MAX_COMPONENTS
from lcjax.steps.summary import Summary

# The search starts if the plain fit's `possible_gain` in log likelihood is over this times log n,
# or if it sets any value aside. This is low, since a transform gains more than that estimate shows.
FIRST_GAIN = 0.1
# A further component is tried if it could gain more than its penalty, or this share is set aside.
MIXTURE_ASIDE = 0.01
# A score loses TAIL_WEIGHT * `tail_misfit`: high quantiles matter more than their few values show.
TAIL_WEIGHT = 3.0
# Steps of EM that take normal densities from parts that abut to parts that overlap.
OVERLAP_STEPS = 48


class Candidate(NamedTuple):
    """A model. Its curves are all on one scale."""

    is_transformed: Array
    curves: Curves  # (MAX_COMPONENTS,)
    used: Array  # which of them
    atoms: Array  # (blocks,): the counts that belong to atoms
    score: Array  # the log likelihood, less the penalty


class Search(NamedTuple):
    best: Candidate
    candidates: Curves  # (2, MAX_COMPONENTS): with no transform, and with the likeliest
    core: Array  # (blocks,): the counts that the plain fit kept
    size: Array  # the components that each candidate has so far
    goes_on: Array
    overlaps: Array  # whether the best model has several components, and values to show how


def begin(summary: Summary, explored: Explored, plain: Refit) -> Search:
    """The `plain` fit is the best, unless atoms alone do better."""
    assert summary.ties is not None
    binned, one = explored.binned, Curves.of(plain, explored.samples.edges[0])
    curves = one.repeated(MAX_COMPONENTS)
    fit = binned.log_likelihood(one.expected, one.counts)
    fit -= TAIL_WEIGHT * tail_misfit(binned, one.expected, one.counts, 0)
    # With an atom and too few other values, the plain fit collapses onto the atom and sets the
    # others aside. It is then disqualified.
    others = (binned.counts - explored.atoms).sum()
    is_mostly_atoms = (explored.atoms > 0).any() & (others < FEWEST_FOR_CURVE)
    sets_aside = (binned.counts - one.counts).sum() > 0.5
    fit = jnp.where(explored.needs_atom | (is_mostly_atoms & sets_aside), -jnp.inf, fit)
    nothing, first = 0 * explored.atoms, jnp.arange(MAX_COMPONENTS) == 0
    best = Candidate(jnp.asarray(False), curves, first, nothing, fit)

    ties = heaviest_ties(binned.counts, summary.ties)
    # A model of atoms alone, at the commonest values. Any other values are scored as noise, so that
    # a curve wins if one suits them.
    fit = binned.log_likelihood(nothing, nothing, ties)
    fit = score(fit, binned.n, Complexity(IDENTITY, components=0, atoms=(ties > 0).sum()))
    only_atoms = best._replace(used=jnp.zeros_like(first), atoms=ties, score=fit)

    goes_on = _falls_short(best, binned, FIRST_GAIN, 0) | (explored.atoms > 0).any()
    goes_on |= explored.expects_transform
    goes_on = (goes_on | (only_atoms.score > best.score)) & (summary.status == Status.OK)
    best = select(only_atoms.score > best.score, only_atoms, best)
    size, overlaps = jnp.zeros_like(summary.status), jnp.asarray(False)
    return Search(best, curves.repeated(2), one.counts, size, goes_on, overlaps)


def advance(state: Search, explored: Explored, discrete: bool) -> Search:
    """Give each candidate one more component, and keep the best model."""
    binned, size = explored.binned, state.size + 1
    used, n_atoms = jnp.arange(MAX_COMPONENTS) < size, (explored.atoms > 0).sum()

    def log_likelihood(expected: Array, held: Array) -> Array:
        return binned.log_likelihood(expected, held, explored.atoms)

    def grown(sample: Sample, kind: Array, mixture: Curves, is_transformed: Array) -> Candidate:
        split = _next_split(state, explored, sample, mixture, is_transformed)
        curves, fit = grow(sample, mixture, state.size, split, log_likelihood, discrete)
        fit -= TAIL_WEIGHT * tail_misfit(binned, *curves.total(used), explored.atoms)
        # If pooling found that the table needs a transform, that is the default and has no penalty.
        is_default = explored.expects_transform & is_transformed
        complexity = Complexity(jnp.where(is_default, IDENTITY, kind), size, n_atoms)
        fit = score(fit, binned.n, complexity, is_default)
        fit = jnp.where(explored.admits(curves, used), fit, -jnp.inf)
        return Candidate(is_transformed, curves, used, explored.atoms, fit)

    is_transformed = jnp.array([False, True])
    candidates = jax.vmap(grown)(explored.samples, explored.kinds, state.candidates, is_transformed)
    candidate = rows_of(candidates, jnp.argmax(candidates.score), 1)
    best = select(candidate.score > state.best.score, candidate, state.best)
    aside = MIXTURE_ASIDE * binned.counts.sum()
    goes_on = (size < MAX_COMPONENTS) & _falls_short(best, binned, COMPONENT_PENALTY, aside)
    # Each component must have enough values to be a mode.
    goes_on &= explored.samples.blocks.counts[0].sum() >= (size + 1) * explored.least_mode
    is_long = rows_of(explored.samples.blocks, 0, 1).size.blocks == LARGE_WIDE.blocks
    overlaps = (best.used.sum() > 1) & is_long
    return Search(best, candidates.curves, state.core, size, goes_on, overlaps)


def overlapped(model: Candidate, explored: Explored, discrete: bool) -> Candidate:
    """The same number of components, started from normal densities, if that fits about as well.

    Parts that were cut apart sum to a good density, but each stops at the cut, where it should
    overlap its neighbour.
    """
    sample = rows_of(explored.samples, model.is_transformed.astype(int), 1)

    def log_likelihood(curves: Curves) -> Array:
        fit = explored.binned.log_likelihood(*curves.total(model.used), model.atoms)
        return jnp.where(explored.admits(curves, model.used), fit, -jnp.inf)

    held = jnp.where(model.used[:, None], model.curves.counts, 0)
    starts = run_normal_em(sample.blocks, sample.noise, held, OVERLAP_STEPS)
    curves, fit = run_em(sample, sample.blocks.counts, starts, EM_STEPS, log_likelihood, discrete)
    # The place of each cut was a free parameter of the old fit, which pays for it here.
    cuts = in_nats(CUT_PENALTY * (model.used.sum() - 1), explored.binned.n)
    wins = fit > log_likelihood(model.curves) - cuts
    return model._replace(curves=select(wins, curves, model.curves))


def _next_split(
    state: Search, explored: Explored, sample: Sample, mixture: Curves, is_transformed: Array
) -> Split:
    """The counts from which each candidate's new component starts.

    The first component gets all the data if it is transformed, since far values may be a heavy
    tail; and otherwise the data without flat noise. A transformed one is next split, if it can be,
    into what the plain fit kept and a broad component under it. Any other split is at a valley.
    """
    counts, least = sample.blocks.counts, explored.least_mode
    first = Split.whole(jnp.where(is_transformed, counts, explored.clean))
    layers, has_base = core_and_base(state.core, counts, least)
    cut = cut_at_valley(sample.blocks, mixture, state.size, least)
    split = select(is_transformed & has_base & (state.size == 1), layers, cut)
    return select(state.size == 0, first, split)


def _falls_short(model: Candidate, binned: Binned, gain: float, aside: Array | float) -> Array:
    """Whether the search should go on: a better shape could `gain` this times log n, the tails fit
    badly, more than `aside` values are set aside, or the model is disqualified.
    """
    expected, held = model.curves.total(model.used)
    fits = binned.possible_gain(expected, model.atoms) <= in_nats(gain, binned.n)
    tails = TAIL_WEIGHT * tail_misfit(binned, expected, held, model.atoms)
    fits &= tails <= in_nats(COMPONENT_PENALTY, binned.n)
    keeps = (binned.counts - held - model.atoms).sum() <= jnp.maximum(aside, 0.5)
    return ~(fits & keeps & (model.score > -jnp.inf))
