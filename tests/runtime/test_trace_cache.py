import jax
import numpy as np
import pytest

import lcjax
from lcjax.runtime import trace_cache

EDGES = np.arange(3, dtype=np.float32)


@pytest.fixture
def cache(tmp_path):
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.jit(lambda x: x + 1)(0)  # JAX settles on its own folder at the first compile
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path / trace_cache.FOLDER
    jax.config.update("jax_compilation_cache_dir", before)


def is_traced(name="doubled", edges=EDGES):
    """Call a function through the cache, check its result, and say whether its body ran."""
    ran = []

    def doubled(edges):
        ran.append(True)
        one = edges[1]
        return lcjax.PiecewiseLinear(one, one, 2 * edges, edges[1:], 0 * edges[1:], discrete=True)

    result = trace_cache.call_stored(doubled, edges, name)
    assert result.discrete
    np.testing.assert_array_equal(result.edges, 2 * edges)
    return bool(ran)


def test_a_trace_is_reused_only_for_the_same_program(cache, monkeypatch):
    assert is_traced() and not is_traced()
    assert is_traced(name="other") and is_traced(edges=np.arange(4, dtype=np.float32))
    with jax.enable_x64(not jax.config.values["jax_enable_x64"]):
        assert is_traced()
    monkeypatch.setattr(trace_cache, "_SOURCE_DIGESTS", ["an upgrade"])
    assert is_traced()


def test_a_damaged_trace_is_replaced(cache):
    assert is_traced()
    (path,) = cache.iterdir()
    path.write_bytes(path.read_bytes()[:-50])
    assert is_traced() and not is_traced()


def test_a_cache_that_cannot_be_written_does_no_harm(cache):
    cache.write_text("a file where the folder should be")
    assert is_traced() and is_traced()


def test_nothing_is_written_without_a_cache(cache, monkeypatch):
    monkeypatch.chdir(cache.parent)
    jax.config.update("jax_compilation_cache_dir", None)
    assert is_traced() and not any(cache.parent.iterdir())
