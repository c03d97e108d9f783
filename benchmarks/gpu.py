"""What each estimator would cost on an H100, from the program that XLA compiles for one.

    JAX_PLATFORMS=cpu python -m benchmarks.gpu [NAME ...]

It needs the `cuda` extra, and no GPU. Nothing is run, so the last column is only an estimate.
"""

import sys
import time

from benchmarks import h100
from benchmarks.launches import Count, count

# The turns that are assumed for each loop whose length is data.
TURNS = (2, 4)
# Assumed, in seconds: to launch and run a small kernel. Larger ones take longer.
LAUNCH = 5e-6
# Assumed, in seconds: for the host to read a truth value, while the card stands idle.
WAIT = 20e-6


def seconds(found: Count) -> float:
    return found.launches * LAUNCH + found.waits * WAIT


def span(figures: list[float], style: str) -> str:
    return " to ".join(dict.fromkeys(format(figure, style) for figure in figures))


def main() -> None:
    print("| | Datasets | CPU s to compile | Scratch MB | Launches | Waits | Estimate, ms |")
    print("|---" * 7 + "|")
    for name in sys.argv[1:] or h100.CASES:
        case, start = h100.CASES[name], time.process_time()
        program = h100.lower(case).compile()
        compiling = time.process_time() - start
        counts = [count(program.as_text(), turns) for turns in TURNS]
        cells = [
            name,
            f"{case.datasets:,}",
            f"{compiling:.0f}",
            f"{program.memory_analysis().temp_size_in_bytes / 1e6:,.0f}",
            span([found.launches for found in counts], ","),
            span([found.waits for found in counts], ","),
            span([1000 * seconds(found) for found in counts], ".0f"),
        ]
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
