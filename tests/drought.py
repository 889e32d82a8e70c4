"""A whole process in one file outside the package. It uses each thing that a process can declare.

Each subpopulation has `water`, which rises with the supply, falls to 0 in a drought, and seeps towards the
mean of all.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from metapop.dynamics.program import OwnRows
from metapop.engine.blocks.compiling import kernel_address
from metapop.engine.blocks.job import Job, Scratch
from metapop.engine.blocks.layout import layout_of
from metapop.engine.steps.kernels import carry
from metapop.engine.steps.parts import Between, Coupling, stage_of
from metapop.formulas.expression import Formula, Node, number
from metapop.scenario.base.keys import Keys, One, declare
from metapop.scenario.base.process import Box, Process
from metapop.scenario.base.terms import Change, Interaction, Reset
from metapop.scenario.base.variables import Start, Variable
from metapop.vector import ops
from metapop.vector.compiler import Numbers
from metapop.vector.frozen import Frozen
from metapop.vector.memory import BLOCK
from metapop.vector.primitives import call, fill


class DroughtKeys(Keys):
    rate: One = declare("Of droughts", 0)
    supply: One = declare("How fast the water rises", 1)
    noise: One = declare("Of the supply", 0)
    seepage: One = declare("The rate at which water evens out", 0)


@dataclass(frozen=True)
class Seepage(Interaction):
    rate: float

    @property
    def happens(self):
        return self.rate > 0


class Drought(Process):
    section, meaning, keys = "drought", "Water, which runs out at random times", DroughtKeys
    counters = ("droughts",)

    def variables(self, keys):
        return ["water"]

    def read(self, keys, reader):
        supply, noise = (
            reader.formula(f"drought.{name}", getattr(keys, name)) for name in ("supply", "noise")
        )
        yield Change(Variable("water", start=Start("drought", "0", "formula", (number(0),))), supply, noise)
        empty = Formula("drought", "0", number(0))
        yield Reset("water", reader.rate("drought.rate", keys.rate), empty, reader.space.counter("droughts"))
        yield Seepage(reader.non_negative("drought.seepage", keys.seepage))

    def columns(self, space, terms):
        if "water" not in space.nodes:
            return {}
        is_dry = Formula("drought", "whether water is below 1", Node("<", space.nodes["water"], number(1)))
        return {"dry": is_dry} | super().columns(space, terms)

    def part(self, scenario, slots):
        row = scenario.state_names.index("water")
        return SeepagePart(row, slots.new(scenario.terms.one(Seepage).rate))

    def describe(self, scenario):
        return [f"droughts at the rate {term.rate.text}" for term in scenario.terms.each(Reset)]

    def boxes(self, scenario, written):
        yield Box("drought.rate", [written.get("rate", 0)], label="droughts")


@dataclass(frozen=True)
class SeepagePart(Between):
    water: int
    rate: Node

    def rows(self, program):
        return OwnRows(state={"level": 1}, work={"span": 1})

    def start(self, space):
        return Seeping(space, self.water)


def seep(system, at, state, work, noise):
    part, level = system.program.part(SeepagePart), state[at.level]
    state[part.water] = level + (state[part.water] - level) * ops.exp(
        -system.number(part.rate) * work[at.span]
    )
    carry(system, at, state, work, noise)


class Seep(NamedTuple):
    kernel: int
    span: int


def seep_stage(job: Job, scratch: Scratch, own: Seep, thread: int, block: int, numbers: Numbers) -> None:
    count = min(BLOCK, job.size - block * BLOCK)
    fill(count, scratch.work[own.span], numbers[0])
    call(own.kernel, count, job.constants, job.state[block], scratch.work)


class Seeping(Coupling):
    def __init__(self, space, water):
        self.space, self.water, self.at = space, water, layout_of(space.program)
        self.is_active = space.scenario.terms.one(Seepage).happens
        self.seep = stage_of(seep_stage, Frozen(Seep(kernel_address(space.program, seep), self.at.span)))

    def find_levels(self, threads):
        job, together = self.space.job, self.space.together
        water = job.state[:, self.water, :BLOCK].ravel()[: job.size].reshape(-1, together)
        job.state[:, self.at.level, :BLOCK].flat[: job.size] = np.repeat(water.mean(axis=1), together)

    def after(self, step):
        yield self.find_levels
        yield self.seep((self.space.times[step + 1] - self.space.times[step]) / 2)

    def before(self, step, follows_after):
        return self.after(step)
