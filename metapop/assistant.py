"""A second process for a command, which imports, compiles and draws on another core.

It only saves time. Whatever it cannot do is done here, which also shows the real error.
Work is named as "module:function", so that this process need not import it.
"""

import gc
import io
import os
import pickle
import subprocess
import sys
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib.machinery import ModuleSpec, PathFinder
from pkgutil import resolve_name
from typing import Any

# More would cost more memory and copying than it saves.
_MOST_BYTES = 64 * 2**20
# It finds what this process finds, and nothing else in the working folder.
_PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; from metapop.assistant import serve; serve()"


class _Message(io.BytesIO):
    def write(self, data: Any) -> int:
        if self.tell() + memoryview(data).nbytes > _MOST_BYTES:
            raise OverflowError
        return super().write(data)


class Assistant:
    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        self._courier = ThreadPoolExecutor(1, "metapop")
        self._waiting: deque[tuple[bytes, Future[Any]]] = deque()

    def begin(self, work: str, arguments: tuple[Any, ...], is_urgent: bool) -> Callable[[], Any]:
        """Returns how to get its value. Works are done in order, or here if asked for before they begin."""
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
            reply.set_result(self._exchange(message))

    def _exchange(self, message: bytes) -> Any:
        assert self._process.stdin and self._process.stdout
        try:
            self._process.stdin.write(message)
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except Exception:
            self._process.kill()
            return None

    def dismiss(self) -> None:
        self._process.kill()
        self._courier.shutdown(cancel_futures=True)
        with suppress(OSError), self._process:
            pass


_assistant: ContextVar[Assistant | None] = ContextVar("assistant", default=None)


@contextmanager
def assisted(preparations: list[tuple[Any, ...]]) -> Iterator[None]:
    """Within it, `delegate` has an assistant. That first does these works, each a name and its arguments."""
    try:
        assistant = Assistant()
    except OSError:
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
    """Returns how to get its value. With no assistant, that is when it is done. An urgent one goes first."""
    assistant = _assistant.get()
    return assistant.begin(work, arguments, is_urgent) if assistant else _here(work, arguments)


def _here(work: str, arguments: tuple[Any, ...]) -> Callable[[], Any]:
    return lambda: resolve_name(work)(*arguments)


class _WithoutDask(PathFinder):
    """As if it were not installed. xarray would import it, only to see that it has no use for it."""

    @classmethod
    def find_spec(cls, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return None if fullname in ("dask", "distributed") else super().find_spec(fullname, path, target)


def start_lightly(with_dask: bool) -> None:
    """For a process of metapop's own, before it imports much."""
    # Imports make a million objects that live to the end. Searching them for cycles, then and at exit,
    # would take a fifth of a short run.
    gc.set_threshold(1_000_000)
    # NumPy's and SciPy's idle threads would spin on the other process's core. This is log₂ of the cycles.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")
    if not with_dask:
        sys.meta_path[:] = [_WithoutDask if finder is PathFinder else finder for finder in sys.meta_path]


def serve() -> None:
    """The assistant's life. It ends when its input does."""
    start_lightly(with_dask=False)
    replies, sys.stdout = sys.stdout.buffer, sys.stderr
    while True:
        work, arguments = pickle.load(sys.stdin.buffer)
        outcome = None
        with suppress(Exception), warnings.catch_warnings(record=True) as caught:
            outcome = _here(work, arguments)(), [warning.message for warning in caught]
        pickle.dump(outcome, replies)
        replies.flush()
