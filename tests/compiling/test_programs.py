"""Programs come back from the folder in place of a trace, and no state of it does harm."""

import gc
import os
import shutil
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from lcjax.compiling import efforts, fingerprint, programs, store

VALUES = np.arange(3, dtype=np.float32)


def scaled(values, factor):
    scaled.traces += 1
    return {"product": factor * values}


scaled.traces, scaled.__module__ = 0, "lcjax.steps.example"
PROGRAM = programs.Program(scaled, ("factor",), lambda function, *arguments: function(*arguments))


@pytest.fixture
def configure(tmp_path, monkeypatch):
    """Start with an empty cache of the user's, and none of JAX's."""
    jax.jit(lambda x: x + 1)(0)  # JAX settles on its own cache at the first compile
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    before = dict(jax.config.values)
    jax.config.update("jax_compilation_cache_dir", None)
    yield jax.config.update
    for name in ("compilation_cache_dir", "compilation_cache_max_size", "enable_compilation_cache"):
        jax.config.update(f"jax_{name}", before[f"jax_{name}"])


def is_traced(values=VALUES, factor=2):
    """Call the program as a new process would, check its result, and say whether its body ran."""
    program, before = programs.Program(scaled, ("factor",), PROGRAM.wrap), scaled.traces
    np.testing.assert_array_equal(program(values, factor)["product"], factor * values)
    return scaled.traces > before


def test_a_stored_program_gives_arrays_of_the_usual_type(configure):
    assert is_traced()
    product = programs.Program(scaled, ("factor",), PROGRAM.wrap)(VALUES, 2)["product"]
    assert jax.typeof(product) == jax.typeof(VALUES)


def test_a_program_is_reused_only_if_all_that_matters_is_the_same(configure, monkeypatch):
    assert is_traced() and not is_traced()
    assert is_traced(factor=3) and is_traced(VALUES[:2]) and is_traced(VALUES.astype(np.int32))
    with jax.enable_x64(not jax.enable_x64.value):
        assert is_traced()
    monkeypatch.setattr(fingerprint, "processor", lambda: "no AVX")
    assert is_traced() and not is_traced()
    edit(monkeypatch)
    assert is_traced() and not is_traced()


def edit(monkeypatch):
    monkeypatch.setattr(fingerprint, "SOURCE", fingerprint.SOURCE + "edited")


def test_after_an_edit_only_what_changed_is_compiled(configure, monkeypatch):
    def run(body):
        def function(a, b):
            return body(a, b)

        function.__module__, function.__qualname__ = "lcjax.steps.example", "function"
        edit(monkeypatch)
        program = programs.Program(function, (), PROGRAM.wrap)
        was_stored = program.prepare(VALUES, 10 * VALUES).was_stored
        return was_stored, jax.tree.map(lambda x: x.tolist(), program(VALUES, 10 * VALUES))

    assert run(lambda a, b: {"old": a + 1}) == (False, {"old": [1, 2, 3]})
    assert run(lambda a, b: {"new": a + 1}) == (True, {"new": [1, 2, 3]})
    assert run(lambda a, b: {"new": b + 1}) == (False, {"new": [1, 11, 21]})
    assert run(lambda a, b: {"new": b + 2}) == (False, {"new": [2, 12, 22]})


def test_a_failed_compile_is_tried_again(configure, monkeypatch):
    def fail(*_):
        raise MemoryError

    program = programs.Program(scaled, ("factor",), PROGRAM.wrap)
    with monkeypatch.context() as patch:
        patch.setattr(programs, "compiler_options", fail)
        program.prepare(VALUES, 3).executable.exception()  # one that nobody waited for
        with pytest.raises(MemoryError):
            program(VALUES, 2)
    for factor in 2, 3:
        np.testing.assert_array_equal(program(VALUES, factor)["product"], factor * VALUES)


@pytest.mark.skipif(sys.platform != "linux", reason="the limit on memory maps is Linux's")
def test_programs_are_freed_when_memory_maps_run_short(configure, monkeypatch):
    PROGRAM(VALUES, 7)
    executable = weakref.ref(PROGRAM.prepare(VALUES, 7).executable.result()._executable)
    assert executable() is not None
    monkeypatch.setattr(programs, "MAP_SHARE", 0)
    for factor in range(100, 102 + programs.LEAST_HELD):
        PROGRAM(VALUES, factor)
    gc.collect()
    assert executable() is None


def test_code_from_elsewhere_is_not_stored(configure, monkeypatch):
    monkeypatch.setattr(scaled, "__module__", "users_own")
    assert is_traced() and is_traced()


def test_the_folder_is_private_or_unused(configure, tmp_path):
    assert is_traced() and (tmp_path / "lcjax").stat().st_mode & 0o777 == 0o700
    (tmp_path / "lcjax").chmod(0o777)
    assert is_traced()


@pytest.mark.parametrize("mode", [0o664, 0o646])
def test_an_entry_that_others_could_write_is_replaced_unread(configure, tmp_path, mode):
    assert is_traced()
    for path in list((tmp_path / "lcjax").iterdir()):
        path.chmod(mode)
        assert is_traced() and not is_traced()


def test_entries_are_private_under_any_umask(configure):
    before = os.umask(0)
    try:
        assert is_traced() and not is_traced()
    finally:
        os.umask(before)


@pytest.mark.parametrize("owner_is_root", [False, True])
def test_another_users_folder_is_read_only_if_that_is_root(configure, monkeypatch, owner_is_root):
    assert is_traced()
    owner = os.geteuid()
    monkeypatch.setattr(store, "_ROOT", owner if owner_is_root else -1)
    monkeypatch.setattr(os, "geteuid", lambda: owner + 1)
    monkeypatch.setattr(os, "access", lambda *_: False)
    assert is_traced() != owner_is_root
    assert is_traced(factor=3) and is_traced(factor=3)


def test_transfer_guards_change_no_key(configure):
    assert is_traced()
    held = PROGRAM.prepare(VALUES, 11)
    for guard in "allow", "log":
        with jax.transfer_guard(guard):
            assert not is_traced() and PROGRAM.prepare(VALUES, 11) is held


def test_a_damaged_entry_is_replaced(configure, tmp_path):
    assert is_traced()
    for path in list((tmp_path / "lcjax").iterdir()):
        path.write_bytes(path.read_bytes()[:-50])
        assert is_traced() and not is_traced()


def test_an_entry_that_will_not_load_is_compiled_again(configure, monkeypatch):
    assert is_traced()
    monkeypatch.setattr(programs, "deserialize_and_load", None)
    assert is_traced()


def test_the_users_own_flags_outrank_an_effort(monkeypatch):
    level = "xla_backend_optimization_level"
    for flags in "", f"--{level}=3":
        monkeypatch.setenv("XLA_FLAGS", flags)
        assert (level in efforts.compiler_options(None, [VALUES])) != bool(flags)


def test_a_folder_that_cannot_be_made_or_written_does_no_harm(configure, tmp_path, monkeypatch):
    (tmp_path / "lcjax").write_text("a file where the folder should be")
    assert is_traced() and is_traced()
    monkeypatch.setattr(store, "folder", lambda: tmp_path / "gone")
    assert is_traced() and is_traced()


@pytest.mark.parametrize(
    ("name", "value", "made"),
    [
        ("jax_enable_compilation_cache", False, []),
        ("jax_compilation_cache_max_size", 0, []),
        ("jax_compilation_cache_dir", "gs://bucket/jax", []),
        ("jax_compilation_cache_dir", "jax", ["jax"]),
    ],
)
def test_it_follows_the_settings_of_jax(configure, name, value, made):
    configure(name, value)
    assert is_traced() and is_traced() != bool(made)
    assert os.listdir() == made


def test_the_entries_used_last_stay_within_the_limit(configure):
    configure("jax_compilation_cache_max_size", 10_000)
    home = store.folder()
    for number in range(30):
        store.write(home, str(number), bytes(1000))
        os.utime(store._entry(home, str(number)), (number, number))
        assert store.read(home, "0")
    assert sum(path.stat().st_size for path in home.iterdir()) <= 10_000
    assert store.read(home, "29") and not store.read(home, "15")


def test_readers_see_whole_entries_while_others_write(configure):
    home, contents = store.folder(), [bytes([number]) * 100_000 for number in range(4)]

    def write_and_read(content):
        store.write(home, "key", content)
        return store.read(home, "key")

    with ThreadPoolExecutor(4) as pool:
        assert all(found in contents for found in pool.map(write_and_read, 10 * contents))


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_the_first_says_so_once(tmp_path):
    script = """if True:
        import copyreg, sys, jax, lcjax
        sys.stderr.isatty, settings = lambda: True, dict(jax.config.values)
        for pieces in 1, 2:
            print(lcjax.fit_piecewise_linear([1, 2, 4, 8.5], pieces=pieces).mean)
        assert all(jax.config.values[name] == value for name, value in settings.items())
        assert not [kind for kind in copyreg.dispatch_table if "Layout" in kind.__name__]
    """
    environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    options = {"env": environment, "capture_output": True, "text": True, "check": True}
    first, second = (subprocess.run([sys.executable, "-c", script], **options) for _ in range(2))
    assert first.stdout == second.stdout
    assert first.stderr.count("lcjax: compiling") == 1 and "Finished XLA" in first.stderr
    assert second.stderr == ""


@pytest.mark.slow
def test_a_lost_entry_is_not_refilled_from_the_cache_of_jax(tmp_path):
    script = "import lcjax; print(lcjax.PiecewiseLinear.from_histogram([0, 2], [1]).mean)"
    environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    for lost in True, False, False:
        mean = subprocess.check_output([sys.executable, "-c", script], env=environment)
        assert float(mean) == 1 and any((tmp_path / "lcjax").iterdir())
        if lost:
            shutil.rmtree(tmp_path / "lcjax")
