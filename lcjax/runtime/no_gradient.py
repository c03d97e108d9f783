"""Raise an error for a derivative that would be wrong.

This is a primitive, and not a `custom_jvp`, since a loop such as `lax.map` drops those rules once
it has been differentiated. A second derivative would then pass unchecked.
"""

from typing import Any, NoReturn, TypeVar

import jax
from jax.core import Tracer
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Tree = TypeVar("Tree")

_GUARD = Primitive("without_gradient")


def without_gradient(tree: Tree, reason: str) -> Tree:
    """The identity, but differentiating it raises a `TypeError` with this `reason`."""
    return jax.tree.map(
        lambda leaf: _GUARD.bind(leaf, reason=reason) if isinstance(leaf, Tracer) else leaf, tree
    )


@jax.custom_jvp
def first_order_only(tree: Any) -> Any:
    """The identity, but differentiating it twice raises a `TypeError`."""
    return tree


@first_order_only.defjvp
def _(trees: tuple[Any], changes: tuple[Any]) -> tuple[Any, Any]:
    reason = "a fit has first derivatives only; wrap the data in jax.lax.stop_gradient"
    return without_gradient(trees[0], reason), changes[0]


def _refuse(_primals: Any, _tangents: Any, reason: str) -> NoReturn:
    raise TypeError(reason)


_GUARD.def_impl(lambda x, reason: x)
_GUARD.def_abstract_eval(lambda x, reason: x)
mlir.register_lowering(_GUARD, lambda _context, x, reason: [x])
batching.primitive_batchers[_GUARD] = lambda xs, axes, reason: (
    _GUARD.bind(*xs, reason=reason),
    axes[0],
)
ad.primitive_jvps[_GUARD] = _refuse
