"""Step 4's model of noise: which part of each block a given curve does not explain."""

from lcjax.steps.noise.cells import Cells, measure_cells
from lcjax.steps.noise.model import find_noise

__all__ = ["Cells", "find_noise", "measure_cells"]
