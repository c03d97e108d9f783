import gc
import os
from importlib.metadata import version
from pathlib import Path

import pytest

# Compiles dominate the run, so the workers and the processes that tests start share them.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".cache/jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault("MPLBACKEND", "Agg")
# The library must work for callers who check their own code this strictly.
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")
os.environ.setdefault("JAX_NUMPY_DTYPE_PROMOTION", "strict")
# Tracing makes millions of objects, and scanning them often would take a tenth of the run.
gc.set_threshold(50_000, 20, 100)


def pytest_addoption(parser):
    parser.addoption(
        "--quick-compile", action="store_true", help="turn XLA's optimiser off, to save minutes"
    )
    parser.addoption(
        "--one-at-a-time", action="store_true", help="compile no programs for chunks of datasets"
    )


def pytest_configure(config):
    if config.getoption("--quick-compile"):
        flags = os.environ.get("XLA_FLAGS", "").split()
        flags += ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
        if version("jaxlib").startswith("0.10."):  # later releases refuse this flag
            flags.append("--xla_cpu_use_fusion_emitters=false")
        os.environ["XLA_FLAGS"] = " ".join(dict.fromkeys(flags))  # workers inherit them


@pytest.fixture(autouse=True, scope="session")
def _one_at_a_time(pytestconfig):
    """Each size of chunk is a compile, which the slow tests cannot afford within CI's time."""
    with pytest.MonkeyPatch.context() as patch:
        if pytestconfig.getoption("--one-at-a-time"):
            patch.setattr("lcjax.runtime.pipeline.LONE_SHARE", float("inf"))
        yield


@pytest.fixture(autouse=True)
def _room_for_compiled_code():
    """Each kernel takes memory maps, and Linux aborts a process at 65,530 of them."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 30_000:
        import jax

        jax.clear_caches()


@pytest.fixture
def lenient():
    """JAX's default promotion: for internals, which run under it, and for other libraries."""
    from lcjax.distributions.compiled import own_rules

    with own_rules():
        yield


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
