"""An empirical Bayes model of a table's groups, so that small ones borrow strength from the rest.

1. After one power transform for the whole table, a value is m + s * e. Its group has the level m
   and the spread s.
2. All groups share the law of the error e. Junk comes from a thin, wide density instead.
3. m has a heavy-tailed prior, and so has log s, whose mean follows the group's rank by level.
4. One exact value, such as zero, may have a chance of its own, whose prior follows the level.
5. Quantiles of a group's predictive distribution join its values as pseudo-observations. Their
   total weight, the prior weight, is chosen by leave-one-out cross-validation.
"""

from lcjax.steps.pooling.learning import FEWEST_GROUPS, learn
from lcjax.steps.pooling.pseudo_observations import PseudoObservations, predict
from lcjax.steps.pooling.training import training_groups

__all__ = ["FEWEST_GROUPS", "PseudoObservations", "learn", "predict", "training_groups"]
