"""The settings that JAX's context managers make belong to one thread. Workers need them too."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax

# `jax.enable_x64`, `jax.default_matmul_precision`, the transfer guards and all their kind.
_OPTIONS = [option for option in vars(jax).values() if isinstance(option, type(jax.enable_x64))]


class Settings(NamedTuple):
    values: tuple[Any, ...]

    @classmethod
    def current(cls) -> Self:
        return cls(tuple(option.value for option in _OPTIONS))

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for option, value in zip(_OPTIONS, self.values, strict=True):
                if option.value != value:
                    stack.enter_context(option(value))
            yield
