"""Progress bars on a terminal."""

import threading
from typing import Any

from tqdm import tqdm


class _Bar(tqdm):
    pass


# tqdm's own lock spans processes, and Python reports it as leaked after Ctrl-C.
_Bar.set_lock(threading.RLock())


def progress_bar(label: str, total: int, shown: bool) -> Any:
    layout = "{l_bar}{bar}| [{elapsed}<{remaining}]"
    return _Bar(total=total, desc=label, bar_format=layout, leave=False, disable=not shown)
