"""What the stepping code is given, and what it gives back. Plain tuples and arrays, for numba."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from metapop.engine.blocks.event_log import EventBuffer
from metapop.engine.blocks.layout import Layout
from metapop.vector.memory import BLOCK, ROW_LENGTH, aligned_zeros, new_table

# Entries of `Scratch.counts`.
NEGATIVE_TIME, ROUGH_STEPS, FLOOR_MATTERS, CANDIDATES, ABOVE_BOUND, EXTRA_SUBSTEPS = range(6)
# Of events that an interaction tries between the steps: how many, and how many at a high or a too high rate.
ATTEMPTS, BUSY_STEPS, CROWDED_STEPS = range(6, 9)
# Steps differ in length, so time with negative fitness is counted in fixed point. A run has so many units.
TIME_UNITS = 2**32

# `Scratch.fault` holds these entries, then x, y, the noise of the step that failed, and the counters.
FAULT_KIND, FAULT_ID, FAULT_TIME, FAULT_STEP, FAULT_STATE = range(5)
# The kinds of fault. Each of the program's parts has one of its own, from the last on.
NO_FAULT, BAD_STEP, BAD_RATES, FITNESS_REFUSED, RATE_TOO_HIGH, BAD_TALLY, OF_PARTS = range(7)
# Leaves room to add up the squares of any number of blocks.
LARGEST_VALUE = 1e140

# So many entries past the last of `Scratch.due` may be written.
SPARE_COLUMNS = 5


class Binomial(IntEnum):
    """The rows of a table of binomial variables."""

    ID = 0
    SEED = 1
    INDEX = 2
    TRIALS = 3
    # In proportion to the chances of a success and of a failure.
    HIT = 4
    MISS = 5
    DRAWN = 6
    DOUBT = 7


class Kernels(NamedTuple):
    """Addresses of machine code, for `primitives.call`. Those that a program does not need are 0."""

    flow: int
    observe: int
    carry: int = 0
    bound: int = 0
    jump: int = 0
    shorten: int = 0


class EventLoop(NamedTuple):
    """Two drivers that take a block through a step and its events. `stepping.py` has their signatures."""

    begin_sweep: int = 0
    take_round: int = 0
    # The address of a Frozen tuple, which both are given.
    own: int = 0
    sweeps: int = 1
    # Whether the row `clock` must be set at the start.
    has_clocks: bool = False


class Drivers(NamedTuple):
    """Addresses of machine code, for `compiler.by_address`. Those that a run does not need are 0."""

    advance: int = 0
    tally: int = 0
    choose_substeps: int = 0
    keep_unfinished: int = 0
    sobol_clocks: int = 0
    tie_noise: int = 0


class Sobol(NamedTuple):
    """What `sobol.draws` needs."""

    # So many take their numbers from the points.
    candidates: int
    # The places in `Job.times` between which the bridge has its segments.
    knots: np.ndarray
    # From `tables_of`: two dimensions for each of the candidates, then those of the bridge.
    tables: np.ndarray


NO_SOBOL = Sobol(0, np.zeros(0, np.int64), np.zeros((0, 0, 0), np.uint64))


class Job(NamedTuple):
    """What is fixed for a run."""

    layout: Layout
    kernels: Kernels
    sobol: Sobol
    size: int
    noisy: bool
    has_jumps: bool
    moves: bool
    uses_time: bool
    # Without a summary, a frame holds the tracked subpopulations alone, with all their quantities.
    with_summary: bool
    # Whether it holds several runs. A snapshot then has all quantities of all, and there are no moments.
    is_batch: bool
    local_bounds: bool
    # Whether the global bound differs by lane, and so is in the state's rows.
    own_bounds: bool
    refuse_negative: bool
    # As in `TimeGrid`.
    fineness: int
    intervals_per_step: int
    # So many substeps may be of any length. A path that stays near a switch might never arrive.
    free_substeps: int
    times: np.ndarray
    frame_steps: np.ndarray
    frame_times: np.ndarray
    constants: np.ndarray
    # One state table per block.
    state: np.ndarray
    # Per block, which columns are tracked: as flags, and as the part of `tracked` from its start to the next.
    is_tracked: np.ndarray
    tracked: np.ndarray
    tracked_starts: np.ndarray
    # Per frame of a task: each block's mean and sum of squares of each quantity, and the tracked x and y.
    # The least and the greatest value follow, and with Sobol points each scramble's sum about the mean.
    moments: np.ndarray
    snapshots: np.ndarray
    # On a network: by quantity its row in `patches`, or -1; and those by (frame of a task, row, position).
    patch_rows: np.ndarray
    patches: np.ndarray
    # Another thread sets its one entry to end a task early.
    stop: np.ndarray
    drivers: Drivers = Drivers()
    events: EventLoop = EventLoop()


class Task(NamedTuple):
    """Take some blocks through some steps, and tally the frames on the way."""

    first_block: int
    end_block: int
    first_step: int
    end_step: int
    first_frame: int
    end_frame: int
    # Where the first frame goes among the tallies.
    first_slot: int
    # Whether positions were set from outside since the last task.
    moved: bool


class Scratch(NamedTuple):
    """One thread's memory."""

    work: np.ndarray
    due_bits: np.ndarray
    # The subpopulations with a candidate jump in this step: their columns, and copies of their rows.
    due: np.ndarray
    due_state: np.ndarray
    due_work: np.ndarray
    # Those that take this step in substeps: copies of their rows, and their columns in the block.
    cut_state: np.ndarray
    homes: np.ndarray
    # For `binomials.py`: two tables of binomial variables, and two lists of columns.
    binomials: np.ndarray
    columns: np.ndarray
    # Per frame of a task, the addresses of its `Counters`.
    grids: np.ndarray
    counts: np.ndarray
    # Its one entry is the present step's length, in `TIME_UNITS`.
    units: np.ndarray
    fault: np.ndarray
    event_buffer: EventBuffer


def new_scratch(layout: Layout, grids: np.ndarray, event_buffer: EventBuffer, has_events: bool) -> Scratch:
    """Without events or substeps their tables are empty, since zeroing them is a good part of a small run."""
    counters = layout.candidates - layout.counters
    return Scratch(
        work=new_table(layout.work_rows),
        due_bits=np.zeros(BLOCK // 64, np.int64),
        due=np.zeros(BLOCK + SPARE_COLUMNS, np.uint64),
        due_state=new_table(layout.noise * has_events),
        due_work=new_table(layout.work_rows * has_events),
        cut_state=new_table(layout.state_rows * has_events),
        homes=np.zeros(BLOCK, np.int64),
        binomials=aligned_zeros(2, len(Binomial) * has_events, ROW_LENGTH),
        columns=np.zeros((2, BLOCK + SPARE_COLUMNS), np.uint64),
        grids=grids,
        counts=np.zeros(CROWDED_STEPS + 1, np.int64),
        units=np.zeros(1, np.int64),
        fault=np.zeros(FAULT_STATE + layout.variables + layout.channels + counters),
        event_buffer=event_buffer,
    )
