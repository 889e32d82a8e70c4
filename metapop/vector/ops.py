"""The primitive operations on Lanes, under the names that `formulas.array_ops` gives them."""

# ruff: noqa: F401

from metapop.vector import elementary
from metapop.vector.instructions import absolute as abs
from metapop.vector.instructions import (
    constant,
    entry,
    floor,
    fma,
    greater,
    isnan,
    lesser,
    look_up,
    patch,
    sqrt,
    table_of,
    where,
)
from metapop.vector.loops import next_stage
from metapop.vector.outlining import called_when_many

atan = called_when_many(elementary.atan)
cos = called_when_many(elementary.cos)
cosh = called_when_many(elementary.cosh)
exp = called_when_many(elementary.exp)
exp_of_negative = called_when_many(elementary.exp_of_negative)
log = called_when_many(elementary.log)
power = called_when_many(elementary.power)
sin = called_when_many(elementary.sin)
sinh = called_when_many(elementary.sinh)
tan = called_when_many(elementary.tan)
tanh = called_when_many(elementary.tanh)
