"""A validated scenario."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import sha256
from pathlib import Path
from typing import Any

from metapop.errors import ScenarioError
from metapop.formulas.expression import REPLACEMENTS, ZERO, Formula
from metapop.formulas.interpolation import Field
from metapop.scenario.axes import Axis
from metapop.scenario.sections.game import NO_BASELINE, Game
from metapop.scenario.sections.mixing import Mixing
from metapop.scenario.sections.motion import Motion
from metapop.scenario.sections.mutation import Mutation
from metapop.scenario.sections.population import Population
from metapop.scenario.sections.record import Record
from metapop.scenario.sections.run import Run
from metapop.scenario.sections.sliders import Slider
from metapop.scenario.sections.turnover import Turnover
from metapop.scenario.starts.laws import InitialLaw, Table


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """A game, an environment, an initial law and how to run them. Made by `load_scenario`."""

    name: str
    description: str
    strategies: tuple[str, ...]
    axes: tuple[Axis, ...]
    parameters: Mapping[str, Formula]
    # Those that the size of a group depends on. They shape the formulas, so a new value needs a new reading.
    whole_parameters: frozenset[str]
    # The fitness f at x. The next two differ from it only in finite subpopulations.
    game: Game
    # As an individual plays it, at the frequencies of its company.
    played_game: Game
    # As it is written, for portraits and rest points.
    infinite_game: Game
    motion: Motion
    mutation: Mutation
    mixing: Mixing | None
    fields: Mapping[str, Field]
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
    # None where subpopulations are infinite.
    population: Population | None = None
    turnover: Turnover | None = None
    # The condition whose first passage the engine watches for. No file gives one.
    passage: Formula | None = None
    # Why it cannot be run or solved. It can still be read, as that of a stored result must.
    refusals: tuple[str, ...] = ()

    def check_runnable(self) -> None:
        if self.refusals:
            raise ScenarioError("\n".join(f"{self.source}: {refusal}" for refusal in self.refusals))

    @cached_property
    def axis_names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def windows(self) -> tuple[tuple[float, float], ...]:
        """space.range: the low and the high end of each axis."""
        return tuple((axis.low, axis.high) for axis in self.axes)

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return self.strategies + self.axis_names

    @property
    def quantity_names(self) -> tuple[str, ...]:
        """What the summary averages."""
        return (*self.state_names, *self.observables, "mutations")

    @property
    def fixed_names(self) -> tuple[str, ...]:
        """The last observables of finite subpopulations: per strategy, whether it has fixed."""
        return tuple(self.observables)[-len(self.strategies) :] if self.population else ()

    @property
    def replacements_name(self) -> str | None:
        """With [turnover], the observable that counts how often a subpopulation has been replaced."""
        return next((name for name, f in self.observables.items() if f.node == REPLACEMENTS), None)

    @cached_property
    def is_random(self) -> bool:
        """Whether two subpopulations can differ."""
        has_events = self.population is not None or self.turns_over
        return has_events or self.motion.is_random or self.mutation.happens or not self.initial.is_point

    @property
    def distinct_agents(self) -> int:
        """How many a run computes. Where nothing is random, one stands for all."""
        return self.run.agents if self.is_random else 1

    @property
    def distinct_replicates(self) -> int:
        return self.run.replicates if self.is_random else 1

    @property
    def agents_to_run(self) -> int:
        """Those of all `distinct_replicates`."""
        return self.run.agents * self.distinct_replicates

    @property
    def needs_replicates(self) -> bool:
        """Whether only their scatter gives standard errors."""
        return self.is_random and bool(self.interaction)

    @property
    def against_sobol(self) -> str:
        """Why Sobol points cannot help, if they cannot."""
        if not self.is_random:
            return "nothing is random"
        if self.interaction:
            return f"with {self.interaction} each path depends on the others, and evening them out biases it"
        if self.population:
            return "the chance in finite subpopulations is spread over too many births"
        if self.initial.table:
            return "the scrambles would differ by their rows of the table of starts, which hides their error"
        return ""

    @cached_property
    def uses_sobol(self) -> bool:
        return self.run.sampling == "sobol" and not self.against_sobol

    @cached_property
    def changes_between_events(self) -> bool:
        """Whether anything does in a finite subpopulation, interaction apart."""
        # Generations take the payoffs of their own time.
        is_clocked = self.mutation.happens or not (self.population and self.population.has_generations)
        return self.motion.happens or (is_clocked and any("t" in f.node.uses for f in self.own_formulas()))

    @property
    def has_exact_steps(self) -> bool:
        return bool(self.population) and not (self.changes_between_events or self.interaction)

    @property
    def updates(self) -> float:
        """Of one finite subpopulation in a run: of single individuals, or of whole generations."""
        if not self.population:
            return 0.0
        return self.run.duration * (1 if self.population.has_generations else self.population.size)

    @property
    def mixes(self) -> bool:
        return bool(self.mixing and self.mixing.rate)

    @cached_property
    def turns_over(self) -> bool:
        return bool(self.turnover and self.turnover.happens)

    @property
    def interaction(self) -> str | None:
        """The section through which subpopulations affect each other. None if they are independent."""
        return "turnover" if self.turns_over else "mixing" if self.mixes else None

    @cached_property
    def data_digests(self) -> list[str]:
        """Of the tables and maps, which `document` only names."""
        tables = [law for law in self.initial.components if isinstance(law, Table)]
        found = [table.digest for table in tables] + [field.digest for field in self.fields.values()]
        if isinstance(self.document["game"].get("payoff"), dict):
            found.append(
                sha256(repr([[f.text for f in row] for row in self.game.payoff]).encode()).hexdigest()
            )
        return found

    @property
    def felt_baseline(self) -> Formula:
        """0 where no process reads fitness itself, so that it then changes neither steps nor meshes."""
        return self.game.baseline if self.mutation.pairs else self.baseline_of_births

    @property
    def baseline_of_births(self) -> Formula:
        """It is taken at x, the same for all, so it cancels where two individuals compare payoffs."""
        return self.game.baseline if self.population and self.population.process != "fermi" else NO_BASELINE

    def dynamic_formulas(self) -> Iterator[Formula]:
        yield from self.own_formulas()
        if self.turnover:
            yield from self.turnover.rates

    def own_formulas(self) -> Iterator[Formula]:
        """Those by which a subpopulation changes when it is left alone."""
        for row in (*self.game.payoff, self.game.fitness, self.motion.drift, *self.motion.diffusion):
            yield from row
        for pair in self.mutation.pairs:
            yield from (pair.rate, pair.fraction)
        if self.felt_baseline.node != ZERO:
            yield self.felt_baseline

    def as_run(
        self, seed: int, steps: int, agents: int | None = None, replicates: int | None = None
    ) -> "Scenario":
        """With what was drawn, chosen or reached written down, so that running it again gives the same."""
        fewer = {"replicates": replicates} if replicates and replicates != self.run.replicates else {}
        return self.with_run(
            agents=agents or self.run.agents, seed=seed, steps=steps, tolerance=None, **fewer
        )

    def with_least_steps(self, steps: int) -> "Scenario":
        return replace(self, run=replace(self.run, least_steps=steps))

    def with_run(self, **changes: Any) -> "Scenario":
        """As with valid overrides of keys of [run], without reading anything again."""
        written = self.document["run"]
        # A formula that gives the same stays, or its parameters would seem unused.
        same = {
            k: written[k]
            for k, v in changes.items()
            if isinstance(written.get(k), str) and getattr(self.run, k) == v
        }
        keys = {key: value for key, value in (written | changes | same).items() if value is not None}
        run = replace(self.run, **changes)
        record = replace(self.record, tracked=min(self.record.tracked, run.agents))
        return replace(self, run=run, record=record, document={**self.document, "run": keys})

    def __repr__(self) -> str:
        axes = f"axes {', '.join(self.axis_names)}; " * bool(self.axes)
        replicates = f"{self.run.replicates:,} replicates of " * (self.run.replicates > 1)
        return (
            f"<Scenario {self.name}: strategies {', '.join(self.strategies)}; "
            f"{axes}{replicates}{self.run.agents:,} subpopulations "
            f"to t = {self.run.duration:g}>"
        )
