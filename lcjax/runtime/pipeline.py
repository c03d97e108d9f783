"""What to do with each dataset: how to summarise it, and the recipe that follows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax

from lcjax.runtime.stages import stage
from lcjax.steps.sizes import MOST_SMALL, MOST_SMALL_WIDE, SMALL
from lcjax.steps.summary import summarise

# Datasets in one compiled call on a CPU: enough to spread the cost of each small kernel. An
# accelerator wants this many times more.
CPU_CHUNK, ACCELERATOR_FACTOR = 256, 16
# One dataset at a time is quicker for a batch that would fill less than this share of a chunk.
LONE_SHARE = 1 / 16


@dataclass(frozen=True)
class Pipeline:
    """Equal pipelines share their compiled code."""

    steps: Callable[..., Any]  # a recipe of stages: (summary, discrete, *options) -> a pytree
    discrete: bool
    blocks: int
    options: tuple[Any, ...] = ()
    robust: bool = True
    cpu_chunk: int = CPU_CHUNK  # less for costlier steps
    wide: bool = False  # these two as for `summarise`
    atoms: bool = False
    summariser: Callable[..., Any] | None = None  # in place of `summarise`
    brief: bool = False  # so quick that, for one dataset, the calls between stages would count
    sized: bool = False  # whether datasets of few values get the small size

    @property
    def small(self) -> "Pipeline":
        return replace(self, blocks=SMALL.wide_blocks if self.wide else SMALL.blocks)

    @property
    def most_small(self) -> int:
        """The most values, and the most weight, that a dataset of the small size has."""
        return (MOST_SMALL_WIDE if self.wide else MOST_SMALL) if self.sized else -1

    def longest_chunk(self, platform: str) -> int:
        return self.cpu_chunk * (1 if platform == "cpu" else ACCELERATOR_FACTOR)

    def chunk(self, platform: str, count: int) -> int:
        """How many datasets run at once. Each size is a compile, so there are two or three."""
        if count <= (LONE_SHARE * self.cpu_chunk if platform == "cpu" else 1):
            return 1
        return self.cpu_chunk if count <= self.cpu_chunk else self.longest_chunk(platform)

    def run(self, summaries: Any, *shared: Any) -> Any:
        return self.steps(summaries, self.discrete, *self.options, *shared)

    def run_chunk(self, summaries: Any, *shared: Any) -> Any:
        if self.brief and jax.tree.leaves(summaries)[0].shape[0] == 1:
            return _as_one_stage(summaries, self)
        return self.run(summaries, *shared)

    def summarise(self, values: Any, weights: Any, bounds: Any, *columns: Any) -> Any:
        if self.summariser is not None:
            return self.summariser(values, weights, bounds, *columns)
        return summarise(
            values,
            weights,
            bounds,
            discrete=self.discrete,
            size=self.blocks,
            robust=self.robust,
            wide=self.wide,
            atoms=self.atoms,
        )


@stage(1)
def _as_one_stage(summary: Any, pipeline: Pipeline) -> Any:
    return pipeline.run(summary)
