"""Right-censored lifetimes: start from a plain fit, then tune it under the censored likelihood.

A log-concave lifetime has a rising hazard, the usual model of wear. The data is simulated.
"""

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import lcjax
from lcjax.training import tune

SCALES = np.array([800.0, 1000.0, 1500.0])  # hours, for three makes of a part
SHAPE = 2.0  # of their Weibull laws
UNITS = 1000


def main() -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    lifetimes = SCALES * rng.weibull(SHAPE, (UNITS, len(SCALES)))
    watched = rng.uniform(0, 3000, lifetimes.shape)
    hours, failed = np.minimum(lifetimes, watched), lifetimes <= watched

    def loss(dist: lcjax.LogConcave) -> Array:
        # A part that still works tells us only that it outlives its hours.
        return -jnp.where(failed, dist.log_prob(hours), dist.log_sf(hours)).mean(axis=0)

    plain = lcjax.fit(hours.T, support=(0, np.inf)).dist
    tuned, _ = tune(plain, loss, optax.adam(0.02), steps=300)
    return {
        "true": SCALES * np.log(2) ** (1 / SHAPE),
        "ignoring censoring": np.asarray(plain.icdf(0.5)),
        "tuned": np.asarray(tuned.icdf(0.5)),
    }


if __name__ == "__main__":
    for name, medians in main().items():
        print(f"median life, {name:20}", medians.round())
