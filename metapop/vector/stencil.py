"""Weighted sums of shifted copies of a row, in vectors."""

from llvmlite import ir
from numba.core import cgutils

from metapop.vector.lanes import Lanes, Rows
from metapop.vector.loops import FLOAT, INT, emitter
from metapop.vector.primitives import primitive

STENCIL_WIDTH = 32


@primitive(width=STENCIL_WIDTH)
def apply_stencil(
    count: ir.Value,
    out: Rows,
    given: Rows,
    factor: ir.Value,
    table: Rows,
    points: ir.Value,
    starts: Rows,
    weights: Rows,
) -> None:
    """Set out[k] to factor given[k] + Σ weights[j] table[starts[j] + k], adding in that order.

    `starts` are 64-bit. `count` is a vector or more. The last one overlaps, so nothing past it is touched.
    """
    loop, builder = emitter(), emitter().builder
    total, last = cgutils.alloca_once(builder, Lanes.vector_type()), builder.sub(count, INT(STENCIL_WIDTH))

    def entry(rows: Rows, kind: ir.Type, index: ir.Value) -> ir.Value:
        return builder.load(builder.gep(builder.inttoptr(rows.address, kind.as_pointer()), [index]))

    # All but the first and the last vector are aligned with the cache's lines, which halves the time.
    early = builder.lshr(builder.and_(out.address, INT(63)), INT(3))
    with loop.each_vector(builder.add(count, early)):
        column = builder.sub(loop.column, early)
        column = builder.select(builder.icmp_signed("<", column, INT(0)), INT(0), column)
        loop.column = builder.select(builder.icmp_signed("<", column, last), column, last)
        builder.store((Lanes.of(factor) * given[0]).code, total)
        with cgutils.for_range(builder, points) as point:
            shifted = Rows(builder.add(table.address, builder.shl(entry(starts, INT, point.index), INT(3))))
            term = Lanes.of(entry(weights, FLOAT, point.index)) * shifted[0]
            builder.store((Lanes(builder.load(total)) + term).code, total)
        out[0] = Lanes(builder.load(total))
