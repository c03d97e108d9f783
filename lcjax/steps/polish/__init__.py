"""Step 4: from the shortest path to a fit at the data's own precision."""

from lcjax.steps.polish.shapes import average_shapes

__all__ = ["average_shapes"]
