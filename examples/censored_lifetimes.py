"""Right-censored lifetimes: a part that still works tells us only that it outlives its hours.

A log-concave lifetime has a rising hazard, the usual model of wear. The data is simulated.
"""

import numpy as np

import lcjax

SCALES = np.array([800.0, 1000.0, 1500.0])  # hours, for three makes of a part
SHAPE = 2.0  # of their Weibull laws
UNITS = 1000


def main() -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    lifetimes = SCALES[:, None] * rng.weibull(SHAPE, (len(SCALES), UNITS))
    watched = rng.uniform(0, 3000, lifetimes.shape)
    hours, failed = np.minimum(lifetimes, watched), lifetimes <= watched
    hours[:, :5] *= 3600  # logged in seconds by mistake

    plain = lcjax.fit(hours, support=(0, None))
    censored = lcjax.fit_intervals(hours, np.where(failed, hours, np.inf), support=(0, None))
    return {
        "true": SCALES * np.log(2) ** (1 / SHAPE),
        "ignoring censoring": np.asarray(plain.dist.icdf(0.5)),
        "as intervals": np.asarray(censored.dist.icdf(0.5)),
    }


if __name__ == "__main__":
    for name, medians in main().items():
        print(f"median life, {name:20}", medians.round())
