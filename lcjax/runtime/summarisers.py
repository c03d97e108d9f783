"""A *summariser* is step 1 with its options: from the tables of some datasets to their summaries.

It is part of a program's name, so it is a function of a module, or a frozen dataclass as here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lcjax.steps.summary import Summary, summarise

Summariser = Callable[..., Any]


@dataclass(frozen=True)
class InBlocks:
    """`summarise`, whose options these are."""

    size: int
    discrete: bool
    robust: bool = True
    wide: bool = False
    atoms: bool = False
    counted: bool = False
    modes: bool = False
    most_small: int | None = None

    def __call__(self, *tables: Any, **changes: Any) -> Summary:
        return summarise(*tables, **vars(self) | changes)


@dataclass(frozen=True)
class OnDomain:
    """Any other `function` of the tables that must know whether they hold integers."""

    function: Callable[..., Any]
    discrete: bool

    def __call__(self, *tables: Any) -> Any:
        return self.function(*tables, discrete=self.discrete)
