"""What a kernel notices about each subpopulation: 16-bit fields of one integer, which one sum counts."""

import operator
from functools import reduce

from metapop.vector.instructions import where
from metapop.vector.lanes import Bits, Lanes, Mask

FIELD = 0xFFFF
# Where each field starts. `flow` sets these,
NOT_FINITE, NEGATIVE_FITNESS, ROUGH, FLOOR_MATTERS = 0, 16, 32, 48
# and `jump` sets the first two and these.
TOO_FREQUENT, ABOVE_BOUND = 32, 48
# A part's own kernels set this in place of the last.
PART_FAULT = 48


def packed(masks: dict[int, Mask]) -> Lanes:
    fields = [where(mask, Bits.of(1 << shift).as_lanes(), 0.0).as_bits() for shift, mask in masks.items()]
    return reduce(operator.or_, fields).as_lanes()
