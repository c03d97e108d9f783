"""What a fit returns."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lcjax.distributions import (
    DiscreteLogConcave,
    LogConcave,
    LogConcaveMixture,
    PiecewiseLinear,
    Transformed,
    WithAtoms,
)
from lcjax.distributions.arrays import Points
from lcjax.distributions.base import _moments
from lcjax.distributions.compiled import on_host, pick_from_batch
from lcjax.distributions.padding import padded
from lcjax.distributions.precision import KeepsDoubles
from lcjax.distributions.reading import is_traced
from lcjax.distributions.transform import NAMES
from lcjax.results.display import as_line, as_table, show_pairs_as_tables
from lcjax.results.noise_record import Screening
from lcjax.results.outliers import outlier_probability
from lcjax.results.status import Status
from lcjax.results.tails import Tails
from lcjax.results.unshown import masses_unshown, told

Fitted = LogConcave | DiscreteLogConcave | LogConcaveMixture | Transformed | WithAtoms

_QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}
# The fields that only `fit_intervals` fills, and all that only some estimator does.
INTERVAL_FIELDS = ("shown_range", "departure", "events_aside")
OPTIONAL_FIELDS = ("borrowed", *INTERVAL_FIELDS)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FitResult(KeepsDoubles):
    """The fits of a batch of datasets, as an immutable pytree. `result[i]` picks from the batch.

    A notebook shows it as the first and last rows of `summary`, and `(labels, result)` likewise.

    Attributes:
        dist: The fitted distributions; NaN where `status` is not `Status.OK`.
        status: A `Status` code per dataset.
        n: How many values were used: those that are not NaN and have a positive weight.
        outlier_share: The share of the weight that the fit set aside.
        pilot: A piecewise linear estimate of the density that assumes no shape.
        misfit: The total variation distance between the masses that `pilot` and `dist` give to
            the pilot's pieces.
        kept_range: The least and the greatest value kept, of shape `(*batch_shape, 2)`. Values
            outside it were set aside; part of a spike inside it may have been too.
        screening: Internal: what `outlier_probability` and `tail_probability` know of the data.
            Without it, they go by `kept_range` and `n`.
        borrowed: From `fit_pooled` only: the share of each fit that is the table's prediction for
            the group, and not the group's own values.
        shown_range: From `fit_intervals` only, like the next two: the range in which rows show the
            shape, as for `kept_range`. Beyond it the fit is extrapolated. An end at which no row is
            censored is infinite.
        departure: The fit's greatest distance from an estimate that assumes no shape, over what
            chance allows. Above 1, the fit contradicts its rows.
        events_aside: The share of the rows that are not censored which the fit set aside.
    """

    dist: Fitted
    status: jax.Array
    n: jax.Array
    outlier_share: jax.Array
    pilot: PiecewiseLinear
    misfit: jax.Array
    kept_range: jax.Array
    screening: Screening | None = None
    borrowed: jax.Array | None = None
    shown_range: jax.Array | None = None
    departure: jax.Array | None = None
    events_aside: jax.Array | None = None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch; `()` for a lone dataset."""
        return np.shape(self.status)

    def __getitem__(self, index: Any) -> FitResult:
        return pick_from_batch(self, self.batch_shape, index)

    def __iter__(self) -> Iterator[FitResult]:
        if not self.batch_shape:
            raise TypeError("the result of a lone dataset is not iterable")
        return (self[i] for i in range(self.batch_shape[0]))

    def outlier_probability(self, value: Any) -> jax.Array:
        """The chance that a value here is noise. It broadcasts like `dist.cdf`.

        Where the fit saw data, this is the share that it set aside, so its mean over the data is
        about `outlier_share`. Past the values kept, it rises from 0 to 1 as the fit's tail falls.
        It is 1 for infinities and outside `support`, and NaN for NaN or a dataset that failed.
        """
        return _outlier_probability(self, Points.of(value))

    def tail_probability(self, value: Any) -> jax.Array:
        """A two-sided p-value for a fresh value. It broadcasts like `dist.cdf`.

        This is 2 min(P(X <= value), P(X >= value)), with tails widened for the fit's own error:
        about one fresh clean value in a thousand falls under 0.001, even after a fit to 20.
        It is 0 outside `support`, and NaN for NaN or a dataset that failed.
        """
        return _tail_probability(self, Points.of(value))

    def prediction_interval(self, level: Any = 0.95) -> tuple[jax.Array, jax.Array]:
        """The ends of the range in which a fresh clean value falls with the chance `level`.

        It holds the values whose `tail_probability` is at least 1 - `level`. So unlike two of the
        fit's quantiles, it allows for the fit's own error. `level` broadcasts like a value.
        """
        level = Points.of(level)
        if not is_traced(level) and not np.all((level.coarse > 0) & (level.minus(1) < 0)):
            raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not {level.coarse}")
        return _prediction_interval(self, level)

    def summary(self, quantiles: Sequence[float] = ()) -> dict[str, np.ndarray]:
        """A row per dataset, as columns that `pandas.DataFrame` and `polars.DataFrame` accept.

        The columns are `n`, `status` (its name), `mean`, `sd`, `q05`, `median`, `q95`,
        `outlier_share` and `misfit`. Then comes what was chosen, where there was a choice: the
        number of `components` in use, the `transform`'s name, the number of `atoms`, and their
        `atom_share`; for a pooled fit, the share `borrowed`; and for intervals, the share of the
        mass that is `extrapolated`. A batch with several axes is flattened in C order.

        For intervals, a figure that the rows cannot tell is NaN: a quantile in that mass, and a
        mean or a standard deviation that owes much to it. `dist` still gives its own.

        Args:
            quantiles: Levels for further columns, named by their percentage: 0.025 gives `q2.5`.
        """
        self = on_host(self, "summary")
        extra = {quantile_name(level): float(level) for level in np.atleast_1d(quantiles)}
        levels = _QUANTILES | extra
        (mean, variance), unshown = _moments(self.dist), {}
        figures = np.array([mean, np.sqrt(variance), *map(self.dist.icdf, levels.values())])
        if self.shown_range is not None:
            figures = told(self, figures, levels.values())
            unshown = {"extrapolated": masses_unshown(self, self.dist).sum(0, figures.dtype)}
        mean, sd, *points = figures
        at_level = dict(zip(levels, points, strict=True))
        names = np.array([status.name for status in Status])
        columns = {
            "n": self.n,
            "status": names[np.asarray(self.status)],
            "mean": mean,
            "sd": sd,
            **{name: at_level[name] for name in _QUANTILES},
            "outlier_share": self.outlier_share,
            "misfit": self.misfit,
            **_choices(self.dist),
            **{name: at_level[name] for name in extra},
            **({} if self.borrowed is None else {"borrowed": self.borrowed}),
            **unshown,
        }
        return {name: np.array(column).reshape(-1) for name, column in columns.items()}

    def __repr__(self) -> str:
        return as_line(self)

    def _repr_html_(self) -> str | None:
        return as_table(self)


show_pairs_as_tables(FitResult)


def quantile_name(level: float) -> str:
    if not 0 <= level <= 1:
        raise ValueError(f"a quantile's level must lie between 0 and 1, as 0.975 does, not {level}")
    return f"q{100 * level:02.10g}"


def _choices(dist: Any) -> dict[str, Any]:
    """From a distribution on the host."""
    choices: dict[str, Any] = {}
    body, share = (dist.body, dist.body_weight) if isinstance(dist, WithAtoms) else (dist, 1)
    transform = getattr(body, "transform", None)
    if isinstance(body, LogConcaveMixture):
        choices["components"] = np.sum(body.weights > 0, axis=-1) * (share > 0)
        transform = getattr(body.components, "transform", None)
    if transform is not None:
        kinds = transform.kind
        if isinstance(body, LogConcaveMixture):  # a small component for a tail has no transform
            heaviest = np.argmax(body.weights, axis=-1, keepdims=True)
            kinds = np.take_along_axis(kinds, heaviest, -1)[..., 0]
        choices["transform"] = np.array([*NAMES, ""])[np.nan_to_num(kinds, nan=-1).astype(int)]
    if isinstance(dist, WithAtoms):
        weights = np.asarray(dist.atom_weights)
        choices |= {"atoms": np.sum(weights > 0, axis=-1), "atom_share": weights.sum(axis=-1)}
    return choices


@padded()
def tails_of(result: FitResult) -> Tails:
    return Tails.of(result.dist, result.kept_range, result.n, result.screening, result.borrowed)


@padded()
def _outlier_probability(result: FitResult, x: Points) -> jax.Array:
    rows = jnp.arange(math.prod(result.batch_shape)).reshape(result.batch_shape)
    return _or_nan(result, x, outlier_probability(tails_of(result), result.screening, rows, x))


@padded()
def _tail_probability(result: FitResult, x: Points) -> jax.Array:
    return _or_nan(result, x, tails_of(result).probability(x))


@padded()
def _prediction_interval(result: FitResult, level: Points) -> tuple[jax.Array, jax.Array]:
    ends = tails_of(result).interval(-level.minus(jnp.ones_like(result.misfit)))
    return _or_nan(result, level, ends[0]), _or_nan(result, level, ends[1])


def _or_nan(result: FitResult, x: Points, chance: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(x.coarse) | (result.status != Status.OK), jnp.nan, chance)
