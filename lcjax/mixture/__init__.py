"""Mixtures of log-concave distributions, built from the steps of `fit`."""

from lcjax.mixture.fitting import fit_mixture

__all__ = ["fit_mixture"]
