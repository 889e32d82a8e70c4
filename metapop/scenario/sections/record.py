"""[record]: when and what to record."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any, Literal

from metapop.errors import Mistake
from metapop.formulas.expression import Formula
from metapop.scenario.base.entries import Reader
from metapop.scenario.base.keys import Keys, Number, One, OneOrRow, Shape, declare
from metapop.scenario.base.terms import Game, Population
from metapop.scenario.sections.run import MAX_AGENTS, Run

DEFAULT_FRAMES = 256
_FEWEST_FRAMES, _MOST_NUMBERS_OF_PATCHES = 4, 2**23
MAX_FRAMES = 10**6
MAX_BINS = 10_000
# With so many counts in a bin, one more or less does not show.
_SMOOTH_COUNTS = 200


class RecordSection(Keys):
    frames: One = declare(
        f"A number of equal intervals; {DEFAULT_FRAMES} by default, or fewer on a large network", None
    )
    every: One = declare("In place of frames: their length", None)
    times: OneOrRow = declare("In place of frames: a list of times", None)
    x_bins: One = declare("Cells per frequency", 50)
    y_bins: OneOrRow = declare("Cells per axis", 50)
    tracked: Annotated[Any, Shape(Number | Literal["all"])] = declare(
        'How many trajectories to keep, or "all"', 200
    )

    rivals = ({"frames"}, {"every"}, {"times"})


@dataclass(frozen=True)
class Record:
    times: tuple[float, ...]
    evenly_spaced: bool
    # By strategy, since each role's cells hold whole individuals of its own N.
    x_bins: tuple[int, ...]
    x_ranges: tuple[tuple[float, float], ...]
    y_bins: tuple[int, ...]
    tracked: int
    # The condition whose first passage the engine watches for. No file gives one.
    passage: Formula | None = None


def build_record(section: RecordSection, reader: Reader, run: Run, population: Population | None) -> Record:
    times = _times(section, reader, run)
    interval = run.duration / (len(times) - 1)
    tracked = run.agents if section.tracked == "all" else _tracked(section.tracked, reader)

    def bins(key: str, entry: Any) -> int:
        return reader.whole(key, entry, 1, MAX_BINS)

    wanted, spans = bins("record.x_bins", section.x_bins), reader.space.spans
    sizes = population.sizes if population else (math.inf,) * len(spans)
    cells = [_frequency_bins(wanted, size) for size, own in zip(sizes, spans, strict=True) for _ in own]
    x_bins, x_ranges = zip(*cells, strict=True)
    return Record(
        times=times,
        evenly_spaced=all(abs(time - k * interval) <= 1e-12 * run.duration for k, time in enumerate(times)),
        x_bins=x_bins,
        x_ranges=x_ranges,
        y_bins=reader.per_axis("record.y_bins", section.y_bins, bins),
        tracked=min(tracked, run.agents),
    )


def _frequency_bins(wanted: int, size: float) -> tuple[int, tuple[float, float]]:
    """Return the bins' number and range. Each spans whole individuals, or a density would show stripes."""
    if (size + 1) / wanted >= _SMOOTH_COUNTS:
        return wanted, (0.0, 1.0)
    counts = max(1, round((size + 1) / wanted))
    bins = math.ceil((size + 1) / counts)
    return bins, (-0.5 / size, (counts * bins - 0.5) / size)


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
            interval = end / min(_default_frames(reader), run.steps or DEFAULT_FRAMES)
            terms = [] if reader.mistakes else [term for term in reader.declared if term.happens]
            if terms and all(isinstance(t, Game) and all(r.has_generations for r in t.roles) for t in terms):
                # Nothing changes between the generations.
                interval = min(math.ceil(interval), end)
        return _even_times(interval, end)
    return _in_order(times, end)


def _default_frames(reader: Reader) -> int:
    """Halve them for a large network, since each holds all patches."""
    frames, numbers = DEFAULT_FRAMES, len(reader.strategies) * (reader.network.size if reader.network else 0)
    while frames > _FEWEST_FRAMES and frames * numbers > _MOST_NUMBERS_OF_PATCHES:
        frames //= 2
    return frames


@lru_cache(maxsize=2)
def _even_times(interval: float, end: float) -> tuple[float, ...]:
    """Round them, so that three intervals of 0.1 are found at 0.3."""
    return _in_order([float(f"{k * interval:.15g}") for k in range(math.ceil(end / interval))], end)


def _in_order(times: list[float], end: float) -> tuple[float, ...]:
    return (0.0, *sorted({time for time in times if 0 < time < end * (1 - 1e-12)}), end)
