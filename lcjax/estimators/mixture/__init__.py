"""Mixtures of log-concave distributions, built from the steps of `fit`."""

from lcjax.estimators.mixture.growth import fit_mixture

__all__ = ["fit_mixture"]
