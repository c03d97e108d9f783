"""Sorting traced rows."""

import jax


def sort_on_device(
    values: jax.Array, weights: jax.Array | None
) -> tuple[jax.Array, jax.Array | None]:
    if weights is None:
        return jax.numpy.sort(values, axis=1), None
    values, weights = jax.lax.sort((values, weights), dimension=1, num_keys=1)
    return values, weights
