"""The public estimators: each is a short recipe over `lcjax.steps`."""
