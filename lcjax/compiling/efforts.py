"""How hard XLA works on a program for the CPU: time to compile, against time to run."""

from typing import Any

import jax
import jaxlib.version

Effort = tuple[tuple[str, Any], ...]  # options for XLA

FULL: Effort = ()
# XLA's older emitters take 60% of the time. Their loops along a batch are nearly as quick, but
# their gathers and reductions are not. Later releases drop them.
MEDIUM: Effort = (("xla_cpu_use_fusion_emitters", False),)
if not jaxlib.version.__version__.startswith("0.10."):
    MEDIUM = FULL
# Less from LLVM too saves another quarter.
LIGHT: Effort = (*MEDIUM, ("xla_backend_optimization_level", 1))

# Work that gives no more numbers than this is over too soon to repay a careful compile.
_FEW_OUTPUTS = 2**14


def by_size(outputs: Any) -> Effort:
    """The effort for a program with outputs of these shapes."""
    return LIGHT if all(leaf.size <= _FEW_OUTPUTS for leaf in jax.tree.leaves(outputs)) else FULL
