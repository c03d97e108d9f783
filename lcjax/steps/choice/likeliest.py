"""Choose a transform with no fit: by the likelihood of a simple law after it, as Box and Cox do."""

import jax
import jax.numpy as jnp
from jax import Array

from lcjax.distributions.compiled import rows_of
from lcjax.distributions.transform import LOG, Transform
from lcjax.steps.choice import frames
from lcjax.steps.choice.likelihood import Binned
from lcjax.steps.choice.penalties import Complexity, score
from lcjax.steps.mirroring import restore_pair, restore_values
from lcjax.steps.summary import Blocks, Summary


def likeliest_transform(
    summary: Summary, body: Blocks, quantiles: Array, binned: Binned, discrete: bool
) -> Transform:
    """The best of those on offer, for the blocks of the `body`, which have these `quantiles`."""
    points = jnp.append(body.mean, frames.centre_and_scale(quantiles)[0])
    has_no_log = frames.for_logarithm(summary)[1]

    # The logarithm would make a count of 0 impossible.
    bans_zero = discrete & _lacks_possible_zero(summary, binned.counts)

    def merits(transform: Transform) -> Array:
        """Under a law with two tails, and under an exponential one from the lowest value."""
        # An atom at 0 may leave a trace of its count in the body, which rules nothing out.
        counts = jnp.where(has_no_log & (transform.kind == LOG), 0, body.counts)
        n, z = counts.sum(), frames.to_z(summary, transform, points)
        z, mode, shares = jnp.where(counts > 0, z[:-1], z[-1]), z[-1], counts / n
        two_tailed = jnp.maximum(_normal(z, shares), _laplace(z - mode, shares))
        fits = jnp.stack([two_tailed, _laplace(z - z.min(), shares)])
        fits -= (shares * transform.log_slope(restore_values(summary, z))).sum()  # the Jacobian
        scores = body.counts.sum() * fits / binned.dispersion
        # There is one logarithm, but the best asinh of several gains by chance.
        scores = score(scores, binned.n, Complexity(transform.kind), transform.kind == LOG)
        allowed = (body.counts.sum() - n < 0.5) & ~(bans_zero & (transform.kind == LOG))
        return jnp.where(jnp.isfinite(scores) & allowed, scores, -jnp.inf)

    offers = frames.on_offer(summary, body, quantiles, discrete)
    scores = jax.vmap(merits)(offers)
    # Pareto's law is exponential after the logarithm. For any other data, the exponential law
    # favours a transform that is too mild.
    best = jnp.argmax(scores.max(axis=1))
    return rows_of(offers, jnp.where(offers.kind[best] == LOG, best, jnp.argmax(scores[:, 0])), 1)


def _lacks_possible_zero(summary: Summary, counts: Array) -> Array:
    """Whether the least of these integers is 1, and the support goes on below it."""
    low, high = summary.loc + summary.scale * summary.blocks.with_counts(counts).ends
    least = restore_pair(summary, jnp.stack([low, high]))[0]  # the lower edge of its bin
    return (least > 0) & (least < 1) & (restore_pair(summary, summary.support)[0] <= 0)


def _normal(z: Array, shares: Array) -> Array:
    """The mean log density under the best normal law."""
    variance = (shares * (z - (shares * z).sum()) ** 2).sum()
    return -jnp.log(2 * jnp.pi * jnp.e * variance) / 2


def _laplace(z: Array, shares: Array) -> Array:
    """The same under the best skewed Laplace law with its mode at 0.

    Exponential tails are log-concave too. A normal law alone would squeeze them without need.
    """
    above, below = ((shares * jnp.maximum(side, 0)).sum() for side in (z, -z))
    return -1 - 2 * jnp.log(jnp.sqrt(above) + jnp.sqrt(below))
