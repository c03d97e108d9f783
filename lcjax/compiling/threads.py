"""Work on other threads that Ctrl-C need not wait for, and that still runs as Python exits.

A `ThreadPoolExecutor` refuses work once the main thread has ended, and cannot even be imported.
"""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, wait
from typing import Any

import jax

# What JAX's context managers set belongs to one thread, so work takes these along. Each may change
# a compiled program.
_SETTINGS = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.threefry_partitionable,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    jax.debug_infs,
    jax.debug_nans,
)
# It takes these along too, which change no program.
_REPORTS = (
    jax.log_compiles,
    jax.transfer_guard_device_to_device,
    jax.transfer_guard_device_to_host,
    jax.transfer_guard_host_to_device,
)
# Seconds between looks for a Ctrl-C.
_GLANCE = 0.1
_worker = threading.local()


def jax_settings() -> tuple[Any, ...]:
    """Those of the calling thread. Equal settings give the same programs."""
    return tuple([setting.value for setting in _SETTINGS])


class Pool:
    """Up to `size` threads, each of which ends when it finds no work waiting."""

    def __init__(self, size: int) -> None:
        self._idle, self._lock = size, threading.Lock()
        self._waiting: deque[tuple[Future[Any], Callable[[], Any]]] = deque()

    def submit(self, function: Callable[[], Any]) -> Future[Any]:
        """Start `function` under the caller's JAX settings."""
        future: Future[Any] = Future()
        wanted = [(setting, setting.value) for setting in (*_SETTINGS, *_REPORTS)]

        def work() -> Any:
            with contextlib.ExitStack() as stack:
                for setting, value in wanted:
                    if setting.value != value:
                        stack.enter_context(setting(value))
                return function()

        with self._lock:
            self._waiting.append((future, work))
            if not self._idle:
                return future
            self._idle -= 1
        try:
            threading.Thread(target=self._work, name="lcjax", daemon=False).start()
        except RuntimeError:  # Python may refuse new threads as it exits
            self._work()
        return future

    def cancel_waiting(self) -> None:
        with self._lock:
            while self._waiting:
                self._waiting.pop()[0].cancel()

    def _work(self) -> None:
        while True:
            with self._lock:
                if not self._waiting:
                    self._idle += 1
                    return
                future, function = self._waiting.popleft()
            try:
                future.set_result(function())
            except BaseException as error:
                future.set_exception(error)


@contextlib.contextmanager
def workers(count: int) -> Iterator[Callable[..., Future[Any]]]:
    """Gives a function that starts `function(*arguments)` under the caller's JAX settings.

    Leaving the block waits for nothing. Work that is left ends at its next `stop_if_abandoned`.
    """
    pool, left = Pool(count), threading.Event()
    signals = (*getattr(_worker, "signals", ()), left)

    def start(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        def work() -> Any:
            outer, _worker.signals = getattr(_worker, "signals", ()), signals
            try:
                return function(*arguments)
            finally:
                _worker.signals = outer

        return pool.submit(work)

    try:
        yield start
    finally:
        left.set()
        pool.cancel_waiting()


def result_of(future: Future[Any]) -> Any:
    """An endless wait may sleep through a signal, as it does under the handler that Polars sets."""
    while not future.done():
        wait([future], _GLANCE)
    return future.result()


def stop_if_abandoned() -> None:
    if any(signal.is_set() for signal in getattr(_worker, "signals", ())):
        raise CancelledError
