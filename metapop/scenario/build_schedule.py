"""The [run] and [record] sections."""

import math
from typing import Any

from metapop.errors import Mistake
from metapop.scenario.initial import InitialLaw
from metapop.scenario.reader import Reader
from metapop.scenario.scenario import Record, Run
from metapop.scenario.schema import RecordSection, RunSection

DEFAULT_AGENTS = 100_000
DEFAULT_FRAMES = 256
MAX_AGENTS = 10**12
MAX_SEED = 2**63 - 1
MAX_STEPS = 10**8
MAX_FRAMES = 10**6
MAX_BINS = 10_000


def build_run(section: RunSection, reader: Reader, initial: InitialLaw | None) -> Run:
    def whole(name: str, least: int, most: int) -> int | None:
        entry = getattr(section, name)
        return None if entry is None else reader.attempt(reader.whole, f"run.{name}", entry, least, most)

    default_agents = initial.table.rows if initial and initial.table else DEFAULT_AGENTS
    run = Run(
        agents=whole("agents", 1, MAX_AGENTS) or default_agents,
        seed=whole("seed", 0, MAX_SEED),
        steps=whole("steps", 1, MAX_STEPS),
        duration=reader.positive("run.duration", section.duration),
        alpha=reader.positive("run.alpha", section.alpha),
        scheme=section.scheme,
        tolerance=None if section.tolerance is None else reader.positive("run.tolerance", section.tolerance),
    )
    if run.alpha >= 100:
        raise Mistake("run.alpha", f"is {run.alpha:g}; give a percentage below 100")
    return run


def build_record(section: RecordSection, reader: Reader, run: Run) -> Record:
    times = _times(section, reader, run)
    interval = run.duration / (len(times) - 1)
    tracked = run.agents if section.tracked == "all" else _tracked(section.tracked, reader)

    def bins(key: str, entry: Any) -> int:
        return reader.whole(key, entry, 1, MAX_BINS)

    return Record(
        times=times,
        evenly_spaced=all(abs(time - k * interval) <= 1e-12 * run.duration for k, time in enumerate(times)),
        x_bins=bins("record.x_bins", section.x_bins),
        y_bins=reader.per_axis("record.y_bins", section.y_bins, bins),
        tracked=min(tracked, run.agents),
    )


def _tracked(entry: Any, reader: Reader) -> int:
    try:
        return reader.whole("record.tracked", entry, 0, MAX_AGENTS)
    except Mistake:
        raise Mistake("record.tracked", f'is "{entry}"; give a whole number from 0 up, or "all"') from None


def _times(section: RecordSection, reader: Reader, run: Run) -> tuple[float, ...]:
    given = [name for name in ("frames", "every", "times") if getattr(section, name) is not None]
    if len(given) > 1:
        raise Mistake(f"record.{given[1]}", f"and record.{given[0]} both say when to record; keep one")
    end = run.duration
    if section.times is not None:
        entries = section.times if isinstance(section.times, list) else [section.times]
        times = [reader.constant("record.times", entry) for entry in entries]
        for time in times:
            if not 0 <= time <= end * (1 + 1e-12):
                raise Mistake("record.times", f"has {time:g}; give times from 0 to run.duration ({end:g})")
    else:
        if section.every is not None:
            interval = reader.positive("record.every", section.every)
            if end / interval > MAX_FRAMES:
                raise Mistake("record.every", f"gives over {MAX_FRAMES:,} frames; record less often")
        elif section.frames is not None:
            interval = end / reader.whole("record.frames", section.frames, 1, MAX_FRAMES)
        else:
            interval = end / min(DEFAULT_FRAMES, run.steps or DEFAULT_FRAMES)
        # Rounded, so that three intervals of 0.1 are found at 0.3.
        times = [float(f"{k * interval:.15g}") for k in range(math.ceil(end / interval))]
    return (0.0, *sorted({time for time in times if 0 < time < end * (1 - 1e-12)}), end)
