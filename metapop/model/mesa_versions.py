"""Where the supported versions of Mesa differ, and what they keep under private names."""

from collections.abc import Callable
from typing import Any

import mesa
import numpy as np

BEFORE_3_4 = tuple(map(int, mesa.__version__.split(".")[:2])) < (3, 4)

try:
    from mesa.experimental.scenarios import Scenario
except ImportError:
    Scenario = object


class _NoScenario(Scenario):
    """Where a model has a scenario of Mesa's, SolaraViz's Reset passes a new one in place of ours."""

    def __bool__(self) -> bool:
        return False

    def __reduce__(self) -> tuple[Any, ...]:
        # Mesa's own way sets attributes one by one, which it refuses while the model is running.
        return _NoScenario, (), vars(self)


def seeding(seed: int) -> dict[str, Any]:
    """The keywords for `mesa.Model.__init__`."""
    return {"rng": seed} if Scenario is object else {"scenario": _NoScenario(rng=seed)}


def register_as(
    model: mesa.Model, agent: mesa.Agent, unique_id: int, register: Callable[[Any], None]
) -> None:
    """Mesa 3.3 has given the agent an ID by now, and later versions do so in `register`."""
    agent.unique_id = model.agent_id_counter = unique_id
    register(agent)
    # Mesa 3.3 counts agents in a global dict, which would keep each model alive for ever.
    getattr(mesa.Agent, "_ids", {}).pop(model, None)


def has_events(model: mesa.Model) -> bool:
    """Whether Mesa 3.5 may call the user's code between steps. One event is the next step itself."""
    return len(getattr(model, "_event_list", ())) > 1 or bool(getattr(model, "subscribers", None))


def agent_attribute(name: str, agent: mesa.Agent) -> Any:
    """What a reporter that is a name gives."""
    return getattr(agent, name, None) if BEFORE_3_4 else getattr(agent, name)


def rows_in(collector: Any) -> int:
    """How many steps a collector holds."""
    by_step = [getattr(collector, name, ()) for name in ("_agent_records", "_agenttype_records")]
    return max(map(len, [*getattr(collector, "model_vars", {}).values(), *by_step]))


def end_batch_run_if_due(model: mesa.Model, max_steps: int) -> None:
    """Mesa 3.3's batch_run takes a step too many, and then reports the row and the agents of `steps - 1`."""
    if not BEFORE_3_4 or (model.running and model.steps < max_steps):
        return
    model.running, collector = False, model.datacollector
    if rows := rows_in(collector):
        model.steps, records = rows, collector._agent_records
        if isinstance(records, dict):
            collector._agent_records = dict(enumerate(records.values(), rows - len(records)))


def replace_array(layer: Any, array: np.ndarray) -> None:
    """Of a property layer that is on no grid yet. Setting `data` would only copy the values."""
    setattr(layer, "_mesa_data" if hasattr(layer, "_mesa_data") else "_data", array)
