"""The settings that JAX's context managers make belong to one thread. Workers need them too."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import jax

# `jax.enable_x64`, `jax.default_matmul_precision` and all their kind.
_ALL = [option for option in vars(jax).values() if isinstance(option, type(jax.enable_x64))]
_GUARDS = [option for option in _ALL if "transfer_guard" in option.name]
_OPTIONS = [option for option in _ALL if "transfer_guard" not in option.name]


@dataclass(frozen=True)
class Settings:
    """Equal settings give the same programs. Transfer guards change none."""

    options: tuple[Any, ...]
    guards: tuple[Any, ...] = field(compare=False)

    @classmethod
    def current(cls) -> Self:
        return cls(*(tuple([option.value for option in kind]) for kind in (_OPTIONS, _GUARDS)))

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for option, value in zip(_OPTIONS + _GUARDS, self.options + self.guards, strict=True):
                if option.value != value:
                    stack.enter_context(option(value))
            yield
