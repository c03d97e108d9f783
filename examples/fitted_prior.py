"""A prior fitted to past shops' daily sales, then updated in NumPyro by a new shop's first days.

The data is simulated; a few past records hold a year's sales where a day's belong.
"""

import jax
import numpy as np
import numpyro
from numpyro.distributions import Poisson
from numpyro.infer import MCMC, NUTS

import lcjax
from lcjax.numpyro import to_numpyro

SHAPE = 6.0  # of the gamma law of the shops' rates
SCALE = 2.0  # of that law
FIRST_DAYS = np.array([19, 14, 17])


def main() -> dict[str, tuple[float, float]]:
    past_rates = np.random.default_rng(0).gamma(SHAPE, SCALE, 1000)
    past_rates[:30] *= 365
    prior = to_numpyro(lcjax.fit(past_rates, support=(0, np.inf)).dist)

    def model() -> None:
        rate = numpyro.sample("rate", prior)
        numpyro.sample("sales", Poisson(rate), obs=FIRST_DAYS)

    chain = MCMC(NUTS(model), num_warmup=300, num_samples=2000, progress_bar=False)
    chain.run(jax.random.key(0))
    rates = chain.get_samples()["rate"]

    # With the true gamma prior, the posterior is a gamma law too.
    shape, scale = SHAPE + FIRST_DAYS.sum(), 1 / (1 / SCALE + len(FIRST_DAYS))
    return {
        "fitted prior": (float(rates.mean()), float(rates.std())),
        "true prior": (shape * scale, shape**0.5 * scale),
    }


if __name__ == "__main__":
    for name, (mean, deviation) in main().items():
        print(f"daily sales under the {name:13} {mean:.1f} +- {deviation:.1f}")
