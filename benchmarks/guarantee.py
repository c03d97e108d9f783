"""Plot what the paper promises: the rate in n, robustness, time, and the number of pieces.

    taskset -c 0 python benchmarks/guarantee.py  # writes docs/images/guarantee-*.png
    python benchmarks/guarantee.py --quick --output plots

Errors are total variation distances to the standard normal that the samples come from. The "tv"
fits use the default eps, which stops shrinking at 0.01.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import lcjax

COLORS = {"tv": "C0", "robust": "C1", "mle": "C3"}
GUIDE = {"color": "0.45", "linestyle": "--", "linewidth": 1}
# The contaminated samples hold a narrow cluster this many standard deviations out.
CLUSTER_MEAN = 4.0
# Its own standard deviation.
CLUSTER_SPREAD = 0.2
SAMPLE_SIZE = 1000
# A timed batch is one chunk.
TIMED_DATASETS = 32


class Plan(NamedTuple):
    datasets: int
    sizes: tuple[int, ...]
    shares: tuple[float, ...]
    lattice_eps: tuple[float, ...]
    piece_eps: tuple[float, ...]


FULL = Plan(
    datasets=5,
    sizes=(10**2, 10**3, 10**4, 10**5, 10**6),
    shares=(0, 0.05, 0.1, 0.2, 0.3, 0.4),
    lattice_eps=(0.1, 0.07, 0.05, 0.04, 0.025, 0.018, 0.013, 0.01, 0.007, 0.005),
    piece_eps=(1e-1, 1e-2, 1e-3, 1e-4),
)
QUICK = Plan(2, (10**2, 10**3), (0, 0.4), (0.2, 0.1), (1e-1, 1e-2))


def standard_normal() -> lcjax.LogConcave:
    """On knots so close that it is within 1e-5 of the true one."""
    knots = np.linspace(-6, 6, 601)
    return lcjax.LogConcave.from_knots(knots, -(knots**2) / 2)


def errors(samples: np.ndarray, method: str) -> np.ndarray:
    return np.asarray(lcjax.tv_distance(lcjax.fit(samples, method=method).dist, standard_normal()))


def draw_line(axes: Axes, x: Any, y: Any, label: str, color: str) -> None:
    """Plot a series, and print it so that the figures can be quoted."""
    axes.plot(x, y, "o-", markersize=4, color=color, label=label)
    print(f"  {label}:", ", ".join(f"{a:g}: {b:.3g}" for a, b in zip(x, y, strict=True)))


def error_against_size(axes: Axes, plan: Plan) -> None:
    rng = np.random.default_rng(0)
    batches = [rng.normal(size=(plan.datasets, n)) for n in plan.sizes]
    for method in ("tv", "robust"):
        means = [errors(samples, method).mean() for samples in batches]
        draw_line(axes, plan.sizes, means, method, COLORS[method])
    axes.plot(plan.sizes, np.array(plan.sizes) ** -0.4, label="$n^{-2/5}$", **GUIDE)
    axes.set(xscale="log", yscale="log", xlabel="sample size n", ylabel="mean error")


def error_against_contamination(axes: Axes, plan: Plan) -> None:
    rng, shares = np.random.default_rng(1), np.array(plan.shares)
    samples = rng.normal(size=(len(shares), plan.datasets, SAMPLE_SIZE))
    foreign = np.arange(SAMPLE_SIZE) < SAMPLE_SIZE * shares[:, None, None]
    samples = np.where(foreign, CLUSTER_MEAN + CLUSTER_SPREAD * samples, samples)
    for method, color in COLORS.items():
        draw_line(axes, 100 * shares, errors(samples, method).mean(axis=1), method, color)
    axes.plot(100 * shares, shares, label="the share itself", **GUIDE)
    axes.set(xlabel=f"share of {SAMPLE_SIZE} values in a cluster at 4 (%)", ylabel="mean error")


def seconds(function: Callable[..., Any], *arguments: Any) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start


def time_against_size(axes: Axes, plan: Plan) -> None:
    """The whole of `fit`, in a batch, at the paper's sample size for each eps: n = eps^(-5/2)."""
    rng, sizes, times = np.random.default_rng(2), [], []
    for eps in plan.lattice_eps:
        sizes.append(round(eps**-2.5))
        samples = rng.normal(size=(TIMED_DATASETS, sizes[-1]))
        work = partial(lcjax.fit, samples, method="tv", eps=eps)
        times.append(min(seconds(work) for _ in range(3)) / TIMED_DATASETS)
    exponent = np.polyfit(np.log(sizes), np.log(times), 1)[0]
    draw_line(axes, sizes, times, f"tv: $n^{{{exponent:.2f}}}$ by least squares", COLORS["tv"])
    growth = np.array(sizes) / sizes[0]
    axes.plot(sizes, times[0] * growth**1.6, label="the paper's $n^{1.6}$", **GUIDE)
    axes.plot(sizes, times[0] * growth, label="$n$", **{**GUIDE, "linestyle": ":"})
    axes.set(xscale="log", yscale="log", ylabel="seconds a dataset, once compiled")
    axes.set_xlabel(r"sample size n, with $\epsilon = n^{-2/5}$")


def pieces_against_accuracy(axes: Axes, plan: Plan) -> None:
    samples, eps = np.random.default_rng(3).normal(size=SAMPLE_SIZE), np.array(plan.piece_eps)
    for method, dash in (("tv", "-"), ("robust", ":")):
        dist = lcjax.fit(samples, method=method).dist
        lines = [dist.to_piecewise_linear(value) for value in plan.piece_eps]
        worst = np.max([lcjax.tv_distance(line, dist) for line in lines] / eps)
        counts = [np.count_nonzero(line.masses) for line in lines]
        label = rf"{method} fit: error at most {worst:.2f} $\epsilon$"
        draw_line(axes, eps, counts, label, COLORS[method])
        axes.lines[-1].set_linestyle(dash)  # the two lines nearly coincide
    axes.plot(eps, eps**-0.5, label=r"$\epsilon^{-1/2}$", **GUIDE)
    axes.set(xscale="log", yscale="log", xlabel=r"$\epsilon$", ylabel="linear pieces")


PLOTS = {
    "rate": ("Error against sample size", error_against_size),
    "contamination": ("Error against contamination", error_against_contamination),
    "time": ("Time against sample size", time_against_size),
    "pieces": ("Pieces against accuracy", pieces_against_accuracy),
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Plot what the paper promises.")
    parser.add_argument("--quick", action="store_true", help="two points a curve")
    parser.add_argument("--only", nargs="+", choices=PLOTS, default=list(PLOTS))
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[1] / "docs/images")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        title, draw = PLOTS[name]
        print(title, flush=True)
        figure = Figure(figsize=(4.6, 3.3), layout="constrained")
        axes = figure.subplots()
        draw(axes, QUICK if options.quick else FULL)
        axes.set_title(title)
        axes.legend(frameon=False, fontsize="small")
        axes.spines[["top", "right"]].set_visible(False)
        figure.savefig(options.output / f"guarantee-{name}.png", dpi=100)


if __name__ == "__main__":
    main()
