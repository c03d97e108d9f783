"""Partition a table by key, fit each partition on a Dask cluster, and join the fits.

Give `Client` a scheduler's address, and the same function runs on many machines.
"""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import lcjax


def fit_partition(part: pd.DataFrame, value: str, key: str) -> tuple[np.ndarray, lcjax.FitResult]:
    return lcjax.fit_groups(part[value], part[key])


def fit_table(table: dd.DataFrame, value: str, key: str) -> tuple[np.ndarray, lcjax.FitResult]:
    """What `fit_groups` would give. The shuffle brings all rows of a key into one partition."""
    parts = table[[value, key]].shuffle(key).to_delayed()
    labels, results = zip(
        *dask.compute(*(dask.delayed(fit_partition)(part, value, key) for part in parts)),
        strict=True,
    )
    labels = np.concatenate(labels)
    order = pd.Series(labels).sort_values().index.to_numpy()  # a missing key goes last
    return labels[order], lcjax.concatenate(results)[order]


def sensor_readings() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    sensors = rng.integers(60, size=30_000)
    names = np.array([None, *(f"S{number:02}" for number in range(1, 60))])  # one has lost its tag
    return pd.DataFrame({"sensor": names[sensors], "reading": rng.gamma(2 + sensors)})


def main() -> tuple[np.ndarray, lcjax.FitResult]:
    # Dask spawns its workers, as JAX needs. lcjax runs threads of its own in each.
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster):
        return fit_table(dd.from_pandas(sensor_readings(), npartitions=5), "reading", "sensor")


if __name__ == "__main__":
    sensors, result = main()
    print(pd.DataFrame(result.summary(), index=sensors).head())
