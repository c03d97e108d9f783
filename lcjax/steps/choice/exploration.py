"""What all candidate models of a dataset share: its atoms, its far junk, and its frames."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.distributions.arrays import OUTWARDS
from lcjax.distributions.entrywise import divide
from lcjax.steps.choice import frames, likelihood
from lcjax.steps.choice.atoms import atoms_and_dispersion
from lcjax.steps.choice.fence import LARGE_SHARE, is_junk
from lcjax.steps.choice.heavy_tails import LEAST_NOISE_SHARE
from lcjax.steps.choice.laplace import spread_of_constant
from lcjax.steps.choice.likeliest import likeliest_transform
from lcjax.steps.control import stacked
from lcjax.steps.mixture.components import FEWEST_FOR_CURVE, Curves, least_for_mode
from lcjax.steps.mixture.em import Sample
from lcjax.steps.mixture.flat_noise import without_flat_noise
from lcjax.steps.noise import measure_cells
from lcjax.steps.sizes import MODE_SHARE
from lcjax.steps.summary import Summary

# Where the junk is gone already, a mode may be this small, as a slow path among requests is.
FENCED_SHARE = 0.01
# However lumpy the counts are, they hold the information of this many independent values.
FEWEST_INDEPENDENT = 256
# A cell lies in a valley if a component expects over VALLEY_RATIO * (its count + 1) there.
VALLEY_RATIO = 3.0


class Explored(NamedTuple):
    binned: likelihood.Binned
    atoms: Array  # counts in each block
    samples: Sample  # (2,): what is neither atom nor junk, in each frame
    clean: Array  # the same counts without any flat noise
    kinds: Array  # (2,): of the frames' transforms
    needs_atom: Array
    expects_transform: Array  # whether other data has shown that one is needed
    least_mode: Array  # the count that each of several components must hold

    def admits(self, curves: Curves, used: Array) -> Array:
        """Whether each of those `used` holds enough. It takes a mode to be one of several.

        What a component expects in an empty valley does not count. Otherwise a small cluster could
        reach across to its neighbour's tail, and take what it lacks from there.
        """
        unmet = curves.expected - VALLEY_RATIO * (self.binned.counts + 1)
        is_mixture = used.sum() > 1
        sizes = (curves.counts - jnp.where(is_mixture & (unmet > 0), unmet, 0)).sum(axis=1)
        lightest = jnp.where(used, sizes, jnp.inf).min()
        return lightest >= jnp.where(is_mixture, self.least_mode, self.least_curve)

    @property
    def least_curve(self) -> Array:
        """The count that a lone curve must hold. Beside atoms, fewer get a Laplace law."""
        small = jnp.minimum(MODE_SHARE * self.binned.counts.sum(), FEWEST_FOR_CURVE)
        return jnp.where((self.atoms > 0).any(), FEWEST_FOR_CURVE, small)


def explore(
    summary: Summary,
    discrete: bool,
    exact: Array | None = None,
    heavy: Array | None = None,
    scattered_share: float = LARGE_SHARE,
) -> tuple[Explored, frames.Frame]:
    """Also two frames, along a first axis: with no transform, and with the likeliest.

    Atoms are sought only if the summary has counted its ties. If it is of a pilot, this share came
    from `exact` values, and its junk is gone already. `heavy` is 1 if other data has shown a tail
    that no log-concave law has. `scattered_share` is as for `is_junk`.
    """
    blocks, ties = summary.blocks, summary.ties
    counts, of_all = blocks.counts, frames.quantiles_of(blocks)
    centre, scale = frames.centre_and_scale(of_all)
    low, high, mean = (divide(x - centre, scale) for x in blocks[:3])
    standard = blocks._replace(low=low, high=high, mean=mean)

    def dispersion_of(loose: Array) -> Array:
        found = measure_cells(standard._replace(counts=loose)).dispersion
        if exact is None:
            return jnp.clip(counts.sum() / FEWEST_INDEPENDENT, 1, found)
        return 1 + exact * (found - 1)  # the steps between the bins of a pilot are not noise

    if ties is None:
        atoms, needs_atom, exempt = 0 * counts, jnp.asarray(False), counts < 0
        dispersion = dispersion_of(counts)
    else:
        (atoms, needs_atom), dispersion = atoms_and_dispersion(blocks, ties, dispersion_of)
        # A far atom is a sentinel, unless it is zero or most of the data.
        exempt = (atoms > 0) & ((ties.values == 0) | (ties.counts > counts.sum() / 2))
        own = frames.centre_and_scale(frames.quantiles_of(blocks._replace(counts=counts - atoms)))
        has_body = ((counts - atoms).sum() >= FEWEST_FOR_CURVE) & (own[1] > 0)
        # Strays beside a constant set the summary's scale themselves, and so would never be far.
        constant = ties.values[jnp.argmax(ties.counts)]
        is_constant = needs_atom & ((atoms > 0).sum() == 1) & (constant != 0)
        scale = jnp.minimum(spread_of_constant(constant) / summary.scale, 1)
        scale = jnp.where(is_constant & (blocks.step == 0), scale, 1)
        centre, scale = jnp.where(has_body, own[0], centre), jnp.where(has_body, own[1], scale)
        needs_atom &= not discrete  # on the integers, a curve can hold one value
    junk = counts < 0
    if exact is None:
        junk = is_junk(blocks, counts - atoms, centre, scale, dispersion, scattered_share, ties)
    junk &= jnp.where(junk & ~exempt, 0, counts).sum() >= summary.least_kept
    body, atoms = jnp.where(junk, 0, counts - atoms), jnp.where(junk & ~exempt, 0, atoms)
    quantiles = frames.quantiles_of(blocks._replace(counts=body))
    binned = likelihood.to_binned(summary, body + atoms, quantiles, dispersion)
    share = MODE_SHARE if exact is None else FENCED_SHARE
    least_mode = least_for_mode(binned.counts.sum(), share)
    summary = summary if discrete else _bounded_by_zeros(summary, atoms, body)
    transform = likeliest_transform(summary, blocks.with_counts(body), quantiles, binned, discrete)
    choices = stacked([(frames.identity(summary), of_all), (transform, quantiles)])
    both = jax.vmap(lambda choice: frames.reframe(summary, choice[0], choice[1], discrete))(choices)
    samples = jax.vmap(lambda frame: sample_in(frame, summary, binned, body))(both)
    clean = without_flat_noise(body, binned.noise, LEAST_NOISE_SHARE)
    kinds, expects = both.transform.kind, jnp.asarray(heavy is not None and heavy > 0)
    return Explored(binned, atoms, samples, clean, kinds, needs_atom, expects, least_mode), both


def _bounded_by_zeros(summary: Summary, atoms: Array, body: Array) -> Summary:
    """An atom at zero with all else on one side, as in rainfall, is where the support ends.

    On a grid, that is the far edge of its bin.
    """
    if summary.ties is None:
        return summary
    values, has_zeros = summary.ties.values, ((atoms > 0) & (summary.ties.values == 0)).any()
    reaches = ((atoms + body > 0) & (OUTWARDS[:, None] * values > 0)).any(axis=1)
    ends = has_zeros & ~reaches & reaches[::-1]
    edge = jnp.minimum(OUTWARDS * summary.support, summary.blocks.step * summary.scale / 2)
    return summary._replace(support=jnp.where(ends, OUTWARDS * edge, summary.support))


def sample_in(
    frame: frames.Frame, summary: Summary, binned: likelihood.Binned, counts: Array
) -> Sample:
    return Sample(frame.with_counts(counts), binned.edges_in(frame, summary), binned.noise)
