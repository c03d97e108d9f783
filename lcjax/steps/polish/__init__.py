"""Step 4: from the shortest path to a fit at the data's own precision."""

from lcjax.steps.polish.guard import polish
from lcjax.steps.polish.mle import maximum_likelihood

__all__ = ["maximum_likelihood", "polish"]
