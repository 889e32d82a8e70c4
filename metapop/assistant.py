"""A second process for a command, which imports, compiles and draws on another core.

It only saves time. Whatever it cannot do is done here, which also shows the real error.
Work is named as "module:function", so that this process need not import it.
"""

import gc
import io
import multiprocessing
import os
import pickle
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

# More would cost more memory and copying than it saves.
_MOST_BYTES = 64 * 2**20


class _Message(io.BytesIO):
    def write(self, data: Any) -> int:
        if self.tell() + memoryview(data).nbytes > _MOST_BYTES:
            raise OverflowError
        return super().write(data)


class Assistant:
    def __init__(self) -> None:
        others = set(multiprocessing.active_children())
        with _starting_apart():
            self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare)
            # The first task starts the process.
            self._pool.submit(int)
        self._processes = set(multiprocessing.active_children()) - others
        # While the worker's ends of the pipes are open here too, its death in mid-message hangs the executor.
        with suppress(AttributeError):
            self._pool._result_queue._writer.close()  # type: ignore[attr-defined]
            self._pool._call_queue._reader.close()  # type: ignore[attr-defined]
        # The executor can neither reorder nor give back what it has queued, so it gets one work at a time.
        self._courier = ThreadPoolExecutor(1, "metapop")
        self._waiting: deque[tuple[bytes, Future[Any]]] = deque()

    def begin(self, work: str, arguments: tuple[Any, ...], is_urgent: bool) -> Callable[[], Any]:
        """Return a function that gives its value. Tasks run in order, or here if needed before they begin."""
        here = _here(work, arguments)
        try:
            pickle.dump((work, arguments), message := _Message(), pickle.HIGHEST_PROTOCOL)
        except Exception:
            return here
        reply: Future[Any] = Future()
        (self._waiting.appendleft if is_urgent else self._waiting.append)((message.getvalue(), reply))
        self._courier.submit(self._send_next)

        def value() -> Any:
            if reply.cancel() or not (outcome := reply.result()):
                return here()
            for warning in outcome[1]:
                warnings.warn(warning, stacklevel=2)
            return outcome[0]

        return value

    def _send_next(self) -> None:
        message, reply = self._waiting.popleft()
        if reply.set_running_or_notify_cancel():
            try:
                reply.set_result(self._pool.submit(_perform, message).result())
            except Exception:
                reply.set_result(None)

    def dismiss(self) -> None:
        self._courier.shutdown(wait=False, cancel_futures=True)
        for process in self._processes:
            process.kill()
        self._pool.shutdown()


@contextmanager
def _starting_apart() -> Iterator[None]:
    """Keep a process that starts within it from printing, and from adding the working folder to its path."""
    with ExitStack() as stack, Path(os.devnull).open("wb") as nowhere:
        if not os.environ.get("PYTHONSAFEPATH"):
            os.environ["PYTHONSAFEPATH"] = "1"
            stack.callback(os.environ.pop, "PYTHONSAFEPATH")
        stack.callback(os.close, stderr := os.dup(2))
        stack.callback(os.dup2, stderr, 2)
        os.dup2(nowhere.fileno(), 2)
        yield


_assistant: ContextVar[Assistant | None] = ContextVar("assistant", default=None)


@contextmanager
def assisted(preparations: list[tuple[Any, ...]]) -> Iterator[None]:
    """Give `delegate` an assistant, which starts with these tasks. Each is a name and its arguments."""
    try:
        assistant = Assistant()
    except (OSError, NotImplementedError):
        assistant = None
    token = _assistant.set(assistant)
    try:
        for preparation in preparations:
            delegate(*preparation)
        yield
    finally:
        _assistant.reset(token)
        if assistant:
            assistant.dismiss()


def delegate(work: str, *arguments: Any, is_urgent: bool = False) -> Callable[[], Any]:
    """Return a function that gives its value, and does the work if no assistant has. Urgent work is first."""
    assistant = _assistant.get()
    return assistant.begin(work, arguments, is_urgent) if assistant else _here(work, arguments)


def _here(work: str, arguments: tuple[Any, ...]) -> Callable[[], Any]:
    return lambda: resolve_name(work)(*arguments)


def start_lightly() -> None:
    """Tune a process of metapop's own for a quick start, before it imports much."""
    # Imports make a million objects that live to the end. Searching them for cycles, then and at exit,
    # would take a fifth of a short run.
    gc.set_threshold(1_000_000)
    # NumPy's and SciPy's idle threads would spin on the other process's core. This is log₂ of the cycles.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")


def _prepare() -> None:
    start_lightly()
    sys.stdout = sys.stderr
    threading.Thread(target=_end_with_the_command, daemon=True).start()


def _end_with_the_command() -> None:
    """Exit when the command does, since one that is killed cannot dismiss its assistant."""
    if command := multiprocessing.parent_process():
        command.join()
        os._exit(1)


def _perform(message: bytes) -> tuple[Any, list[Any]] | None:
    """Return the work's value and its warnings, or None if it failed."""
    with suppress(Exception), warnings.catch_warnings(record=True) as caught:
        return _here(*pickle.loads(message))(), [warning.message for warning in caught]
    return None
