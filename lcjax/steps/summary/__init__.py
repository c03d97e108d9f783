"""Step 1: reduce each dataset to a standardised summary of fixed size."""

from lcjax.steps.summary.blocks import Blocks, Summary, summarise

__all__ = ["Blocks", "Summary", "summarise"]
