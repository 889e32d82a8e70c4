"""A DataCollector that records the model's tallies, and makes Mesa's rows only when they are asked for."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from functools import partial
from operator import attrgetter
from types import FunctionType
from typing import TYPE_CHECKING, Any

import mesa
import numpy as np
import pandas as pd

from metapop.engine.sums.per_frame import Tally
from metapop.results.summary import summary_columns, summary_row
from metapop.results.track_tables import trajectory_table
from metapop.scenario import Scenario

if TYPE_CHECKING:
    from metapop.model.model import MetapopModel


class EnsembleCollector(mesa.DataCollector):
    """Model variables: the summary, `density`, and the user's own.

    Agent variables, of the tracked subpopulations only: `time`, the strategies, the axes, and the user's own.
    """

    def __init__(
        self,
        scenario: Scenario,
        tracked_ids: np.ndarray,
        model_reporters: Mapping[str, Any],
        agent_reporters: Mapping[str, Any],
        tables: Mapping[str, list[str]] | None,
        of_shard: bool,
    ) -> None:
        self._scenario, self._tracked_ids, self._of_shard = scenario, tracked_ids, of_shard
        self._summary_columns = summary_columns(scenario)
        self._state_columns = ["time", *scenario.state_names]
        built_in = {name: partial(_summary_value, name) for name in self._summary_columns} | {
            "density": "density"
        }
        for given, taken in ((model_reporters, built_in), (agent_reporters, self._state_columns)):
            if clashes := [name for name in given if name in taken]:
                raise ValueError(f'"{clashes[0]}" is recorded already; give the reporter another name')
        super().__init__(
            model_reporters={**built_in, **model_reporters},
            agent_reporters={
                "time": attrgetter("model.t"),
                **{n: n for n in scenario.state_names},
                **agent_reporters,
            },
            tables=tables,
        )
        self._built_in = len(built_in)
        self.tallies: dict[int, Tally] = {}
        self._own_agent_values: dict[int, dict[str, list[Any]]] = {}
        # Mesa's batch_run reads these two.
        self._collection_steps: list[int] = []
        self._agent_records = _AgentRecords(self)

    @property
    def has_own_reporters(self) -> bool:
        return len(self.model_reporters) > self._built_in or len(self.agent_reporters) > len(
            self._state_columns
        )

    def collect(self, model: "MetapopModel") -> None:
        """Record the present state. Collecting again at one step replaces its record."""
        tally, step = model._tally, model.frame
        if step not in self.tallies:
            self._collection_steps.append(step)
        self.tallies[step] = tally
        if self._of_shard:
            # Its rows would describe a part of the run. They are made once the tallies are added up.
            return
        values = [*row_of(self._scenario, tally), tally.density]
        values += [
            _report(reporter, model) for reporter in list(self.model_reporters.values())[self._built_in :]
        ]
        row = len(self.tallies) - 1
        for column, value in zip(self.model_vars.values(), values, strict=True):
            # A reporter that was added late has nothing for the earlier steps.
            if len(column) != row:
                column[row:] = [None] * (row - len(column))
            column.append(value)
        own = list(self.agent_reporters.items())[len(self._state_columns) :]
        if own:
            agents = model.tracked_agents
            self._own_agent_values[step] = {
                name: [deepcopy(report(a)) for a in agents] for name, report in own
            }

    def get_agent_vars_dataframe(self) -> pd.DataFrame:
        states = np.array([tally.tracked for tally in self.tallies.values()])
        frame = trajectory_table(self._scenario, self._tracked_ids, states).set_index(["Step", "AgentID"])
        for name in list(self.agent_reporters)[len(self._state_columns) :]:
            frame[name] = [value for step in self.tallies for value in self._own_column(step, name)]
        return frame

    def _own_column(self, step: int, name: str) -> list[Any]:
        return self._own_agent_values.get(step, {}).get(name, [None] * len(self._tracked_ids))

    def _rows(self, step: int) -> list[tuple[Any, ...]]:
        tally = self.tallies[step]
        own = [
            self._own_column(step, name) for name in list(self.agent_reporters)[len(self._state_columns) :]
        ]
        columns = zip(self._tracked_ids.tolist(), *tally.tracked.tolist(), *own, strict=True)
        return [(step, identity, tally.time, *values) for identity, *values in columns]


class _AgentRecords(Mapping[int, list[tuple[Any, ...]]]):
    def __init__(self, collector: EnsembleCollector) -> None:
        self._collector = collector

    def __getitem__(self, step: int) -> list[tuple[Any, ...]]:
        return self._collector._rows(step)

    def __iter__(self) -> Iterator[int]:
        return iter(self._collector.tallies)

    def __len__(self) -> int:
        return len(self._collector.tallies)


def row_of(scenario: Scenario, tally: Tally) -> list[float]:
    return summary_row(scenario, tally.time, tally.count, *tally.statistics)


def _summary_value(name: str, model: "MetapopModel") -> float:
    return model.summary[name]


def _report(reporter: Any, model: "MetapopModel") -> Any:
    """Mesa's four forms of a model reporter."""
    if isinstance(reporter, str):
        value = getattr(model, reporter)
    elif isinstance(reporter, list):
        value = reporter[0](*reporter[1])
    else:
        value = reporter(model) if isinstance(reporter, FunctionType | partial) else reporter()
    return deepcopy(value)
