"""Censored and truncated rows: fit a guide to them, and complete the data as it expects."""

from lcjax.steps.censoring.rounds import Completed, complete_and_screen

__all__ = ["Completed", "complete_and_screen"]
