"""The loops in which vector code is emitted.

A processor overlaps the iterations of a short loop, but stalls in a long chain of dependent
instructions. So a loop body can be cut into stages, each a loop of its own over a small tile of columns.
Values that a later stage uses pass through the stack. Stages change the speed, never a result.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from llvmlite import ir
from numba import config
from numba.core import cgutils

from metapop.vector.literals import LiteralTable
from metapop.vector.numba_internals import get_host_cpu_features

FLOAT, INT, BIT = ir.DoubleType(), ir.IntType(64), ir.IntType(1)

_VECTORS_PER_TILE = 16
_PREFETCHES_PER_STAGE = 2


def register_width() -> int:
    """Return how many float64 values to step at once. Results do not depend on it."""
    features = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return 8 if "+avx512f" in features else 4


def load_invariant(builder: ir.IRBuilder, pointer: ir.Value, align: int | None = None) -> ir.Value:
    """Load a value that never changes, so that LLVM may move the load and its uses out of loops."""
    value = builder.load(pointer, align=align)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@dataclass(eq=False)
class Stage:
    place_in_tile: ir.Value
    last_block: ir.Block = None


class Emitter:
    def __init__(self, builder: ir.IRBuilder, width: int) -> None:
        self.builder, self.width, self._tile = builder, width, _VECTORS_PER_TILE * width
        self.stage: Stage | None = None
        self.column: ir.Value = INT(0)
        # Whether `next_stage` cuts here. It cannot inside a branch.
        self.staged = False
        self.functions_used = 0
        # Rows for the coming stages to bring into the cache: a table's address, and an offset in numbers.
        self.wanted_rows: list[tuple[ir.Value, int]] = []
        self._open_loop = ExitStack()
        self.literals = LiteralTable(builder, width)

    @contextmanager
    def each_vector(self, count: ir.Value, staged: bool = False) -> Iterator[None]:
        """Loop over whole vectors that cover `count` columns. Tables are padded for it."""
        builder = self.builder
        if not staged:
            with cgutils.for_range_slice(builder, INT(0), count, INT(self.width)) as (self.column, _):
                yield
            return
        with cgutils.for_range_slice(builder, INT(0), count, INT(self._tile)) as (self._tile_start, _):
            left = builder.sub(count, self._tile_start)
            self._tile_size = builder.select(
                builder.icmp_signed("<", left, INT(self._tile)), left, INT(self._tile)
            )
            self.staged = True
            self.next_stage()
            yield
            self._prefetch(len(self.wanted_rows))
            self._open_loop.close()
        self.stage, self.staged = None, False

    def next_stage(self) -> None:
        if self.staged:
            self._begin_stage(self.width)

    def next_scalar_stage(self, unless_zero: ir.Value) -> None:
        """Begin a stage with no vector code. It takes a column at a time, and so none past the last.

        `unless_zero` is from before the loop.
        """
        self._begin_stage(1, unless_zero)

    def _begin_stage(self, stride: int, unless_zero: ir.Value | None = None) -> None:
        if self.stage:
            self._prefetch(_PREFETCHES_PER_STAGE)
            self.stage.last_block = self.builder.block
        self._open_loop.close()
        columns = self._tile_size
        if unless_zero is not None:
            is_skipped = self.builder.icmp_unsigned("==", unless_zero, INT(0))
            columns = self.builder.select(is_skipped, INT(0), columns)
        loop = cgutils.for_range_slice(self.builder, INT(0), columns, INT(stride))
        self.stage = Stage(self._open_loop.enter_context(loop)[0])
        self.column = self.builder.add(self._tile_start, self.stage.place_in_tile)

    def _prefetch(self, rows: int) -> None:
        builder = self.builder
        for table, offset in self.wanted_rows[:rows]:
            self.prefetch(builder.add(table, builder.mul(builder.add(self.column, INT(offset)), INT(8))), 2)
        del self.wanted_rows[:rows]

    def prefetch(self, address: ir.Value, locality: int) -> None:
        """Prefetch into the nearest cache at a `locality` of 3, and into the next at 2."""
        builder, word, pointer = self.builder, ir.IntType(32), ir.IntType(8).as_pointer()
        signature = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        builder.call(function, [builder.inttoptr(address, pointer), word(0), word(locality), word(1)])

    @contextmanager
    def rarely(self, condition: ir.Value) -> Iterator[None]:
        staged, self.staged = self.staged, False
        with self.builder.if_then(condition, likely=False), self.literals.loaded_in_place():
            yield
        self.staged = staged

    def buffer(self, element: ir.Type, per_column: int = 1) -> Callable[..., ir.Value]:
        """Make room for a tile on the stack. Return how to point to a stage's columns in it."""
        builder = self.builder
        # The 8 keep buffers off the same cache sets.
        buffer = cgutils.alloca_once(builder, element, size=per_column * self._tile + 8)
        buffer.align = 64

        def place(stage: Stage | None = None) -> ir.Value:
            stage = stage or self.stage
            assert stage
            return builder.gep(buffer, [builder.mul(stage.place_in_tile, INT(per_column))])

        return place

    def hand_over(self, vector: ir.Value, origin: Stage) -> Callable[[], ir.Value]:
        """Keep a vector of an earlier stage. Return how to load it in the stage that is current."""
        builder, is_mask = self.builder, vector.type.element == BIT
        stored = ir.VectorType(INT, self.width) if is_mask else vector.type
        buffer = self.buffer(stored.element)

        def place(stage: Stage) -> ir.Value:
            return builder.bitcast(buffer(stage), stored.as_pointer())

        with builder.goto_block(origin.last_block):
            builder.store(builder.sext(vector, stored) if is_mask else vector, place(origin), align=8)

        def load() -> ir.Value:
            assert self.stage
            value = builder.load(place(self.stage), align=8)
            return builder.icmp_signed("<", value, ir.Constant(stored, None)) if is_mask else value

        return load


_emitter: ContextVar[Emitter] = ContextVar("emitter")
emitter = _emitter.get


@contextmanager
def emitting(builder: ir.IRBuilder, width: int | None = None) -> Iterator[Emitter]:
    token = _emitter.set(Emitter(builder, width or register_width()))
    try:
        yield _emitter.get()
    finally:
        _emitter.reset(token)


def next_stage() -> None:
    emitter().next_stage()
