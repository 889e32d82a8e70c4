"""A DataCollector over a timeline's records, which makes the agents' rows only when they are asked for."""

import threading
from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from functools import partial
from operator import attrgetter, call
from types import FunctionType
from typing import Any

import mesa
import numpy as np
import pandas as pd
from mesa.discrete_space import Cell

from metapop.model.mesa_versions import agent_attribute
from metapop.model.timeline import Timeline
from metapop.results.summary import summary_columns
from metapop.results.track_tables import trajectory_table

Reporters = Mapping[str, Any]
# How the user's reporters are called: `call`, `_if_ready` or `_not_yet`.
Attempt = Callable[..., Any]


class EnsembleCollector(mesa.DataCollector):
    """Model variables: the summary, `density`, and the user's own.

    Agent variables, of the tracked subpopulations only: `time`, the strategies, the axes, and the user's own.
    """

    def __init__(
        self,
        timeline: Timeline,
        model_reporters: Reporters | None = None,
        agent_reporters: Reporters | None = None,
        agenttype_reporters: Mapping[type, Reporters] | None = None,
        tables: Mapping[str, list[str]] | None = None,
    ) -> None:
        self._timeline, scenario = timeline, timeline.scenario
        of_model = {name: partial(_summary_value, name) for name in summary_columns(scenario)} | {
            "density": "density"
        }
        of_agents = {"time": attrgetter("model.t"), **{name: name for name in scenario.state_names}}
        for given, taken in ((model_reporters, of_model), (agent_reporters, of_agents)):
            if clashes := [name for name in given or () if name in taken]:
                raise ValueError(f'"{clashes[0]}" is recorded already; give the reporter another name')
        # Whether the present row is to be taken again, since a subclass still has code to run.
        self.is_draft = False
        # While a draft lacks the user's reporters: the model, and the thread that runs its code.
        self._owed: tuple[mesa.Model, int] | None = None
        super().__init__(
            {**of_model, **(model_reporters or {})},
            _as_functions({**of_agents, **(agent_reporters or {})}),
            {kind: _as_functions(reporters) for kind, reporters in (agenttype_reporters or {}).items()},
            tables,
        )
        self._built_in = len(of_model), len(of_agents)
        self._steps: list[int] = []
        self._of_tracked = _AgentRecords(timeline)
        self._of_types: dict[int, dict[type, list[tuple[Any, ...]]]] = {}
        # batch_run calls no method of a collector, and looks for the rows under these names.
        self._collection_steps = self._steps
        self._agent_records = self._of_tracked
        self._agenttype_records = self._of_types

    @property
    def has_own_reporters(self) -> bool:
        counts = len(self.model_reporters), len(self.agent_reporters)
        return counts != self._built_in or bool(self.agenttype_reporters)

    @property
    def model_vars(self) -> dict[str, list[Any]]:
        self._fill_draft()
        return self._columns

    @model_vars.setter
    def model_vars(self, columns: dict[str, list[Any]]) -> None:
        self._columns = columns

    def collect(self, model: mesa.Model) -> None:
        """Record the present state. Collecting again at one step replaces its record."""
        self._collect(model, call)

    def complete_draft(self, model: mesa.Model) -> None:
        self._collect(model, _if_ready)

    def draft(self, model: mesa.Model) -> None:
        """Leave out the user's reporters, which may have a state of their own, unless somebody looks."""
        self._collect(model, _not_yet)
        self.is_draft, self._owed = True, (model, threading.get_ident())

    def _fill_draft(self) -> None:
        if (owed := self._owed) and owed[1] == threading.get_ident():
            self._collect(owed[0], _if_ready)
            self.is_draft = True

    def _collect(self, model: mesa.Model, attempt: Attempt) -> None:
        timeline, step = self._timeline, self._timeline.frame
        self.is_draft, self._owed = False, None
        timeline.record()
        self._steps[step:] = [step]
        own = list(self.model_reporters.values())[self._built_in[0] :]
        values = [*timeline.summary_row(), timeline.tally.density]
        values += [attempt(_model_value, reporter, model) for reporter in own]
        for column, value in zip(self._columns.values(), values, strict=True):
            # A reporter that was added late has nothing for the earlier steps.
            column[step:] = [*[None] * (step - len(column)), value]
        for name, reporter in list(self.agent_reporters.items())[self._built_in[1] :]:
            self._of_tracked.own.setdefault(name, {})[step] = attempt(_tracked_values, reporter, model)
        if self.agenttype_reporters:
            self._of_types[step] = {
                kind: attempt(self._rows_of_type, kind, model) or [] for kind in self.agenttype_reporters
            }

    def _rows_of_type(self, kind: type, model: mesa.Model) -> list[tuple[Any, ...]]:
        if not issubclass(kind, mesa.Agent):
            raise ValueError(f"agenttype_reporters: {kind.__name__} is no mesa.Agent; give an agent's class")
        if (agents := model.agents_by_type.get(kind)) is None:
            agents = model.agents.select(agent_type=kind)
        step, reporters = self._timeline.frame, self.agenttype_reporters[kind].values()
        return [(step, agent.unique_id, *(_kept(report(agent)) for report in reporters)) for agent in agents]

    def get_model_vars_dataframe(self) -> pd.DataFrame:
        """Return only whole rows, since Mesa's page may plot them while another thread adds one."""
        columns = {name: list(column) for name, column in self.model_vars.items()}
        rows = min(filter(None, map(len, columns.values())), default=0)
        return pd.DataFrame({name: column[:rows] or [None] * rows for name, column in columns.items()})

    def get_agenttype_vars_dataframe(self, agent_type: type) -> pd.DataFrame:
        self._fill_draft()
        return super().get_agenttype_vars_dataframe(agent_type)

    def get_agent_vars_dataframe(self) -> pd.DataFrame:
        self._fill_draft()
        timeline, records = self._timeline, self._of_tracked
        states = np.array([tally.tracked for tally in timeline.records])
        frame = trajectory_table(timeline.scenario, timeline.tracked_ids, states)
        frame = frame.set_index(["Step", "AgentID"])
        for name in list(self.agent_reporters)[self._built_in[1] :]:
            frame[name] = [value for step in records for value in records.own_column(name, step)]
        return frame


class _AgentRecords(Mapping[int, list[tuple[Any, ...]]]):
    """Mesa's rows of the tracked subpopulations, by step."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        # What the user's reporters gave, by name and step.
        self.own: dict[str, dict[int, list[Any] | None]] = {}

    def own_column(self, name: str, step: int) -> list[Any]:
        return self.own.get(name, {}).get(step) or [None] * len(self._timeline.tracked)

    def __getitem__(self, step: int) -> list[tuple[Any, ...]]:
        if step not in range(len(self)):
            raise KeyError(step)
        timeline, own = self._timeline, [self.own_column(name, step) for name in self.own]
        tally = timeline.records[step]
        columns = zip(timeline.tracked_ids.tolist(), *tally.tracked.tolist(), *own, strict=True)
        return [(step, identity, tally.time, *values) for identity, *values in columns]

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self)))

    def __len__(self) -> int:
        return len(self._timeline.records)


class CountedCollect:
    """Stands for `collect` in a collector of the user's, which does not say how often it was called."""

    def __init__(self, collector: mesa.DataCollector) -> None:
        self._collector, self.calls = collector, 0

    @classmethod
    def of(cls, collector: mesa.DataCollector) -> "CountedCollect":
        if not isinstance(collector.collect, cls):
            collector.collect = cls(collector)
        return collector.collect

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        self.calls += 1
        return type(self._collector).collect(self._collector, *arguments, **keywords)


def _if_ready(report: Callable[..., Any], *arguments: Any) -> Any:
    """Call a reporter, and return None if it reads an attribute that has not been set yet."""
    try:
        return report(*arguments)
    except AttributeError:
        return None


def _not_yet(report: Callable[..., Any], *arguments: Any) -> None:
    return None


def _kept(value: Any) -> Any:
    """Copy what a reporter gave, unless it is a cell, which would take the whole model along."""
    return value if isinstance(value, Cell) else deepcopy(value)


def _summary_value(name: str, model: mesa.Model) -> float:
    return model.summary[name]


def _model_value(reporter: Any, model: mesa.Model) -> Any:
    """Call a model reporter in any of Mesa's four forms."""
    if isinstance(reporter, str):
        value = getattr(model, reporter)
    elif isinstance(reporter, list):
        value = reporter[0](*reporter[1])
    else:
        value = reporter(model) if isinstance(reporter, FunctionType | partial) else reporter()
    return _kept(value)


def _tracked_values(reporter: Callable[[mesa.Agent], Any], model: mesa.Model) -> list[Any]:
    return [_kept(reporter(agent)) for agent in model.tracked_agents]


def _as_functions(reporters: Reporters) -> Reporters:
    """Turn names and lists into functions. Mesa would make local ones, which cannot be pickled."""
    return {name: _as_function(reporter) for name, reporter in reporters.items()}


def _as_function(reporter: Any) -> Callable[[mesa.Agent], Any]:
    if isinstance(reporter, str):
        return partial(agent_attribute, reporter)
    return partial(_with_arguments, *reporter[:2]) if isinstance(reporter, list) else reporter


def _with_arguments(function: Callable[..., Any], arguments: list[Any], agent: mesa.Agent) -> Any:
    return function(agent, *arguments)
