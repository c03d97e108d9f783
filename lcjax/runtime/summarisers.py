"""A fit first reduces each dataset to a *summary* of fixed size. A *summariser* does that.

It takes *tables*, which are arrays with a row for each dataset: the values, their weights, and the
bounds of the support. Compiled programs are looked up by their summariser, so it must compare by
value: it is a function of a module, or a frozen dataclass as here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lcjax.steps.summary import Summary, summarise

Summariser = Callable[..., Any]


@dataclass(frozen=True)
class InBlocks:
    """Sort the values, and cut them into runs (blocks), each kept as its ends, count and mean."""

    size: int  # how many blocks
    discrete: bool
    robust: bool = True  # if not, the scale takes in even the farthest value
    wide: bool = False  # cut the whole range finely, so that a transform can be applied later
    atoms: bool = False  # count the tied values too
    counted: bool = False  # the weights are known to be counts
    modes: bool = False  # a tight cluster may be a mode, and not a point of a grid
    most_small: int | None = None  # datasets of up to this many values get fewer blocks

    def __call__(self, *tables: Any, **changes: Any) -> Summary:
        return summarise(*tables, **vars(self) | changes)


@dataclass(frozen=True)
class OnDomain:
    """Any other `function` of the tables that must know whether they hold integers."""

    function: Callable[..., Any]
    discrete: bool

    def __call__(self, *tables: Any) -> Any:
        return self.function(*tables, discrete=self.discrete)
