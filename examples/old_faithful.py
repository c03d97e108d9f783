"""Fit a mixture to the lengths of Old Faithful's eruptions, which are either short or long.

    python examples/old_faithful.py [PLOT]

The data's source is named in old_faithful.txt.
"""

import sys
from pathlib import Path

import numpy as np

import lcjax


def main(plot: Path) -> lcjax.FitResult:
    minutes = np.loadtxt(Path(__file__).with_name("old_faithful.txt"), encoding="utf-8")
    result = lcjax.fit_mixture(minutes, components="auto")
    for weight, part in zip(result.dist.weights, result.dist.components, strict=True):
        if weight > 0:
            print(f"{weight:.0%} last {part.mean:.2f} ± {part.variance**0.5:.2f} minutes")
    print(
        f"Chance that one of 2.5 minutes is a short one: {result.dist.responsibilities(2.5)[0]:.2f}"
    )
    plot.parent.mkdir(parents=True, exist_ok=True)
    lcjax.plot(result, minutes, xlabel="eruption (minutes)").savefig(plot, dpi=100)
    return result


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/old_faithful.png"))
