"""Work on other threads that Ctrl-C need not wait for, and that still runs as Python exits."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any

from lcjax.compiling.settings import Settings

_worker = threading.local()


def submit(pool: ThreadPoolExecutor, function: Callable[[], Any]) -> Future[Any]:
    """Once the main thread has ended, pools refuse work. The caller then does it itself."""
    with contextlib.suppress(RuntimeError):
        return pool.submit(function)
    future: Future[Any] = Future()
    try:
        future.set_result(function())
    except Exception as error:
        future.set_exception(error)
    return future


@contextlib.contextmanager
def workers(count: int) -> Iterator[Callable[..., Future[Any]]]:
    """Gives a function that starts `function(*arguments)` under the caller's JAX settings.

    Leaving the block waits for nothing. Work that is left ends at its next `stop_if_abandoned`.
    """
    pool, settings, left = ThreadPoolExecutor(count, "lcjax"), Settings.current(), threading.Event()
    signals = (*getattr(_worker, "signals", ()), left)

    def start(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        def work() -> Any:
            outer, _worker.signals = getattr(_worker, "signals", ()), signals
            try:
                with settings.applied():
                    return function(*arguments)
            finally:
                _worker.signals = outer

        return submit(pool, work)

    try:
        yield start
    finally:
        left.set()
        pool.shutdown(wait=False, cancel_futures=True)


def stop_if_abandoned() -> None:
    if any(signal.is_set() for signal in getattr(_worker, "signals", ())):
        raise CancelledError
