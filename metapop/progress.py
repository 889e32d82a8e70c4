"""How far long work has got, as one line on stderr.

Work at any depth names its `stage` and calls `advance`. That shows only within `showing`, in the same thread.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

# What the line starts with; None while nothing is shown.
_titles: ContextVar[tuple[str, ...] | None] = ContextVar("titles", default=None)
_bar: ContextVar[Any] = ContextVar("bar", default=None)
# Those of all threads, since any may print. The last is on the screen.
_open: list[Any] = []


@contextmanager
def showing(wanted: bool, title: str = "") -> Iterator[None]:
    """Show the progress of the work within. Inside work that is shown, it always is, under both titles."""
    outer = _titles.get()
    token = _titles.set((*(outer or ()), title) if wanted or outer is not None else None)
    try:
        yield
    finally:
        _titles.reset(token)


@contextmanager
def stage(label: str, total: float | None = None, unit: str = "", done: int = 0) -> Iterator[None]:
    """Name the work within. With a `total` it has a bar, and with a `unit` also a count of what is done."""
    titles, bar = _titles.get(), None
    if titles is not None:
        counts = f" {{done}}/{total:,} {unit}" if unit else ""
        layout = f"{{l_bar}}{{bar}}|{counts} [{{elapsed}}<{{remaining}}]" if total else "{desc}..."
        clear()
        description = ", ".join(filter(None, (*titles, label)))
        # Without miniters, a quick start would stop the line from being drawn once the work slows.
        bar = _bar_class()(
            total=total,
            initial=done,
            desc=description,
            bar_format=layout,
            leave=False,
            position=0,
            miniters=0,
        )
        _open.append(bar)
    token = _bar.set(bar)
    try:
        yield
    finally:
        _bar.reset(token)
        if bar is not None:
            _open[:] = [other for other in _open if other is not bar]
            bar.close()
            redraw()


def advance(amount: float = 1) -> None:
    if (bar := _bar.get()) is not None and bar.total:
        reach(bar.n + amount)


def reach(done: float) -> None:
    if (bar := _bar.get()) is not None and bar.total:
        bar.update(min(done, bar.total) - bar.n)


def tick() -> None:
    """Show that work of unknown length goes on."""
    if (bar := _bar.get()) is not None and not bar.total:
        bar.bar_format = "{desc}... [{elapsed}]"
        bar.update()


def clear() -> None:
    """Erase the line, before something else is printed."""
    for bar in _open[-1:]:
        bar.clear()


def redraw() -> None:
    for bar in _open[-1:]:
        bar.refresh()


@cache
def _bar_class() -> Any:
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0

        @property
        def format_dict(self) -> dict[str, Any]:
            return {**super().format_dict, "done": f"{int(self.n + 1e-6):,}"}

    # tqdm's own lock spans processes, and Python reports it as leaked after Ctrl-C.
    Bar.set_lock(threading.RLock())
    return Bar
