import pytest


@pytest.fixture(autouse=True)
def steps_run_under_default_promotion(lenient):
    """The runtime sets it for them."""
