"""What surrounds the steps: reading input, running batches, and keeping compiled code."""
