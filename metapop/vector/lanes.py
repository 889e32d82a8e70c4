"""Numbers that write vector code.

Arithmetic on Lanes computes nothing: it emits one LLVM instruction for a whole vector of subpopulations.
Ordinary Python run on Lanes inside a numba intrinsic thus becomes straight-line SIMD code for a
scenario's own d, N and formulas. No fast-math flag is set, so each lane's result is that of plain
float64 arithmetic, whatever is in the other lanes.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from metapop.vector.loops import BIT, FLOAT, INT, emitter, load_invariant
from metapop.vector.memory import ROW_LENGTH, WIDEST_VECTOR


def _binary(instruction: str, swap: bool = False) -> Callable[[Any, Any], Any]:
    def method(self: Any, other: Any) -> Any:
        operands = (self.code, self.of(other).code)
        return type(self)(getattr(emitter().builder, instruction)(*(operands[::-1] if swap else operands)))

    return method


def _comparison(instruction: str, symbol: str) -> Callable[[Any, Any], Any]:
    def method(self: Any, other: Any) -> "Mask":
        return Mask(getattr(emitter().builder, instruction)(symbol, self.code, self.of(other).code))

    return method


class _Vector:
    element: ir.Type
    convert: Callable[[Any], Any]
    # Makes NumPy scalars defer to our operators.
    __array_ufunc__ = None

    def __init__(self, code: ir.Value) -> None:
        self._code, self._stage = code, emitter().stage
        self._again: Callable[[], ir.Value] | None = None

    @classmethod
    def repeatable(cls, emit: Callable[[], ir.Value]) -> Any:
        """Make a value that is cheaper to fetch at each use than to keep."""
        vector = cls(None)
        vector._again = emit
        return vector

    def pin(self) -> None:
        """Fetch a repeatable value one last time, before its source changes."""
        self._code, self._stage, self._again = self.code, emitter().stage, None

    @property
    def code(self) -> ir.Value:
        if not self._again and self._stage and self._stage is not emitter().stage:
            self._again = emitter().hand_over(self._code, self._stage)
        return self._again() if self._again else self._code

    @classmethod
    def vector_type(cls) -> ir.VectorType:
        return ir.VectorType(cls.element, emitter().width)

    @classmethod
    def of(cls, value: Any) -> Any:
        """Return `value` in every lane, unless it is a vector already."""
        if isinstance(value, cls):
            return value
        kind, index = cls.vector_type(), ir.IntType(32)
        if cls is Lanes and not isinstance(value, ir.Value):
            return cls.repeatable(lambda: emitter().literals.load(float(value)))
        if not isinstance(value, ir.Value):
            constant = ir.Constant(kind, [cls.convert(value)] * kind.count)
            return cls.repeatable(lambda: constant)

        def splat() -> ir.Value:
            builder, empty = emitter().builder, ir.Constant(kind, ir.Undefined)
            first = builder.insert_element(empty, value, index(0))
            return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(index, kind.count), None))

        return cls.repeatable(splat)

    def __bool__(self) -> bool:
        raise TypeError("lanes have no single truth value; use where or patch")


class Mask(_Vector):
    element, convert = BIT, bool
    __and__ = __rand__ = _binary("and_")
    __or__ = __ror__ = _binary("or_")

    def __invert__(self) -> "Mask":
        return Mask(emitter().builder.xor(self.code, Mask.of(True).code))

    def packed(self) -> ir.Value:
        """Return one bit per lane."""
        return emitter().builder.bitcast(self.code, ir.IntType(emitter().width))


class Bits(_Vector):
    """Unsigned 64-bit integers."""

    element, convert = INT, int
    __add__, __sub__, __mul__ = _binary("add"), _binary("sub"), _binary("mul")
    __and__, __or__, __xor__ = _binary("and_"), _binary("or_"), _binary("xor")
    __lshift__, __rshift__ = _binary("shl"), _binary("lshr")

    def as_lanes(self) -> "Lanes":
        return Lanes(emitter().builder.bitcast(self.code, Lanes.vector_type()))


class Lanes(_Vector):
    """Float64 values."""

    element, convert = FLOAT, float
    __add__ = __radd__ = _binary("fadd")
    __mul__ = __rmul__ = _binary("fmul")
    __sub__, __rsub__ = _binary("fsub"), _binary("fsub", swap=True)
    __truediv__, __rtruediv__ = _binary("fdiv"), _binary("fdiv", swap=True)
    __lt__, __le__ = _comparison("fcmp_ordered", "<"), _comparison("fcmp_ordered", "<=")
    __gt__, __ge__ = _comparison("fcmp_ordered", ">"), _comparison("fcmp_ordered", ">=")
    __eq__, __ne__ = _comparison("fcmp_ordered", "=="), _comparison("fcmp_unordered", "!=")

    @classmethod
    def counting(cls, modulus: int) -> "Lanes":
        """Return each lane's own number."""
        numbers = ir.Constant(cls.vector_type(), [float(k % modulus) for k in range(emitter().width)])
        return cls.repeatable(lambda: numbers)

    def __neg__(self) -> "Lanes":
        return Lanes(emitter().builder.fneg(self.code))

    def as_bits(self) -> Bits:
        return Bits(emitter().builder.bitcast(self.code, Bits.vector_type()))


def llvm(name: str, *args: Any) -> Lanes:
    """Apply one of LLVM's own float functions, lane by lane."""
    builder, vector = emitter().builder, Lanes.vector_type()
    signature = ir.FunctionType(vector, [vector] * len(args))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{vector.count}f64")
    return Lanes(builder.call(function, [Lanes.of(arg).code for arg in args]))


def _vector_at(address: ir.Value, offset: ir.Value) -> ir.Value:
    builder = emitter().builder
    first = builder.gep(builder.inttoptr(address, FLOAT.as_pointer()), [offset], inbounds=True)
    return builder.bitcast(first, Lanes.vector_type().as_pointer())


class Rows:
    """A float64 table, at the columns that the loop has reached. `rows[k]` reads or writes row k."""

    def __init__(self, address: ir.Value) -> None:
        self.address = address
        self._reads: dict[int, list[Lanes]] = {}

    def from_row(self, row: ir.Value) -> "Rows":
        builder = emitter().builder
        return Rows(builder.add(self.address, builder.mul(row, INT(8 * ROW_LENGTH))))

    def _pointer(self, row: int) -> ir.Value:
        return _vector_at(self.address, emitter().builder.add(emitter().column, INT(row * ROW_LENGTH)))

    def __getitem__(self, row: int) -> Lanes:
        value = Lanes.repeatable(lambda: emitter().builder.load(self._pointer(row), align=8))
        self._reads.setdefault(row, []).append(value)
        return value

    def __setitem__(self, row: int, value: Any) -> None:
        for stale in self._reads.pop(row, []):
            stale.pin()
        emitter().builder.store(Lanes.of(value).code, self._pointer(row), align=8)

    def integer(self, index: int) -> ir.Value:
        """Return one entry of a table of integers that stays as it is."""
        builder = emitter().builder
        table = builder.inttoptr(self.address, INT.as_pointer())
        return load_invariant(builder, builder.gep(table, [INT(index)]))

    def prefetch(self, row: int) -> None:
        """While this staged loop runs, bring a row into the cache. It need not exist."""
        emitter().wanted_rows.append((self.address, row * ROW_LENGTH))

    def mark(self, row: int) -> None:
        """Set the row's last entry, which is beyond all columns, to the integer 1."""
        builder, last = emitter().builder, INT((row + 1) * ROW_LENGTH - 1)
        builder.store(INT(1), builder.gep(builder.inttoptr(self.address, INT.as_pointer()), [last]))


class Constants:
    """A table from `memory.spread_constants`. `constants[k]` is its k-th number in every lane."""

    def __init__(self, address: ir.Value) -> None:
        self.address = address
        # Those that differ by lane, each with its table and row.
        self.by_lane: dict[int, tuple[Rows, int]] = {}

    def __getitem__(self, index: int) -> Lanes:
        if index in self.by_lane:
            table, row = self.by_lane[index]
            return table[row]
        offset = INT(index * WIDEST_VECTOR)
        return Lanes.repeatable(
            lambda: load_invariant(emitter().builder, _vector_at(self.address, offset), 8)
        )
