"""Numbers in emitted code, kept in one table that LLVM cannot see into.

An instruction can then read its number from memory. Left to itself, LLVM spends two more on each use.
"""

import math
import uuid
from collections.abc import Iterator
from contextlib import contextmanager

from llvmlite import ir

_ROOM = 64
_INDEX = ir.IntType(64)


class LiteralTable:
    def __init__(self, builder: ir.IRBuilder, width: int) -> None:
        self._builder, self._vector = builder, ir.VectorType(ir.DoubleType(), width)
        self._rows: dict[float, int] = {}
        self._table: ir.GlobalVariable = None
        self._first_row: ir.Value = _INDEX(0)

    @contextmanager
    def loaded_in_place(self) -> Iterator[None]:
        """Keep LLVM from loading rare code's numbers before the loop, into registers that the loop needs.

        It does not, if it cannot see that they are within the table.
        """
        usual, self._first_row = self._first_row, self._builder.load(self._hidden(_INDEX(0)))
        yield
        self._first_row = usual

    def _hidden(self, value: ir.Constant) -> ir.GlobalVariable:
        variable = ir.GlobalVariable(self._builder.module, value.type, f"literals_{uuid.uuid4().hex}")
        variable.linkage, variable.initializer = "weak", value
        return variable

    def load(self, value: float) -> ir.Value:
        """Return `value` in every lane."""
        # Zero and powers of two stay in sight, since LLVM has shortcuts for them.
        in_sight = not math.isfinite(value) or math.frexp(abs(value))[0] in (0, 0.5)
        if in_sight or (value not in self._rows and len(self._rows) == _ROOM):
            return self._spread(value)
        if value not in self._rows:
            self._add(value)
        row = self._builder.add(self._first_row, _INDEX(self._rows[value]))
        return self._builder.load(self._builder.gep(self._table, [_INDEX(0), row]))

    def _spread(self, value: float) -> ir.Constant:
        return ir.Constant(self._vector, [value] * self._vector.count)

    def _add(self, value: float) -> None:
        kind = ir.ArrayType(self._vector, _ROOM)
        if not self._rows:
            self._table = self._hidden(kind(None))
        self._rows[value] = len(self._rows)
        unused = [ir.Constant(self._vector, None)] * (_ROOM - len(self._rows))
        self._table.initializer = ir.Constant(kind, [*map(self._spread, self._rows), *unused])
