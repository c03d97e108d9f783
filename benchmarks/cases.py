"""One call of each estimator, for the benchmarks and tests of a GPU. The main ones come first."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import lcjax

# The accuracy of method='tv' and of `project`.
EPS = 0.05
# Two devices agree if their figures for a typical dataset differ by under this share.
TYPICAL_DIFFERENCE = 0.002
# Rounding may tip a dataset to another choice. Only a hundredth may differ by more than this.
LARGE_DIFFERENCE = 0.1


class Case(NamedTuple):
    function: Callable[[jax.Array], Any]  # of samples with the shape (datasets, length)
    datasets: int  # one chunk, on an accelerator
    length: int = 1000

    def samples(self, datasets: int) -> np.ndarray:
        """Gamma data, with 5% of far values in every other dataset."""
        values = np.random.default_rng(0).gamma(3, size=(datasets, self.length))
        values[::2, : self.length // 20] += 100
        return values.astype(np.float32)


def _censored(samples: jax.Array) -> Any:
    return lcjax.fit_intervals(samples.clip(max=5), jnp.where(samples < 5, samples, np.inf))


def _projected(samples: jax.Array) -> Any:
    edges = np.arange(17, dtype=np.float32)
    below = (samples[:, :, None] < edges[None, None]).sum(axis=1)
    target = lcjax.PiecewiseLinear.from_histogram(edges, jnp.diff(below))
    return lcjax.project(target, eps=EPS)


CASES = {
    "fit, method='tv', n = 10,000": Case(
        functools.partial(lcjax.fit, method="tv", eps=EPS), 512, length=10_000
    ),
    "fit": Case(lcjax.fit, 4096),
    "gradient of fit": Case(jax.grad(lambda x: lcjax.fit(x).dist.icdf(0.9).sum()), 4096),
    "fit, discrete": Case(lambda x: lcjax.fit(x.round(), discrete=True), 4096),
    "fit, transform='auto'": Case(functools.partial(lcjax.fit, transform="auto"), 1024),
    "fit, method='mle'": Case(functools.partial(lcjax.fit, method="mle"), 4096),
    "fit_auto": Case(lcjax.fit_auto, 4096),
    "fit_auto, n = 10,000": Case(lcjax.fit_auto, 4096, length=10_000),
    "fit_pooled, n = 20": Case(lcjax.fit_pooled, 2048, length=20),
    "fit_intervals": Case(_censored, 4096),
    "fit_mixture": Case(functools.partial(lcjax.fit_mixture, components=2), 512),
    "fit_piecewise_linear": Case(lcjax.fit_piecewise_linear, 512),
    "log_concavity_test": Case(lambda x: lcjax.log_concavity_test(jax.random.key(0), x), 80),
    "project": Case(_projected, 256),
}


def figures(found: Any) -> np.ndarray:
    """Quantiles of a fit, or else the numbers themselves; a row for each dataset."""
    dist = found[0] if isinstance(found, tuple) else getattr(found, "dist", found)
    if hasattr(dist, "icdf"):
        return np.transpose(dist.icdf(np.linspace(0.05, 0.95, 7)[:, None]))
    return np.reshape(found, (len(found), -1))


def differences(found: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """For each dataset, relative to the size of the figures."""
    return np.abs(found - expected).mean(axis=1) / np.abs(expected).mean()


def agree(found: np.ndarray, expected: np.ndarray) -> bool:
    """False if there is a NaN."""
    typical, large = np.quantile(differences(found, expected), [0.5, 0.99], method="higher")
    return bool(typical < TYPICAL_DIFFERENCE and large < LARGE_DIFFERENCE)
