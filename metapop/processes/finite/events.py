"""The events of individuals, in the place of the engine's thinning."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Self

import numpy as np

from metapop.dynamics import negative_fitness
from metapop.dynamics.lowering import Slots
from metapop.dynamics.negative_fitness import NEGATIVE_BIRTHS
from metapop.dynamics.program import OwnRows, Program
from metapop.dynamics.replicator import total
from metapop.dynamics.system import State, System
from metapop.engine.blocks.compiling import kernel_address
from metapop.engine.blocks.job import EventLoop
from metapop.engine.blocks.layout import layout_of
from metapop.engine.checks.error_messages import Fault, fault_at, not_finite
from metapop.engine.steps.parts import Driver, Events, fault_kind
from metapop.formulas.arithmetic import Evaluator, Value
from metapop.formulas.expression import Node, walk
from metapop.processes.finite.individuals import Individuals, individuals_of
from metapop.processes.finite.kernels import Sweep, happen, settle, wait
from metapop.processes.finite.rules import REVISION, Rules, rules_of_role
from metapop.processes.finite.sweeps import Sweeps, move_and_sweep, take_events
from metapop.scenario import Scenario
from metapop.scenario.base.roles import Role
from metapop.scenario.base.terms import Population
from metapop.scenario.workload import changes_between_events
from metapop.vector.frozen import Frozen
from metapop.vector.linking import driver_address, learn_type


@dataclass(frozen=True)
class FinitePart(Rules, Events):
    @classmethod
    def of(cls, scenario: Scenario, population: Population, slots: Slots) -> Self:
        roles = tuple(rules_of_role(scenario, index, slots) for index in range(len(population.sizes)))
        return cls(roles, population.self_interaction, slots.new(population.intensity))

    def rows(self, program: Program) -> OwnRows:
        # The hits of each binomial variable, then their misses, and then the trials that they share.
        work = {"sweep": len(Sweep), "binomials": sum(1 + 2 * count for count in self.binomials(program))}
        return OwnRows(copied={"generation": bool(self.bred)}, work=work)

    def sensitivities(self, system: System, to_fitness: Value) -> Iterator[tuple[Node, Value]]:
        """Generations come at the end of a step, and so hold nothing fixed."""
        for role in self.roles:
            own = system.ops.constant(1.0) if role.process == REVISION else system.number(self.intensity)
            weights = [own] * (not role.has_generations) + [to_fitness] * (to_fitness is not None)
            nodes = (*role.entries, system.program.baselines[role.own.start]) if weights else ()
            yield from ((node, total(weights)) for node in nodes)
            yield from ((node, own) for node in role.switches)

    def drivers(self, program: Program) -> list[Driver]:
        learn_type(Sweeps())
        return [move_and_sweep, take_events]

    def start(self, scenario: Scenario, program: Program) -> tuple[EventLoop, Frozen[Any]]:
        at, binomials = layout_of(program), self.binomials(program)
        own = Sweeps(
            wait=kernel_address(program, wait),
            happen=kernel_address(program, happen),
            settle=kernel_address(program, settle) if binomials else 0,
            fault=fault_kind(program, self),
            sweep=at.sweep,
            hits=at.binomials,
            binomials=sum(binomials),
            ends=sum(1 << (end - 1) for end in accumulate(binomials)),
            resets=any(channel.value for channel in program.channels),
        )
        begin, go_on = map(driver_address, self.drivers(program))
        sweeps = 1 + changes_between_events(scenario)
        has_clocks = scenario.terms.has_jumps or self.has_meetings
        return EventLoop(begin, go_on, (frozen := Frozen(own)).address, sweeps, has_clocks), frozen

    def explain(self, scenario: Scenario, system: System, now: State, time: float) -> Fault:
        state = [*now.x, *now.y]
        with np.errstate(all="ignore"):
            for role, members in zip(
                scenario.terms.played_game.roles, individuals_of(system, now), strict=True
            ):
                if fault := _undefined(scenario, role, members, now, time):
                    return fault
                if found := _out_of_range(scenario, role, members, time):
                    key, what, remedy = found
                    return fault_at(scenario, key, what, state, time, remedy)
        return fault_at(
            scenario, scenario.game.key, "is too large to compute with", state, time, "scale it down"
        )


def _undefined(scenario: Scenario, role: Role, members: Individuals, now: State, time: float) -> Fault | None:
    state, baseline = [*now.x, *now.y], scenario.terms.felt_baseline_of(role)
    if not math.isfinite(value := float(Evaluator(x=now.x, y=now.y, t=time)(baseline.node))):
        return not_finite(scenario, baseline, value, state, time)
    for k, count, x in zip(role.own, members.counts, members.company(), strict=True):
        point = Evaluator(x=x, y=now.y, t=time)
        # A reviser weighs all strategies.
        formulas = (*role.entries, role.precision) if role.revises else role.entries_of(k)
        for formula in formulas if count else ():
            if math.isfinite(value := float(point(formula.node))):
                continue
            if x is now.x or not any(n.op == "x" and n.index in role.own for n in walk([formula.node])):
                return not_finite(scenario, formula, value, state, time)
            what = f'"{formula.text}" is not finite among the others that one {scenario.strategies[k]} meets'
            remedy = (
                "nobody plays against itself, so set population.self_interaction = true, "
                "or keep it defined with max(...) or where(...)"
            )
            return fault_at(scenario, formula.key, what, state, time, remedy)
    return None


def _out_of_range(
    scenario: Scenario, role: Role, members: Individuals, time: float
) -> tuple[str, str, str] | None:
    """Return the key, the fault and the remedy, if the payoffs are finite and yet the role cannot go on."""
    if role.revises:
        if not members.meetings(time).unsound:
            return None
        key = role.key_of_entries
        return key, "makes players revise too often to simulate", "scale it down, or shorten run.duration"
    if members.rules.process == "fermi" or not members.births(time).unsound:
        return None
    fertility = np.array(members.fertilities(time))
    if fertility.min() < NEGATIVE_BIRTHS:
        name = scenario.strategies[role.own[fertility.argmin()]]
        what = f"{name} has the negative F = 1 - w + w * payoff = {fertility.min():.6g}"
        return "population.intensity", what, negative_fitness.remedy_of_negative_births(scenario, role)
    if fertility.max() <= 0:
        what = "nobody can be a parent, since F = 1 - w + w * payoff is 0 for all"
        return "population.intensity", what, f"lower population.intensity, or raise {role.key}.baseline"
    return None
