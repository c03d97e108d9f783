"""What to do with each dataset: reduce it to a summary of fixed size, and run some steps on that.

The steps run on a *chunk* of summaries at once. Their `shared` arguments are the same for all.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from lcjax.runtime.summarisers import InBlocks, Summariser
from lcjax.steps.sizes import SMALLER, size_with

# Datasets in one compiled call on a CPU: enough to spread the cost of each small kernel.
CPU_CHUNK = 256
# A short chunk serves a batch of up to twice its length, and a step that only a few datasets need.
SHORT_CHUNK = 64
# A chunk on an accelerator is this many times longer, to fill its cores.
ACCELERATOR_FACTOR = 16
# One dataset at a time is quicker for a batch that would fill less than this share of a chunk.
LONE_SHARE = 1 / 8


@dataclass(frozen=True)
class Pipeline:
    """Equal pipelines share their compiled code."""

    summariser: Summariser
    steps: Callable[..., Any]  # a recipe of stages: (summary, *options, *shared) -> a pytree
    options: tuple[Any, ...] = ()
    cpu_chunk: int = CPU_CHUNK  # less for costlier steps
    slopes_in: tuple[str, ...] = ()  # those of "samples" and "weights" in which it has a derivative
    # For steps that need more than one summary: (summariser, *tables) -> all that they need.
    around: Callable[..., Any] | None = None

    def summarise(self, *tables: Any) -> Any:
        return self.around(self.summariser, *tables) if self.around else self.summariser(*tables)

    def small(self) -> "tuple[Pipeline, int] | None":
        """Its form with a smaller summary, if it has one, and the most values that get that."""
        large = self.summariser
        if not isinstance(large, InBlocks) or large.most_small is None:
            return None
        small = replace(large, size=SMALLER[size_with(large.size)].blocks, most_small=None)
        return replace(self, summariser=small), large.most_small

    def longest_chunk(self, platform: str) -> int:
        return self.cpu_chunk * (1 if platform == "cpu" else ACCELERATOR_FACTOR)

    def chunk_size(self, platform: str, count: int) -> int:
        """How many datasets run at once. Each size is a compile, so there are three."""
        if platform != "cpu":
            sizes = [size for size in (1, self.cpu_chunk) if count <= size]
            return sizes[0] if sizes else self.longest_chunk(platform)
        size = min(SHORT_CHUNK, self.cpu_chunk) if count <= 2 * SHORT_CHUNK else self.cpu_chunk
        return 1 if count <= LONE_SHARE * size else size

    def run(self, summary: Any, *shared: Any) -> Any:
        """For one dataset under tracing; or for a chunk of them, as arrays or mere shapes."""
        return self.steps(summary, *self.options, *shared)
