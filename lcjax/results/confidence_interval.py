"""What `bootstrap` returns."""

from typing import Any, NamedTuple


class Interval(NamedTuple):
    """Each field has the structure that the statistic returns, behind the batch axes."""

    estimate: Any  # the statistic of the fit to the data
    low: Any
    high: Any
    replicates: Any  # the statistic of each resample, along a first axis
