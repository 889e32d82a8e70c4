"""A validated scenario."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from metapop.errors import ScenarioError
from metapop.formulas.expression import ZERO, Formula
from metapop.formulas.interpolation import Field
from metapop.scenario.base.axes import Axis
from metapop.scenario.base.generator import Terms
from metapop.scenario.base.network import Network
from metapop.scenario.base.process import Process
from metapop.scenario.base.sliders import Slider
from metapop.scenario.base.state_space import StateSpace
from metapop.scenario.base.terms import Change, Game, Interaction, Motion, Population, Sharing, Term
from metapop.scenario.sections.fit import FitRequest
from metapop.scenario.sections.record import Record
from metapop.scenario.sections.run import Run
from metapop.scenario.starts.laws import InitialLaw


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """A game, an environment, an initial law and how to run them. `load_scenario` makes one."""

    name: str
    description: str
    space: StateSpace
    # Those whose section it has, and the terms that they declare.
    processes: tuple[Process, ...]
    terms: Terms
    parameters: Mapping[str, Formula]
    # Those that the size of a group depends on. They shape the formulas, so a new value needs a new reading.
    whole_parameters: frozenset[str]
    fields: Mapping[str, Field]
    initial: InitialLaw
    run: Run
    record: Record
    # What the summary averages beside the state: the user's formulas, and those of the processes.
    observables: Mapping[str, Formula]
    columns: Mapping[str, Formula]
    sliders: Mapping[str, Slider]
    notes: tuple[str, ...]
    # Where it came from: the file's name for messages, its folder, and its keys with overrides applied.
    source: str
    folder: Path
    document: Mapping[str, Any]
    # Why it cannot be run or solved. It can still be read, as that of a stored result must.
    refusals: tuple[str, ...] = ()
    network: Network | None = None
    fit: FitRequest | None = None

    def check_runnable(self) -> None:
        if self.refusals:
            raise ScenarioError("\n".join(f"{self.source}: {refusal}" for refusal in self.refusals))

    @cached_property
    def strategies(self) -> tuple[str, ...]:
        return self.space.strategies

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        return self.space.axes

    @cached_property
    def axis_names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def windows(self) -> tuple[tuple[float, float], ...]:
        """Return space.range: the low and the high end of each axis."""
        return tuple((axis.low, axis.high) for axis in self.axes)

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return self.space.state_names

    @cached_property
    def averaged(self) -> Mapping[str, Formula]:
        return {**self.observables, **self.columns}

    @cached_property
    def quantity_names(self) -> tuple[str, ...]:
        """Return the names of all that the summary averages."""
        return (*self.state_names, *self.averaged)

    @property
    def game(self) -> Game:
        return self.terms.game

    @cached_property
    def motion(self) -> Motion:
        """Return the drift and the diffusion of all of y: the axes, and then any variables."""
        count, zero = len(self.space.coordinates), Formula("motion.drift", "0", ZERO)
        drift, diffusion = [zero] * count, [[zero] * count for _ in range(count)]
        for term in self.terms.each(Motion):
            for k, row in enumerate(term.diffusion):
                drift[k], diffusion[k][: len(row)] = term.drift[k], row
        for change in self.terms.each(Change):
            k = self.space.nodes[change.variable.name].index
            drift[k], diffusion[k][k] = change.drift, change.noise
        return Motion(tuple(drift), tuple(map(tuple, diffusion)))

    @cached_property
    def population(self) -> Population | None:
        """Return None where subpopulations are infinite."""
        return self.terms.one(Population)

    @cached_property
    def interaction(self) -> str | None:
        """Return a section through which subpopulations depend on each other, or None if there is none."""
        terms = self.terms.active(Interaction)[::-1]
        return min(terms, key=lambda term: isinstance(term, Sharing)).section if terms else None

    @cached_property
    def only_shares(self) -> bool:
        """Return whether they do so by shared variables alone, so that any can be run without the rest."""
        return [type(term) for term in self.terms.active(Interaction)] == [Sharing]

    @cached_property
    def unshared(self) -> "Scenario":
        """Return it with shared variables as each one's own, for what looks at one subpopulation."""
        return replace(self, terms=self.terms.unshared) if self.terms.one(Sharing) else self

    @cached_property
    def is_random(self) -> bool:
        """Return whether the seed matters."""
        return any(term.is_random for term in self.terms.active(Term)) or self.initial.is_random

    @cached_property
    def has_spread(self) -> bool:
        """Return whether two subpopulations can differ: by chance, or by their patches."""
        return self.is_random or self.network is not None

    def as_run(
        self, seed: int, steps: int, agents: int | None = None, replicates: int | None = None
    ) -> "Scenario":
        """Write down what was drawn, chosen or reached, so that running it again gives the same."""
        fewer = {"replicates": replicates} if replicates and replicates != self.run.replicates else {}
        # A network has its own size, which a later change must not contradict.
        size = {} if self.network else {"agents": agents or self.run.agents}
        return self.with_run(**size, seed=seed, steps=steps or None, tolerance=None, **fewer)

    def with_least_steps(self, steps: int) -> "Scenario":
        return replace(self, run=replace(self.run, least_steps=steps))

    def with_run(self, **changes: Any) -> "Scenario":
        """Apply valid overrides of keys of [run], without reading anything again."""
        self.check_runnable()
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
