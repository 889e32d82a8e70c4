"""Holding back Ctrl-C while work that must not stop halfway is done."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    received: list[int] = []
    try:
        with ExitStack() as stack:
            for number in (signal.SIGINT, signal.SIGTERM):
                # Only the main thread gets signals. A handler that Python did not set could not be put back.
                handler = signal.getsignal(number)
                if threading.current_thread() is threading.main_thread() and handler is not None:
                    stack.callback(signal.signal, number, handler)
                    signal.signal(number, lambda number, _: received.append(number))
            yield
    finally:
        if received:
            signal.raise_signal(received[0])
