import os
from pathlib import Path

import pytest

# Compiles dominate the run, so the workers and the processes that tests start share them.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".cache/jax"))
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture
def x32():
    import jax

    with jax.enable_x64(False):
        yield
