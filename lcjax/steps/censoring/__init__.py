"""Censored and truncated rows: a pilot with no shape, a curve, and a check of one by the other."""
