"""The events of individuals, in the place of the engine's thinning."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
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
from metapop.formulas.expression import Node
from metapop.processes.finite.individuals import Individuals, Rules
from metapop.processes.finite.kernels import Sweep, happen, settle, wait
from metapop.processes.finite.sweeps import Sweeps, move_and_sweep, take_events
from metapop.scenario import Scenario
from metapop.scenario.base.terms import Population
from metapop.scenario.workload import changes_between_events
from metapop.vector.frozen import Frozen
from metapop.vector.linking import driver_address, learn_type


@dataclass(frozen=True)
class FinitePart(Rules, Events):
    @classmethod
    def of(cls, scenario: Scenario, population: Population, slots: Slots) -> Self:
        size, mutation = float(population.size), population.mutation
        return cls(
            population.process,
            population.self_interaction,
            played=slots.fitness(scenario.terms.played_game),
            entries=tuple(dict.fromkeys(map(slots.coefficient, scenario.game.formulas()))),
            size=slots.new(size),
            others=slots.new(size - 1),
            intensity=slots.new(population.intensity),
            faithful=slots.new(1 - mutation),
            to_each=slots.new(mutation / (len(scenario.strategies) - 1)),
            per_pair=slots.new((1 - mutation) / (2 * (size - 1))),
        )

    def rows(self, program: Program) -> OwnRows:
        # After the trials come the hits and the misses of each binomial variable.
        work = {"sweep": len(Sweep), "trials": 1 + 2 * self.binomials(program)}
        return OwnRows(copied={"generation": self.has_generations}, work=work)

    def sensitivities(self, system: System, to_fitness: Value) -> Iterator[tuple[Node, Value]]:
        """Generations come at the end of a step, and so hold nothing fixed."""
        weights = [] if self.has_generations else [system.number(self.intensity)]
        if weights := weights + ([] if to_fitness is None else [to_fitness]):
            yield from ((node, total(weights)) for node in (*self.entries, system.program.baselines[0]))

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
            trials=at.trials,
            binomials=binomials,
            resets=any(channel.value for channel in program.channels),
        )
        begin, go_on = map(driver_address, self.drivers(program))
        sweeps = 1 + changes_between_events(scenario)
        has_clocks = scenario.terms.has_jumps or not self.has_generations
        return EventLoop(begin, go_on, (frozen := Frozen(own)).address, sweeps, has_clocks), frozen

    def explain(self, scenario: Scenario, system: System, now: State, time: float) -> Fault:
        game, state, members = scenario.terms.played_game, [*now.x, *now.y], Individuals(system, now)
        baseline = scenario.terms.felt_baseline
        if not math.isfinite(value := float(Evaluator(x=now.x, y=now.y, t=time)(baseline.node))):
            return not_finite(scenario, baseline, value, state, time)
        for k, (name, x) in enumerate(zip(scenario.strategies, members.company(), strict=True)):
            point = Evaluator(x=x, y=now.y, t=time)
            formulas = game.payoff[k] if game.payoff else [game.fitness[k]]
            for formula in formulas if members.counts[k] else ():
                if not math.isfinite(value := float(point(formula.node))):
                    if "x" not in formula.node.uses or x is now.x:
                        return not_finite(scenario, formula, value, state, time)
                    what = f'"{formula.text}" is not finite among the others that one {name} meets'
                    remedy = (
                        "nobody plays against itself, so set population.self_interaction = true, "
                        "or keep it defined with max(...) or where(...)"
                    )
                    return fault_at(scenario, formula.key, what, state, time, remedy)
        with np.errstate(all="ignore"):
            fertility = np.array(members.fertilities(time))
        if fertility.min() < NEGATIVE_BIRTHS:
            name = scenario.strategies[fertility.argmin()]
            what = f"{name} has the negative F = 1 - w + w * payoff = {fertility.min():.6g}"
            remedy = negative_fitness.remedy_of_negative_births(scenario)
        elif fertility.max() <= 0:
            what = "nobody can be a parent, since F = 1 - w + w * payoff is 0 for all"
            remedy = "lower population.intensity, or raise game.baseline"
        else:
            return fault_at(scenario, game.key, "is too large to compute with", state, time, "scale it down")
        return fault_at(scenario, "population.intensity", what, state, time, remedy)
