"""Let a SQL engine count by group and bucket, and fit the counts: DuckDB over Parquet files.

Only the counts leave the engine, so the table may be of any size. The latencies are simulated.
"""

import tempfile
from pathlib import Path

import duckdb
import numpy as np
import polars as pl

import lcjax

BUCKETS_PER_DECADE = 10
MEDIANS = {"cart": 20.0, "login": 90.0, "search": 350.0}  # milliseconds
SIGMA = 0.6

# A whole number stands for all that rounds to it, so its buckets meet halfway between two of them.
# Otherwise a narrow bucket may hold none, and the fit would take its full neighbours for spikes.
# Zero has no logarithm, and goes in one far bucket. That is "under 0.5" among whole numbers, and
# among others the fit sets it aside.
QUERY = """
    WITH counts AS (
        SELECT service, floor($k * log10(greatest(ms, 1e-9))) AS bucket,
            count(*) AS requests, bool_and(ms = round(ms)) AS all_whole
        FROM read_parquet($files) WHERE ms >= 0 GROUP BY ALL
    ), buckets AS (
        SELECT service, requests, pow(10, bucket / $k) AS low, pow(10, (bucket + 1) / $k) AS high,
            bool_and(all_whole) OVER (PARTITION BY service) AS whole
        FROM counts
    )
    SELECT service, requests,
        CASE WHEN NOT whole THEN low WHEN low < 1 THEN 0 ELSE ceil(low) - 0.5 END AS low,
        CASE WHEN NOT whole THEN high ELSE ceil(high) - 0.5 END AS high
    FROM buckets
"""


def fit_files(files: str) -> tuple[np.ndarray, lcjax.FitResult]:
    with duckdb.connect() as engine:
        counts = engine.execute(QUERY, {"files": files, "k": BUCKETS_PER_DECADE}).fetchnumpy()
    return lcjax.fit_groups(
        counts["low"],
        counts["service"],
        high=counts["high"],
        weights=counts["requests"],
        transform="log",
    )


def main() -> dict[str, float]:
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for day in range(3):
            which = rng.integers(len(MEDIANS), size=100_000)
            ms = np.array([*MEDIANS.values()])[which] * rng.lognormal(0, SIGMA, len(which))
            ms[:1000] = 60_000  # timeouts
            table = pl.DataFrame({"service": np.array([*MEDIANS])[which], "ms": ms})
            table.write_parquet(Path(folder, f"{day}.parquet"))
        services, result = fit_files(str(Path(folder, "*.parquet")))
    return dict(zip(services, np.asarray(result.dist.icdf(0.99)).tolist(), strict=True))


if __name__ == "__main__":
    for service, slow in main().items():
        print(f"{service}: 99% of the requests that do not time out take under {slow:.0f} ms")
