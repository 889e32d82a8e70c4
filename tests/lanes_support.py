"""Running a function of Lanes on arrays."""

import numba
import numpy as np

from metapop.vector.loops import emitter
from metapop.vector.memory import BLOCK, new_table
from metapop.vector.primitives import primitive


def vectorised(body, inputs, outputs, width=None):
    """`body` maps a list of Lanes to a list of Lanes."""

    @primitive(width)
    def loop(count, source, target):
        with emitter().each_vector(count, staged=True):
            for row, value in enumerate(body([source[k] for k in range(len(inputs))])):
                target[row] = value

    call = numba.njit(lambda count, source, target: loop(count, source, target))
    source, target, parts = new_table(len(inputs)), new_table(outputs), []
    for first in range(0, len(inputs[0]), BLOCK):
        part = np.array(inputs, float)[:, first : first + BLOCK]
        source[:, : part.shape[1]] = part
        call(part.shape[1], source, target)
        parts.append(target[:, : part.shape[1]].copy())
    return np.hstack(parts)
