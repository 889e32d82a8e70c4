"""The primitive operations on Lanes, under the names that `scenario.array_ops` gives them."""

from metapop.engine.elementary import atan, cos, cosh, exp, exp_of_negative, log, power, sin, sinh, tan, tanh
from metapop.engine.lane_basics import absolute as abs
from metapop.engine.lane_basics import (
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
from metapop.engine.loops import next_stage

__all__ = [
    "abs",
    "atan",
    "constant",
    "cos",
    "cosh",
    "entry",
    "exp",
    "exp_of_negative",
    "floor",
    "fma",
    "greater",
    "isnan",
    "lesser",
    "log",
    "look_up",
    "next_stage",
    "patch",
    "power",
    "sin",
    "sinh",
    "sqrt",
    "table_of",
    "tan",
    "tanh",
    "where",
]
