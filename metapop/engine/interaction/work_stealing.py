"""Which thread takes which blocks in a pass. Each has its own chunks, and then helps with the others'.

So none waits for one that woke late, or that shares its core.
"""

from typing import NamedTuple

import numpy as np

from metapop.engine.interaction.cells import blocks_per_chunk
from metapop.vector.compiler import inlined
from metapop.vector.primitives import count_up

NO_BLOCK = -1
_TAKEN, _FIRST, _END = range(3)
# A queue has cache lines of its own.
_QUEUE_LENGTH = 16


class Share(NamedTuple):
    thread: int
    blocks: int
    # In blocks.
    chunk: int
    # Chunks are taken in falling order, though the blocks of each still rise.
    is_backward: bool
    # A row per thread, which all see.
    queues: np.ndarray


def share_out(blocks: int, threads: int, is_backward: bool = False) -> list[Share]:
    """Share out the blocks for one pass."""
    chunk, queues = blocks_per_chunk(blocks), np.zeros((threads, _QUEUE_LENGTH), np.int64)
    chunks = -(-blocks // chunk)
    for k in range(threads):
        queues[k, _FIRST], queues[k, _END] = chunks * k // threads, chunks * (k + 1) // threads
    return [Share(thread, blocks, chunk, is_backward, queues) for thread in range(threads)]


@inlined
def next_block(share: Share, last: int) -> int:
    """Return the block that follows `last`. `NO_BLOCK` comes before the first, and after the last."""
    if (last + 1) % share.chunk and last + 1 < share.blocks:
        return last + 1
    for turn in range(len(share.queues)):
        queue = share.queues[(share.thread + turn) % len(share.queues)]
        taken = count_up(queue[_TAKEN:])
        if taken < queue[_END] - queue[_FIRST]:
            return share.chunk * (queue[_END] - 1 - taken if share.is_backward else queue[_FIRST] + taken)
    return NO_BLOCK
