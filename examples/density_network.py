"""A small network that outputs a log-concave density for y given x.

The simulated noise is skewed, and its spread grows with x.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.scipy import stats

from lcjax import LogConcave
from lcjax.training import parameter_count, to_distribution

KNOTS = 6  # of each predicted density
HIDDEN = 16  # units in the hidden layer
ROWS = 1000  # of training data
STEPS = 600  # of the optimiser
NOISE_SHAPE = 2.0  # of a gamma law

Network = dict[str, Array]


def trend_and_spread(x: Array) -> tuple[Array, Array]:
    return jnp.sin(2 * x), 0.3 + 0.2 * x


def simulate(key: Array) -> tuple[Array, Array]:
    x_key, noise_key = jax.random.split(key)
    x = jax.random.uniform(x_key, (ROWS,), minval=-1, maxval=1)
    trend, spread = trend_and_spread(x)
    return x, trend + spread * jax.random.exponential(noise_key, (int(NOISE_SHAPE), ROWS)).sum(0)


def predict(network: Network, x: Array) -> LogConcave:
    hidden = jnp.tanh(x[:, None] * network["slopes"] + network["shifts"])
    return to_distribution(hidden @ network["output"] + network["bias"])


@jax.jit
def train(key: Array, x: Array, y: Array) -> Network:
    slopes, shifts = jax.random.normal(key, (2, HIDDEN))
    output = jnp.zeros((HIDDEN, parameter_count(KNOTS)))  # start from a standard bell
    network = {"slopes": slopes, "shifts": shifts, "output": output, "bias": output[0]}
    optimizer = optax.adam(optax.cosine_decay_schedule(0.01, STEPS))

    def step(_: int, carry: tuple) -> tuple:
        network, state = carry
        gradient = jax.grad(lambda network: -predict(network, x).log_prob(y).mean())(network)
        change, state = optimizer.update(gradient, state)
        return optax.apply_updates(network, change), state

    return jax.lax.fori_loop(0, STEPS, step, (network, optimizer.init(network)))[0]


def main() -> dict[str, float]:
    start_key, train_key, test_key = jax.random.split(jax.random.key(0), 3)
    network = train(start_key, *simulate(train_key))
    x, y = simulate(test_key)
    trend, spread = trend_and_spread(x)
    best_gaussian = stats.norm.logpdf(y, trend + NOISE_SHAPE * spread, NOISE_SHAPE**0.5 * spread)
    return {
        "the truth": float(stats.gamma.logpdf(y, NOISE_SHAPE, trend, spread).mean()),
        "the network": float(predict(network, x).log_prob(y).mean()),
        "the best Gaussian": float(best_gaussian.mean()),
    }


if __name__ == "__main__":
    for name, score in main().items():
        print(f"held-out log-likelihood of {name:18} {score:.3f}")
