"""How much a statistic would vary if the fitted curve could bend either way.

A straight stretch of a log density can only bend down, and only once the data asks for it. Its
derivative is 0, though another sample would bend it. The derivative then tells too little.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from lcjax.distributions import LogConcave
from lcjax.distributions.arrays import Points

# The log density may move by this many cosines of the rank, as in Neyman's smooth test. A curve
# that is free to bend follows so few nearly in full.
TERMS = 3


def smooth_responses(law: LogConcave, slopes: Array, count: Array) -> Array:
    """The statistic's change for one standard error of each term, in a fit to `count` values.

    `slopes` is the statistic's derivative in the law's `log_heights`. The terms √2 cos(jπF) are
    orthonormal under the law, so each coefficient has the variance 1 / `count`.
    """
    ranks = law._cdf(Points(law.loc, law.scale * law.offsets))
    orders = np.arange(1, TERMS + 1, dtype=ranks.dtype)[:, None]
    return (jnp.cos(np.pi * orders * ranks) * slopes).sum(axis=1) * jnp.sqrt(2 / count)
