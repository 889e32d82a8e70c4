"""Threads for compiled code, which releases the interpreter's lock but cannot notice Ctrl-C."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")


class _CancelScope:
    """Threads that work for one caller, who can cancel them."""

    def __init__(self) -> None:
        self._is_cancelled = False
        self._stops: dict[int, Callable[[], object]] = {}

    def call(self, function: Callable[[], T], stop: Callable[[], object]) -> T:
        self._stops[threading.get_ident()] = stop
        if not self._is_cancelled:
            value = function()
            # Work that was stopped halfway must not pass for done.
            if not self._is_cancelled:
                return value
        raise CancelledError

    def cancel(self) -> None:
        self._is_cancelled = True
        for stop in self._stops.copy().values():
            stop()


_scope: ContextVar[_CancelScope | None] = ContextVar("scope", default=None)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return this process's pool, since threads do not survive a fork. They start on demand."""
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="metapop")


def in_parallel(function: Callable[..., T], calls: Sequence[tuple[Any, ...]]) -> list[T]:
    others = [_pool(os.getpid()).submit(function, *arguments) for arguments in calls[1:]]
    return [function(*calls[0]), *(other.result() for other in others)]


def interruptibly(function: Callable[[], T], stop: Callable[[], object] = lambda: None) -> T:
    """Call it on another thread, while the main one waits and can be interrupted. `stop` is then called."""
    if scope := _scope.get():
        return scope.call(function, stop)
    if threading.current_thread() is not threading.main_thread():
        return function()
    try:
        future: Future[T] = _pool(os.getpid()).submit(function)
        _wait_for(future)
    except BaseException:
        stop()
        raise
    return future.result()


def _wait_for(future: Future[T], on_wait: Callable[[], object] = lambda: None) -> None:
    # On Windows, a wait without a time limit ignores Ctrl-C.
    while not future.done():
        with suppress(TimeoutError):
            future.exception(0.2)
        on_wait()


def side_by_side(
    calls: Iterable[Callable[[], T]], at_once: int, on_wait: Callable[[], object] = lambda: None
) -> Generator[T, None, None]:
    """Yield their values in order. It takes one more of them than it runs, and closing it stops those."""
    scope, pending = _CancelScope(), deque[Future[T]]()
    pool = ThreadPoolExecutor(at_once, "metapop", initializer=_scope.set, initargs=(scope,))

    def oldest() -> T:
        _wait_for(pending[0], on_wait)
        return pending.popleft().result()

    try:
        for call in calls:
            pending.append(pool.submit(call))
            if len(pending) > at_once:
                yield oldest()
        while pending:
            yield oldest()
    finally:
        scope.cancel()
        pool.shutdown(cancel_futures=True)
