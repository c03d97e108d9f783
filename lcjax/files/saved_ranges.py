"""What the numbers in a saved file can be. Any others were not written by a fit."""

import re
from collections.abc import Callable

import numpy as np

# Shares, and their sums, are this close to what they should be, even in float32.
_SLACK = 1e-3
# Open ends, rates of tails that are not there, and counts that are unknown.
_MAY_BE_INFINITE = (
    r"(_rate|_range|screening\.(edges|support|total)|departure|warp\.bounds|junk_from)$"
)
# For the entries whose names end so: what they are, and the test for that.
_RULES: dict[str, tuple[str, Callable[[np.ndarray], np.ndarray]]] = {
    r"scale|pace|_rate|slopes|model\.step": ("positive", lambda x: x > 0),
    r"\bn|left_out|count|total|step|spacings|variances|sizes|factors|missing(_factor)?": (
        "0 or more",
        lambda x: x >= 0,
    ),
    r"weights?|masses|levels|outlier_share|misfit|borrowed": (
        "from 0 to 1",
        lambda x: (x >= -_SLACK) & (x <= 1 + _SLACK),
    ),
    r"tilts": ("from -1 to 1", lambda x: np.abs(x) <= 1 + _SLACK),
    r"ranks": ("between 0 and 1", lambda x: (x > 0) & (x <= 1)),
    r"offsets|edges|kept_range|support|knots|ranks|limits|junk_from|warp\.[xz]": (
        "in order",
        lambda x: x[..., 1:] >= x[..., :-1],
    ),
    r"mixture\.weights": ("1 in all", lambda x: np.abs(x.sum(axis=-1) - 1) <= _SLACK),
    r"covariance": (
        "a covariance matrix",
        lambda x: np.linalg.eigvalsh(x + x.T) >= -_SLACK * np.abs(x).max(),
    ),
}


def check_numbers(name: str, entry: np.ndarray) -> None:
    """Raise `ValueError` for an entry of the right shape that no fit could have written."""
    if np.isnan(entry).any():
        raise ValueError(f"{name} holds NaN")
    if np.isinf(entry).any() and not re.search(_MAY_BE_INFINITE, name):
        raise ValueError(f"{name} is not finite")
    for ending, (wanted, holds) in _RULES.items():
        if re.search(f"(?:{ending})$", name) and not holds(entry).all():
            raise ValueError(f"{name} is not {wanted}")
