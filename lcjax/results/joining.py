"""Join results, whose arrays may be padded to different lengths."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lcjax.distributions.compiled import is_on_host, on_host, own_rules
from lcjax.distributions.reading import is_traced
from lcjax.results.fit_result import OPTIONAL_FIELDS, FitResult

# These fields are padded with zeros. All others repeat their last entry.
_SHARES = ("masses", "tilts", "weights", "atom_weights")


@own_rules()
def concatenate(results: Iterable[FitResult]) -> FitResult:
    """Join results along their first batch axis. The result of a lone dataset counts as one row.

    They must hold one kind of distribution, as those of one estimator and domain do.

    Raises:
        ValueError: If there is no result, or they differ in kind or in their other batch axes.
    """
    results = list(results) if not isinstance(results, FitResult) else [results]
    if not results:
        raise ValueError("there are no results to concatenate")
    for result in results:
        if not isinstance(result, FitResult):
            raise TypeError(f"concatenate takes FitResults, not {type(result).__name__}")
    results = _with_same_fields(results)
    for result in results:
        if jax.tree.structure(result) != jax.tree.structure(results[0]):
            raise ValueError(
                f"results of different kinds cannot be joined: {_kind(results[0])} and "
                f"{_kind(result)}; fit all with one estimator and the same options"
            )
        if result.batch_shape[1:] != results[0].batch_shape[1:]:
            raise ValueError(
                f"batch shapes {results[0].batch_shape} and {result.batch_shape} may differ in "
                "their first axis only"
            )
    traced = is_traced(results)
    results = results if traced else on_host(results, "concatenate")
    rows = [r if r.batch_shape else jax.tree.map(lambda leaf: leaf[None], r) for r in results]
    joined = jax.tree.map(lambda *parts: (jnp if traced else np).concatenate(parts), *_alike(rows))
    return joined if traced else _on_device(joined)


def choose(condition: Any, chosen: FitResult, otherwise: FitResult) -> FitResult:
    """For each dataset of a batch, the fit from one of two results of the same kind."""
    pair = _with_same_fields([chosen, otherwise])
    if not is_on_host(jax.tree.leaves((condition, pair))):
        return where_by_dataset(condition, *_alike(pair))
    return _on_device(where_by_dataset(condition, *_alike(jax.device_get(pair))))


@own_rules()
def where_by_dataset(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`where`, for trees whose leaves start with the batch axes that the `condition` has."""
    xp = np if is_on_host(jax.tree.leaves((condition, chosen, otherwise))) else jnp
    return jax.tree.map(lambda a, b: xp.where(condition.T, a.T, b.T).T, chosen, otherwise)


@own_rules()
def with_fields(result: FitResult, names: Iterable[str]) -> FitResult:
    """Fill in these optional fields as for exact values, which borrowed nothing."""
    share = result.outlier_share
    with jax.enable_x64(True), jax.transfer_guard("allow"):
        endless = result.kept_range * 0 + np.array([-np.inf, np.inf], share.dtype)
        usual = {"borrowed": 0 * share, "departure": 0 * share}
    usual |= {"shown_range": endless, "events_aside": share}
    return replace(result, **{name: usual[name] for name in names if getattr(result, name) is None})


def lengthened(tree: Any, **lengths: int) -> Any:
    """With the last axis of each named field padded to its length."""

    def pad(path: Any, leaf: Any) -> Any:
        name = path[-1].name
        return _padded(leaf, leaf.ndim - 1, (lengths[name],), name) if name in lengths else leaf

    return jax.tree.map_with_path(pad, tree)


def _with_same_fields(results: list[FitResult]) -> list[FitResult]:
    names = [name for name in OPTIONAL_FIELDS if any(getattr(r, name) is not None for r in results)]
    return [with_fields(result, names) for result in results] if names else results


def _on_device(result: FitResult) -> FitResult:
    with jax.enable_x64(True):  # or float64 fits would be rounded without a word
        return jax.device_put(result)


def _alike(results: Sequence[FitResult]) -> list[FitResult]:
    """The same results, with arrays of one shape past the batch's axes."""
    rank, structure = len(results[0].batch_shape), jax.tree.structure(results[0])
    columns = []
    for entries in zip(*map(jax.tree.leaves_with_path, results), strict=True):
        name, leaves = entries[0][0][-1].name, [leaf for _, leaf in entries]
        shape = np.max([leaf.shape[rank:] for leaf in leaves], axis=0).astype(int)
        columns.append([_padded(leaf, rank, tuple(shape), name) for leaf in leaves])
    return [structure.unflatten(leaves) for leaves in zip(*columns, strict=True)]


def _padded(leaf: Any, rank: int, shape: tuple[int, ...], name: str) -> Any:
    if leaf.shape[rank:] == shape:
        return leaf
    widths = [(0, 0)] * rank + [(0, a - b) for a, b in zip(shape, leaf.shape[rank:], strict=True)]
    mode: Any = "constant" if name in _SHARES else "edge"
    xp = np if isinstance(leaf, np.ndarray) else jnp
    return xp.pad(leaf, widths, mode)


def _kind(result: FitResult) -> str:
    domain = "integers" if result.dist.discrete else "reals"
    older = ", from a version 1 file" * (result.screening is None)
    return f"{type(result.dist).__name__} on the {domain}{older}"
