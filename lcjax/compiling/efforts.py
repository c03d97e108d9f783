"""How hard XLA works on a program for the CPU: time to compile, against time to run."""

import os
from typing import Any

import jaxlib.version

Effort = tuple[tuple[str, Any], ...]  # options for XLA

FULL: Effort = ()
# This compiles in under two thirds of the time. Loops along a batch are nearly as quick, but
# gathers and reductions are not.
LIGHT: Effort = (("xla_backend_optimization_level", 1), ("xla_llvm_disable_expensive_passes", True))
if jaxlib.version.__version__.startswith("0.10."):  # later releases drop XLA's older emitters
    LIGHT += (("xla_cpu_use_fusion_emitters", False),)

# Programs compile side by side already. Splitting each for threads would take a sixth more CPU.
_ONE_MODULE = ("xla_cpu_parallel_codegen_split_count", 1)
# XLA holds back AVX-512, which saves up to a tenth where a CPU has it.
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)

# Work that gives no more numbers than this is over too soon to repay a full effort.
_FEW_OUTPUTS = 2**14


def compiler_options(effort: Effort | None, outputs: list[Any]) -> dict[str, Any]:
    """With no `effort`, the shapes of the `outputs` decide. The user's own flags always win."""
    if effort is None:
        effort = LIGHT if all(output.size <= _FEW_OUTPUTS for output in outputs) else FULL
    return {
        name: value
        for name, value in (*effort, _ONE_MODULE, _WIDE_VECTORS)
        if name not in os.environ.get("XLA_FLAGS", "")
    }
