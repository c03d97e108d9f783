"""`method="tv"` beside a convex program on the integers, for docs/measurements/guarantee.md.

    taskset -c 0 python -m benchmarks.convex_program

Acharya, Daskalakis and Kamath (2015), and Canonne, Diakonikolas, Gouleakis and Rubinfeld (2016),
flatten the sample on a few intervals, and seek a concave log probability near the log of that, with
one unknown for each integer. This plain version is a linear program, solved by SciPy's HiGHS. It
minimises the weighted distance, so it has an answer even where their constraints would have none.
"""

import time
from functools import partial

import numpy as np
from scipy import optimize, sparse, stats

import lcjax
from benchmarks.speed import warm

# Values in each dataset.
SIZE = 1000
# Datasets of each kind. The program takes seconds for each.
DATASETS = 4
# The accuracy of method='tv'.
EPS = 0.05
# The law's standard deviation, and the share of noise.
CASES = ((10, 0), (100, 0), (1000, 0), (100, 0.05), (100, 0.1), (100, 0.2), (100, 0.4))


def convex_fit(sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The integers from the least value to the greatest, and their probabilities."""
    levels = np.linspace(0, 1, round(2 * len(sample) ** 0.4))
    edges = np.unique(np.append(np.quantile(sample, levels[:-1], method="lower"), sample.max() + 1))
    widths = np.diff(edges)
    flat = np.repeat(np.histogram(sample, edges)[0] / widths / len(sample), widths)
    # The unknowns are how far the log lies above the target, and how far below.
    bends = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (len(flat) - 2, len(flat)))
    costs = np.tile(flat / flat.max(), 2)
    gaps = optimize.linprog(costs, sparse.hstack([bends, -bends]), -bends @ np.log(flat)).x
    fitted = flat * np.exp(np.subtract(*np.split(gaps, 2)))
    return np.arange(edges[0], edges[-1]), fitted / fitted.sum()


def main() -> None:
    print('| sd | Noise | Program: error | time | `"tv"`: error | time |\n' + "|---" * 6 + "|")
    for sd, share in CASES:
        rng, law = np.random.default_rng(0), stats.nbinom(9, 9 / (9 + 3 * sd))
        samples, count = law.rvs((DATASETS, SIZE), random_state=rng), round(share * SIZE)
        samples[:, :count] = rng.integers(10 * sd, 20 * sd, (DATASETS, count))
        start, fits = time.perf_counter(), [convex_fit(sample) for sample in samples]
        theirs = (time.perf_counter() - start) / DATASETS
        error = np.mean([np.maximum(p - law.pmf(k), 0).sum() for k, p in fits])
        fit, k = (
            partial(lcjax.fit, samples, discrete=True, method="tv", eps=EPS),
            np.arange(20 * sd),
        )
        ours = np.maximum(law.pmf(k) - fit().dist.prob(k[:, None]).T, 0).sum(axis=1).mean()
        cells = f"{error:.3f}", f"{theirs * 1e3:,.0f} ms", f"{ours:.3f}"
        seconds = warm(fit) / DATASETS
        print(
            f"| {sd:,} | {share:.0%} | {' | '.join(cells)} | {seconds * 1e3:.1f} ms |", flush=True
        )


if __name__ == "__main__":
    main()
