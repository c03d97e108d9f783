"""Other ways to fit a density. Each maps samples to a distribution function and a time for each."""

import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import special, stats

Cdf = Callable[[np.ndarray], np.ndarray]


class Fit(NamedTuple):
    cdf: Cdf | None  # None if the peer failed
    seconds: float


def logcondens(samples: Sequence[np.ndarray]) -> list[Fit]:
    """R's `activeSetLogCon`, the maximum-likelihood fit."""
    return _in_r("logcondens", samples)


def smoothed(samples: Sequence[np.ndarray]) -> list[Fit]:
    """logcondens' MLE, blurred by the normal kernel that restores the sample's variance."""
    return _in_r("smoothed", samples)


def logconcens(samples: Sequence[np.ndarray]) -> list[Fit]:
    """R's `logcon`: the same MLE as logcondens', with its inner loops in C."""
    return _in_r("logconcens", samples)


def r_has(package: str) -> bool:
    test = f"quit(status = !requireNamespace('{package}', quietly = TRUE))"
    return subprocess.run(["Rscript", "-e", test], check=False).returncode == 0


def logconph(lows: Sequence[np.ndarray], highs: Sequence[np.ndarray]) -> list[Fit]:
    """R's `logconcave`, the maximum-likelihood fit to intervals of positive numbers."""
    return _in_r("logconPH", [np.append(*ends) for ends in zip(lows, highs, strict=True)])


def _in_r(peer: str, samples: Sequence[np.ndarray]) -> list[Fit]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "samples.txt")
        path.write_text("".join(" ".join(map(repr, row.tolist())) + "\n" for row in samples))
        command = ["Rscript", Path(__file__).with_name("peers.R"), peer, path]
        lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    rows = [np.array(line.replace("NA", "nan").split(), float) for line in lines.splitlines()]
    return [Fit(_log_linear(*np.split(r[1:], 2)) if len(r) > 1 else None, r[0]) for r in rows]


def gibbus(samples: Sequence[np.ndarray]) -> list[Fit]:
    """A smooth log-concave maximum-likelihood fit, with its defaults."""
    from gibbus import Distribution

    return [_timed(lambda row=row: Distribution().fit(row).cdf) for row in samples]


def kde(samples: Sequence[np.ndarray]) -> list[Fit]:
    """A Gaussian kernel estimate, with Silverman's outlier-resistant rule for the bandwidth."""

    def fit(row: np.ndarray) -> Cdf:
        width = 0.9 * min(row.std(), stats.iqr(row) / 1.34 or np.inf) * len(row) ** -0.2
        return lambda x: special.ndtr((x[:, None] - row) / width).mean(axis=1)

    return [_timed(lambda row=row: fit(row)) for row in samples]


def kde1d(samples: Sequence[np.ndarray]) -> list[Fit]:
    """A local-likelihood kernel estimate, from pyvinecopulib, with its defaults."""
    from pyvinecopulib.core import Kde1d

    def fit(row: np.ndarray) -> Cdf:
        estimate = Kde1d()
        estimate.fit(row)
        return estimate.cdf

    return [_timed(lambda row=row: fit(row)) for row in samples]


def empirical(samples: Sequence[np.ndarray]) -> list[Fit]:
    return [_timed(lambda row=row: stats.ecdf(row).cdf.evaluate) for row in samples]


def _timed(fit: Callable[[], Cdf]) -> Fit:
    start = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore"):
            cdf = fit()
    except (RuntimeError, ValueError, ArithmeticError):
        cdf = None
    return Fit(cdf, time.perf_counter() - start)


def _log_linear(knots: np.ndarray, heights: np.ndarray) -> Cdf:
    def cdf(x: np.ndarray) -> np.ndarray:
        ends = np.clip(x[:, None], knots[:-1], knots[1:])
        at_ends = np.interp(ends, knots, heights)
        falls = -np.abs(at_ends - heights[:-1])
        tops = np.exp(np.maximum(at_ends, heights[:-1]))
        return ((ends - knots[:-1]) * tops * special.exprel(falls)).sum(axis=1)

    return cdf
