"""Where the supported versions of Mesa behave differently."""

import re
from typing import Any

import mesa

_VERSION = tuple(map(int, re.findall(r"\d+", mesa.__version__)[:3]))
# `Agent.__init__` then counts by model in a global dict, so a model that calls it is never freed.
AGENTS_KEEP_MODELS = _VERSION < (3, 4, 2)
# `batch_run` then ends with the row of `steps - 1`, and not with the last row.
BATCH_ENDS_EARLY = _VERSION < (3, 5)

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
    """Return the keywords for `mesa.Model.__init__`."""
    return {"rng": seed} if Scenario is object else {"scenario": _NoScenario(rng=seed)}


def layout(positions: dict[int, Any]) -> dict[str, Any]:
    """Return the keywords for a `Network`. With none, Mesa 3.5 makes up positions, in quadratic time."""
    return {} if _VERSION < (3, 5) else {"layout": positions}


def agent_attribute(name: str, agent: mesa.Agent) -> Any:
    """Return what a reporter that is a name gives."""
    return getattr(agent, name, None) if _VERSION < (3, 4) else getattr(agent, name)


def steps_for_last_row(steps: int, collector: mesa.DataCollector) -> int:
    """Return the `steps` at which a `batch_run` that ends early reports the last row of a plain collector."""
    # Before 3.4.1 it finds the model's variables by their position, and later by their step.
    if _VERSION < (3, 4, 1) and collector.model_vars:
        return max(map(len, collector.model_vars.values()))
    return steps + 1
