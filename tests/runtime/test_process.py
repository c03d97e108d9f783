"""A process that is interrupted, or whose main thread has ended."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import CancelledError

import numpy as np
import pytest

from lcjax.compiling.threads import stop_if_abandoned, workers

# A compile that never ends stands for a long one, so that these tests need no clock.
ENDLESS_COMPILES = """if True:
    import sys, threading
    from lcjax.compiling import programs

    def endless(*_):
        print("compiling", flush=True)
        threading.Event().wait()

    programs.compiler_options = endless
"""


def interrupted(script, *arguments):
    command = [sys.executable, "-c", ENDLESS_COMPILES + script, *arguments]
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as process:
        try:
            assert process.stdout.readline().startswith(b"compiling")
            process.send_signal(signal.SIGINT)
            return process.wait(timeout=120)
        finally:
            process.kill()


def test_ctrl_c_ends_the_command_without_waiting_for_a_compile(tmp_path):
    np.save(tmp_path / "values.npy", np.random.default_rng(0).normal(size=30))
    script = """
    import signal
    from lcjax.cli import main
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    sys.exit(main())
    """
    assert interrupted(script, "fit", tmp_path / "values.npy", "--auto") == 130


def test_a_wait_ends_at_a_signal_that_another_thread_received():
    script = """if True:
        import signal, threading
        from concurrent.futures import Future
        from lcjax.compiling.threads import result_of

        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()
        result_of(Future())
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120)
    assert b"KeyboardInterrupt" in done.stderr


def test_work_that_nobody_waits_for_stops_at_its_next_stage():
    started, left = threading.Event(), threading.Event()

    def work():
        stop_if_abandoned()
        started.set()
        left.wait()
        stop_if_abandoned()

    with pytest.raises(KeyboardInterrupt), workers(1) as start:
        running, queued = start(work), start(work)
        started.wait()
        raise KeyboardInterrupt
    left.set()
    assert queued.cancelled() and isinstance(running.exception(), CancelledError)


@pytest.mark.slow
def test_fits_and_methods_work_after_the_main_thread_has_ended():
    script = """if True:
        import atexit, threading
        import lcjax

        def fit():
            threading.main_thread().join()
            global pilots
            pilots = lcjax.fit_piecewise_linear([[1, 2, 4, 8.5], [2, 4, 8, 17]])

        atexit.register(lambda: print(float(pilots[1].mean / pilots[0].mean)))
        threading.Thread(target=fit).start()
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stderr == "" and float(done.stdout) == pytest.approx(2)
