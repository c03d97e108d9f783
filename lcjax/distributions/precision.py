"""Float64 fits where x64 is off: JAX would round them to float32 without a word."""

from typing import Any, TypeVar

import jax
import numpy as np

from lcjax.distributions.reading import is_traced
from lcjax.distributions.sharing import value_of

Tree = TypeVar("Tree")

# Rounded to float32, a fit must span this many steps, which moves its cdf by about 0.1%.
_LEAST_STEPS = 1000
# Outside this range the square of a scale, and so the variance, leaves float32.
_SCALES = (1e-18, 1e18)
# A steeper warp has knots so near 0 that float32 would merge them.
_STEEPEST_WARP = 1e30
_FLOAT32 = np.finfo(np.float32)

TOO_FINE = (
    "fits that float32 cannot: their values are too large, or too close together for their size; "
    "call jax.config.update('jax_enable_x64', True) first"
)


class KeepsDoubles:
    """Pickles float64 fields as NumPy arrays, since JAX's own are rounded as they are read."""

    def __getstate__(self) -> dict[str, Any]:
        def kept(field: Any) -> Any:
            return np.asarray(field) if _is_double(field) and not is_traced(field) else field

        return {name: kept(field) for name, field in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        with jax.enable_x64(True):
            for name, field in state.items():
                is_host = _is_double(field) and isinstance(field, np.ndarray)
                vars(self)[name] = jax.device_put(field) if is_host else field


def would_narrow(tree: Any) -> bool:
    return not jax.enable_x64.value and any(map(_is_double, jax.tree.leaves(tree)))


def narrowed(tree: Tree) -> Tree:
    """A distribution or result as JAX can use it now. It is refused if rounding would do harm."""
    if not would_narrow(tree):
        return tree
    if is_traced(tree) or not survives_float32(getattr(tree, "dist", tree)):
        raise ValueError(f"x64 is off, and this float64 distribution holds {TOO_FINE}")
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda x: np.asarray(x, np.float32) if _is_double(x) else x, tree)


def survives_float32(dist: Any) -> bool:
    """Whether rounding leaves every member of the batch as good as the same."""
    dist = jax.tree.map(np.asarray, dist)
    if any((np.isfinite(x) & (np.abs(x) > _FLOAT32.max)).any() for x in jax.tree.leaves(dist)):
        return False
    used = np.asarray(True)
    if hasattr(dist, "atoms"):
        if not _atoms_survive(dist):
            return False
        dist, used = dist.body, dist.body_weight > 0
    if hasattr(dist, "components"):
        dist, used = dist.components, used[..., None] & (dist.weights > 0)
    with np.errstate(all="ignore"):
        reach, width = _extent(dist)
    step = reach * _FLOAT32.eps
    holds = (width > _SCALES[0]) & (width < _SCALES[1]) & (width >= _LEAST_STEPS * step)
    if dist.discrete:
        holds = step <= 2  # up to 2**24, float32 holds every integer
    return bool(np.all(holds | ~used | np.isnan(reach)))


def _is_double(leaf: Any) -> bool:
    return getattr(leaf, "dtype", None) == np.float64


def _atoms_survive(dist: Any) -> bool:
    """Whether they stay apart; and on the integers, stay as they are."""
    atoms = np.where(dist.atom_weights > 0, dist.atoms, np.nan)
    rounded = atoms.astype(np.float32)
    merged = (np.diff(np.sort(rounded)) == 0).any()
    return not (merged or (dist.discrete and (np.abs(rounded - atoms) > 0).any()))


def _extent(dist: Any) -> tuple[np.ndarray, np.ndarray]:
    """How far from 0 the mass lies, and about how wide it is."""
    if hasattr(dist, "transform"):
        is_regression = hasattr(dist.transform, "warp")
        return _regression_extent(dist.transform) if is_regression else _transformed_extent(dist)
    scale = vars(dist).get("scale", 1.0)
    if hasattr(dist, "masses"):
        widths = np.diff(dist.edges)
        middles = dist.edges[..., 1:] - widths / 2
        heaviest = np.take_along_axis(middles, dist.masses.argmax(-1, keepdims=True), -1)
        width = (dist.masses * (np.abs(middles - heaviest) + widths)).sum(-1)
        return np.abs(dist.loc) + scale * (np.abs(heaviest[..., 0]) + width), scale * width
    # Knots far below the peak hold no mass, so their place does not matter.
    peak = dist.log_heights.max(axis=-1, keepdims=True)
    matter = dist.log_heights > peak + np.log(_FLOAT32.eps)
    reach = np.abs(dist.loc) + scale * np.where(matter, np.abs(dist.offsets), 0).max(-1)
    return reach, scale * np.exp(-peak[..., 0])


def _transformed_extent(dist: Any) -> tuple[np.ndarray, np.ndarray]:
    """The same at the top of the curve, where the transform is taken to be straight."""
    base, transform = dist.base, dist.transform
    top = np.take_along_axis(base.offsets, base.log_heights.argmax(-1, keepdims=True), -1)[..., 0]
    w = transform.pace * (base.loc + vars(base).get("scale", 1.0) * top)
    kind = np.nan_to_num(transform.kind).astype(int)
    size, slope = np.choose(kind, [(w, 1 + 0 * w), (np.exp(w),) * 2, (np.sinh(w), np.cosh(w))])
    reach = np.abs(transform.center) + transform.scale * np.abs(size)
    return reach, transform.scale * transform.pace * slope * _extent(base)[1]


def _regression_extent(transform: Any) -> tuple[np.ndarray, np.ndarray]:
    """The same for the knots of a regression's spline."""
    warp = value_of(transform.warp)
    width = np.where(warp.slopes.max(-1) > _STEEPEST_WARP, 0, np.ptp(warp.x, axis=-1))
    reach = np.abs(transform.center) + transform.scale * np.abs(warp.x).min(-1)
    return reach, transform.scale * width
