"""A validated scenario."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from metapop.scenario.arithmetic import constant_value
from metapop.scenario.expression import Formula
from metapop.scenario.initial import InitialLaw
from metapop.scenario.sliders import Slider
from metapop.scenario.space import Axis

Matrix = tuple[tuple[Formula, ...], ...]


def is_zero(formula: Formula) -> bool:
    return formula.node.is_constant and constant_value(formula.node) == 0


@dataclass(frozen=True)
class Game:
    """Either `payoff` or `fitness` is empty."""

    payoff: Matrix
    fitness: tuple[Formula, ...]


@dataclass(frozen=True)
class Motion:
    drift: tuple[Formula, ...]
    diffusion: Matrix

    @property
    def is_random(self) -> bool:
        return not all(is_zero(entry) for row in self.diffusion for entry in row)


@dataclass(frozen=True)
class Pair:
    source: int
    target: int
    rate: Formula
    fraction: Formula


@dataclass(frozen=True)
class Mutation:
    pairs: tuple[Pair, ...] = ()
    clock: str = "single"
    negative_fitness: str = "clip"

    @property
    def happens(self) -> bool:
        return not all(is_zero(pair.rate) for pair in self.pairs)


@dataclass(frozen=True)
class Run:
    agents: int
    duration: float
    seed: int | None
    steps: int | None
    alpha: float
    scheme: str


@dataclass(frozen=True)
class Record:
    times: tuple[float, ...]
    evenly_spaced: bool
    x_bins: int
    y_bins: tuple[int, ...]
    tracked: int


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """A game, an environment, an initial law and how to run them. Made by `load_scenario`."""

    name: str
    description: str
    strategies: tuple[str, ...]
    axes: tuple[Axis, ...]
    parameters: Mapping[str, Formula]
    game: Game
    motion: Motion
    mutation: Mutation
    initial: InitialLaw
    run: Run
    record: Record
    observables: Mapping[str, Formula]
    sliders: Mapping[str, Slider]
    notes: tuple[str, ...]
    # Where it came from: the file's name for messages, its folder, and its keys with overrides applied.
    source: str
    folder: Path
    document: Mapping[str, Any]

    @cached_property
    def axis_names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return self.strategies + self.axis_names

    @property
    def quantity_names(self) -> tuple[str, ...]:
        """What the summary averages."""
        return (*self.state_names, *self.observables, "mutations")

    @cached_property
    def is_random(self) -> bool:
        """Whether two subpopulations can differ."""
        return self.motion.is_random or self.mutation.happens or not self.initial.is_point

    def dynamic_formulas(self) -> Iterator[Formula]:
        for row in (*self.game.payoff, self.game.fitness, self.motion.drift, *self.motion.diffusion):
            yield from row
        for pair in self.mutation.pairs:
            yield from (pair.rate, pair.fraction)

    def as_run(self, seed: int, steps: int) -> "Scenario":
        """With what was drawn, chosen or assumed written down, so that running it again gives the same."""
        settled = {"agents": self.run.agents, "seed": seed, "steps": steps}
        document = {**self.document, "run": self.document["run"] | settled}
        return replace(self, run=replace(self.run, seed=seed, steps=steps), document=document)

    def resized(self, agents: int, seed: int) -> "Scenario":
        """The same as with overrides of these two keys, without reading anything again."""
        document = {**self.document, "run": self.document["run"] | {"agents": agents, "seed": seed}}
        record = replace(self.record, tracked=min(self.record.tracked, agents))
        return replace(
            self, run=replace(self.run, agents=agents, seed=seed), record=record, document=document
        )

    def __repr__(self) -> str:
        return (
            f"<Scenario {self.name}: strategies {', '.join(self.strategies)}; "
            f"axes {', '.join(self.axis_names)}; {self.run.agents:,} subpopulations "
            f"to t = {self.run.duration:g}>"
        )
