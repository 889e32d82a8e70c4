"""Threads for compiled code, which releases the interpreter's lock but cannot notice Ctrl-C."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One per process, since threads do not survive a fork. They start on demand."""
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="metapop")


def in_parallel(function: Callable[..., T], calls: Sequence[tuple[Any, ...]]) -> list[T]:
    others = [_pool(os.getpid()).submit(function, *arguments) for arguments in calls[1:]]
    return [function(*calls[0]), *(other.result() for other in others)]


def interruptibly(function: Callable[[], T], stop: Callable[[], object] = lambda: None) -> T:
    """Call it on another thread, while the main one waits and can be interrupted. `stop` is then called."""
    if threading.current_thread() is not threading.main_thread():
        return function()
    try:
        future: Future[T] = _pool(os.getpid()).submit(function)
        # On Windows, a wait without a time limit ignores Ctrl-C.
        while not future.done():
            with suppress(TimeoutError):
                future.exception(0.2)
    except BaseException:
        stop()
        raise
    return future.result()
