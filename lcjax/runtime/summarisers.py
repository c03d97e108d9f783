"""A *summariser* is step 1 with its options: from the tables of some datasets to their summaries.

It is part of a program's name, so it is a function of a module, or a frozen dataclass as here.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self, runtime_checkable

from lcjax.steps.sizes import SMALLER, size_with
from lcjax.steps.summary import Summary, summarise

Summariser = Callable[..., Any]


@runtime_checkable
class Sized(Protocol):
    def small(self) -> tuple[Summariser, int] | None:
        """Any small size, and the most values, and the most weight, of a dataset that gets it."""
        ...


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

    def __call__(self, *tables: Any, most_small: Any = None) -> Summary:
        return summarise(
            *tables,
            discrete=self.discrete,
            size=self.size,
            robust=self.robust,
            wide=self.wide,
            atoms=self.atoms,
            counted=self.counted,
            modes=self.modes,
            most_small=self.most_small if most_small is None else most_small,
        )

    def small(self) -> tuple[Self, int] | None:
        if self.most_small is None:
            return None
        size = SMALLER[size_with(self.size)].blocks
        return replace(self, size=size, most_small=None), self.most_small


@dataclass(frozen=True)
class OnDomain:
    """Any other `function` of the tables that must know whether they hold integers."""

    function: Callable[..., Any]
    discrete: bool

    def __call__(self, *tables: Any) -> Any:
        return self.function(*tables, discrete=self.discrete)
