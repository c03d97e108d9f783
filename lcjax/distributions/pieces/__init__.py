"""Closed forms for densities cut into linear or exponential pieces."""
