"""The finished rows of a sweep, held as columns, and saved some at a time."""

import json
from collections.abc import Sequence
from itertools import groupby

import numpy as np
import pandas as pd

from metapop.runs.checkpoints import Checkpoints
from metapop.studies.sweep_rows import Row

_SECONDS_BETWEEN_SAVES = 0.3
_MOST_LOOSE_ROWS = 4096


class RowStore:
    def __init__(self, runs: int, checkpoints: Checkpoints) -> None:
        self._checkpoints, self._clock = checkpoints, checkpoints.anew()
        self.is_done, self.count = np.zeros(runs, bool), 0
        self._loose: list[tuple[int, Row]] = []
        # The rows of each have the same columns.
        self._tables: list[pd.DataFrame] = []
        for name in checkpoints.names("rows_"):
            if saved := checkpoints.load(name):
                self.add(saved["numbers"].tolist(), json.loads(saved["rows"].tobytes()), saves=False)
                self._pack()

    def add(self, numbers: Sequence[int], rows: Sequence[Row], saves: bool = True) -> None:
        new = [(k, row) for k, row in zip(numbers, rows, strict=True) if not self.is_done[k]]
        self._loose += new
        self.is_done[list(numbers)], self.count = True, self.count + len(new)
        if saves and (len(self._loose) > _MOST_LOOSE_ROWS or self._clock.is_due("", _SECONDS_BETWEEN_SAVES)):
            self.save()

    def save(self) -> None:
        if self._loose and self._checkpoints.folder:
            numbers, rows = zip(*self._loose, strict=True)
            text = np.frombuffer(json.dumps(rows).encode(), np.uint8)
            self._checkpoints.save(f"rows_{numbers[0]}", {"numbers": numbers, "rows": text})
            self._clock = self._clock.anew()
        self._pack()

    def _pack(self) -> None:
        loose, self._loose = sorted(self._loose, key=lambda pair: tuple(pair[1])), []
        for _, alike in groupby(loose, lambda pair: tuple(pair[1])):
            numbers, rows = zip(*alike, strict=True)
            self._tables.append(pd.DataFrame(list(rows), index=list(numbers)))

    def table(self) -> pd.DataFrame:
        """Return all by the number of the run. The columns are in the order in which runs first have them."""
        self._pack()
        tables = sorted(self._tables, key=lambda table: table.index.min())
        return pd.concat(tables).sort_index() if tables else pd.DataFrame()
