"""How a finished fit responds to small changes of its values and weights."""

from lcjax.steps.response.fields import follow

__all__ = ["follow"]
