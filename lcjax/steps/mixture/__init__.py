"""Several curves that share one dataset."""
