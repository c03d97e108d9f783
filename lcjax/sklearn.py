"""Fits as a scikit-learn transformer. Needs the `sklearn` extra."""

import warnings
from typing import Any, NamedTuple, Self, cast

import jax
import numpy as np

try:
    from scipy.special import ndtr, ndtri
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:  # an older scikit-learn lacks some of these names
    raise ImportError(
        "lcjax.sklearn needs scikit-learn 1.6 or later: pip install 'lcjax[sklearn]'"
    ) from error

from lcjax.distributions import WithAtoms
from lcjax.estimators.auto import fit_auto
from lcjax.results.status import FitWarning, Status, without_fit_warnings

__all__ = ["DistributionTransformer"]

# Scores follow the fit until this much is left on a side, which is where QuantileTransformer
# clips. Further out, a fit says nothing that the data could have shown.
_TAIL = 1e-7
# Each component is read at these levels, which reach just past `_TAIL`. They are 0.01 apart as
# scores, so a line between two is within about 1e-4 of the curve.
_LEVELS = tuple(ndtr(np.linspace(-5.25, 5.25, 1025)))
# Scores rise by this from node to node even where the cdf is flat, so that they can be inverted.
_LEAST_RISE = 1e-12
# A column this many spreads from zero is centred. That keeps its digits, and a logarithm, which
# centring rules out, is as good as straight there.
_FAR_OFFSET = 1e3
# An atom that lies at an end has nodes a rounding error or two apart, which are no width.
_ULPS = 4
_LARGEST = np.finfo(float).max


class DistributionTransformer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Map each column to normal or uniform scores, by the distribution that `fit_auto` gives it.

    This is a `QuantileTransformer` that is smooth, sets junk aside, and keeps the order of values
    past the training range. NaN passes through, and an atom maps to the middle of its step. A
    column that cannot be fitted gives a `FitWarning`, and NaN for its scores.

    Args:
        output_distribution: "normal" or "uniform".

    Attributes:
        outlier_share_: The share of each column that was set aside; NaN if it has no fit.
        n_features_in_: The number of columns.
        feature_names_in_: Their names, if they were all strings.
    """

    def __init__(self, output_distribution: str = "normal") -> None:
        self.output_distribution = output_distribution

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit all the columns as one batch. A weight of 3 counts as three copies of its row."""
        self._is_uniform()
        X = self._read(X, reset=True)
        weights = _read_weights(sample_weight, len(X))
        columns = [_Column.of(values, weights) for values in X.T]
        samples = np.stack([c.standard(x) for c, x in zip(columns, X.T, strict=True)])
        given = None if sample_weight is None else np.broadcast_to(weights, samples.shape)

        # In float32, a tight mode far from the bulk would merge into one value.
        with jax.enable_x64(True), without_fit_warnings():
            result = fit_auto(samples, weights=given)
            status, kept = np.asarray(result.status), np.asarray(result.kept_range)
            self._curves = [
                _Curve.of(cast(WithAtoms, result.dist[j]), column, kept[j]) if fitted else None
                for j, (column, fitted) in enumerate(zip(columns, status == Status.OK, strict=True))
            ]
        self.outlier_share_ = np.where(status, np.nan, np.asarray(result.outlier_share))
        self._warn_of_failures(status)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The scores, in float64. They are finite for every finite value."""
        check_is_fitted(self)
        X = self._read(X, reset=False)
        scores = np.full(X.shape, np.nan)
        for j, curve in enumerate(self._curves):
            if curve is not None:
                scores[:, j] = curve.forward(X[:, j])
        return ndtr(scores) if self._is_uniform() else scores

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The values with these scores. Every score within an atom's step gives that atom.

        Uniform scores within 1e-7 of 0 or 1, or past them, count as lying at that distance.
        """
        check_is_fitted(self)
        # Scores often come as a bare array, whatever was fitted, so that must not warn.
        if hasattr(X, "columns") and hasattr(self, "feature_names_in_"):
            X = self._read(X, reset=False)
        X = check_array(X, dtype=np.float64, ensure_all_finite="allow-nan")  # pyright: ignore
        if X.shape[1] != len(self._curves):
            raise ValueError(f"X has {X.shape[1]} features, but {len(self._curves)} were fitted")
        values, uniform = np.full(X.shape, np.nan), self._is_uniform()
        scores = ndtri(np.clip(X, _TAIL, 1 - _TAIL)) if uniform else X
        for j, curve in enumerate(self._curves):
            if curve is not None:
                within = np.clip(scores[:, j], *curve.scores[[0, -1]]) if uniform else scores[:, j]
                values[:, j] = curve.inverse(within)
        return values

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_curves")

    def _is_uniform(self) -> bool:
        if self.output_distribution not in ("normal", "uniform"):
            raise ValueError(
                "output_distribution must be 'normal' or 'uniform', "
                f"not {self.output_distribution!r}"
            )
        return self.output_distribution == "uniform"

    def _read(self, X: Any, reset: bool) -> np.ndarray:
        options: dict[str, Any] = {"dtype": np.float64, "ensure_all_finite": "allow-nan"}
        return np.asarray(validate_data(self, X, reset=reset, **options))

    def _warn_of_failures(self, status: np.ndarray) -> None:
        for code in map(Status, np.unique(status[status != Status.OK])):
            names = np.asarray(self.get_feature_names_out())[status == code].tolist()
            message = f"the columns {names} have no fit, so their scores are NaN: {code.message}"
            warnings.warn(f"{message} ({code.name})", FitWarning, stacklevel=3)


def _read_weights(sample_weight: Any, rows: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(rows)
    weights = np.asarray(sample_weight, float)
    weights = np.full(rows, weights) if weights.ndim == 0 else weights
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {rows} rows")
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("sample_weight must be finite and not negative")
    if not weights.any():
        raise ValueError("sample_weight is all zero; at least one weight must be positive")
    return weights


class _Column(NamedTuple):
    """The values of a training column that count, and a shift and a scale that suit its bulk."""

    values: np.ndarray
    center: float
    scale: float

    @classmethod
    @np.errstate(over="ignore")
    def of(cls, values: np.ndarray, weights: np.ndarray) -> Self:
        def median(x: np.ndarray, w: np.ndarray) -> float:
            return float(np.quantile(x, 0.5, weights=w, method="inverted_cdf")) if len(x) else 0.0

        counted = ~np.isnan(values) & (weights > 0)
        values, weights = values[counted], weights[counted]
        middle = median(values, weights)
        others = values != middle
        spread = median(np.abs(values[others] - middle), weights[others]) or abs(middle) or 1.0
        # A far lump at zero is an atom, but anywhere else it is junk, so zeros stay where they are.
        far = abs(middle) > _FAR_OFFSET * spread and values.all()
        power_of_two = np.ldexp(0.5, np.frexp(min(spread, _LARGEST))[1])  # it rounds nothing
        return cls(values, middle if far else 0.0, float(power_of_two))

    @np.errstate(over="ignore")
    def standard(self, x: np.ndarray) -> np.ndarray:
        return (x - self.center) / self.scale

    @np.errstate(over="ignore")
    def original(self, standard: np.ndarray) -> np.ndarray:
        return self.center + self.scale * standard

    def side(self, kept_range: np.ndarray) -> int:
        """1 if no value that the fit kept is negative, -1 if none is positive, and otherwise 0."""
        standard = self.standard(self.values)
        kept = self.values[(standard >= kept_range[0]) & (standard <= kept_range[1])]
        return int((kept > 0).any()) - int((kept < 0).any())

    def exact(self, atoms: np.ndarray) -> np.ndarray:
        """The training values that these atoms stand for, free of any rounding on the way."""
        return self.values[[np.abs(self.standard(self.values) - atom).argmin() for atom in atoms]]


class _Curve(NamedTuple):
    """One column's normal score: a line through many nodes, with a tail past each end.

    Being a table in float64, it inverts exactly, never falls by rounding, and needs no compile.
    At a distance d past an end, the score's square has grown by 2 log(1 + d / width). That is a
    tail like 1 / d, taken in logs, which keeps all floats in order and their scores under 55.
    """

    nodes: np.ndarray
    scores: np.ndarray
    inverses: np.ndarray  # the nodes, but an atom for its two neighbours
    log_widths: np.ndarray

    @classmethod
    @np.errstate(over="ignore")
    def of(cls, dist: WithAtoms, column: _Column, kept_range: np.ndarray) -> Self:
        masses, share = np.asarray(dist.atom_weights), float(dist.body_weight)
        atoms, masses = column.exact(np.asarray(dist.atoms)[masses > 0]), masses[masses > 0]
        # Amounts that were never negative are not drawn so: the fit is cut at 0.
        side, zero = column.side(kept_range), column.standard(np.zeros(1))
        lost_below = float(dist.body.cdf(zero)[0]) if side > 0 and share > 0 else 0.0
        lost_above = float(dist.body.sf(zero)[0]) if side < 0 and share > 0 else 0.0
        lost = lost_below + lost_above
        if lost and (column.values == 0).any():  # what was cut off is the bin of these zeros
            masses = np.append(masses[atoms != 0], masses[atoms == 0].sum() + share * lost)
            atoms = np.append(atoms[atoms != 0], 0.0)
        steps = np.nextafter(atoms, [[-_LARGEST], [_LARGEST]])
        quantiles = np.asarray(dist.components.icdf(np.array(_LEVELS)[:, None]))
        used = (np.asarray(dist.body.weights) > 0) & (share > 0)
        points = column.original(quantiles[:, used]).ravel()
        edge = [0.0] * (lost > _TAIL)
        nodes = np.concatenate([points[side * points >= 0], edge, atoms, steps.ravel()])
        nodes = np.unique(np.clip(nodes, -_LARGEST, _LARGEST))

        # Each tail is summed on its own, since 1 - cdf has no digits left near 1.
        passed = np.heaviside(nodes[:, None] - atoms, 0.5)
        below, above = passed @ masses, (1 - passed) @ masses
        if share > 0:
            cdf, sf = (np.asarray(f(column.standard(nodes))) for f in (dist.body.cdf, dist.body.sf))
            below += share * np.clip(cdf - lost_below, 0, 1 - lost)
            above += share * np.clip(sf - lost_above, 0, 1 - lost)
        tails = np.minimum(below, above) / (below + above)
        kept = (tails >= _TAIL) | np.isin(nodes, [*atoms, *steps.ravel(), *edge])
        scores = np.sign(above - below) * ndtri(np.maximum(tails, _TAIL))
        nodes, scores = nodes[kept], np.maximum.accumulate(scores[kept])
        middle = np.abs(scores).argmin()
        scores += _LEAST_RISE * (np.arange(len(scores)) - middle)

        inverses = nodes.copy()
        for side in (*steps, atoms):
            inverses[np.searchsorted(nodes, side)] = atoms
        reaches = np.abs(inverses[[0, -1]] - inverses[middle])
        blur = _ULPS * np.spacing(abs(inverses[middle]))
        reaches = np.where(reaches > blur, reaches, max(reaches.max(), abs(inverses[middle])) or 1)
        # For a normal column, these widths continue the slope at each end.
        log_widths = np.log(np.minimum(reaches, _LARGEST)) - 2 * np.log(-ndtri(_TAIL))
        return cls(nodes, scores, inverses, log_widths)

    @np.errstate(over="ignore")
    def forward(self, x: np.ndarray) -> np.ndarray:
        z = _interpolate(x, self.nodes, self.scores)
        for end, sign in (0, -1), (-1, 1):
            distance = np.minimum(sign * (x - self.nodes[end]), _LARGEST)
            past = distance > 0
            growth = np.logaddexp(0, np.log(distance[past]) - self.log_widths[end])
            z[past] = sign * np.sqrt(self.scores[end] ** 2 + 2 * growth)
        return z

    @np.errstate(over="ignore", divide="ignore")
    def inverse(self, z: np.ndarray) -> np.ndarray:
        x = _interpolate(z, self.scores, self.inverses)
        for end, sign in (0, -1), (-1, 1):
            past = sign * (z - self.scores[end]) > 0
            growth = (z[past] ** 2 - self.scores[end] ** 2) / 2
            log_distance = self.log_widths[end] + growth + np.log(-np.expm1(-growth))
            x[past] = self.nodes[end] + sign * np.exp(log_distance)
        return np.clip(x, -_LARGEST, _LARGEST)


@np.errstate(over="ignore")
def _interpolate(x: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """`np.interp` with no slopes, which overflow where nodes are very close or very far apart."""
    x = np.clip(x, xs[0], xs[-1])
    i = np.clip(np.searchsorted(xs, x, side="right"), 1, len(xs) - 1)
    along, run, rise = np.minimum([x - xs[i - 1], xs[i] - xs[i - 1], ys[i] - ys[i - 1]], _LARGEST)
    return np.minimum(ys[i - 1] + along / run * rise, ys[i])
