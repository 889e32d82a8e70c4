"""Evolutionary games with rare mutations in a varied environment."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from metapop.errors import MetapopError, MetapopWarning, ResultError, RunError, ScenarioError
from metapop.version import __version__

if TYPE_CHECKING:
    from metapop.model import MetapopModel, Subpopulation
    from metapop.runs.prepared import prepare
    from metapop.runs.simulation import simulate
    from metapop.scenario import Scenario, load_scenario
    from metapop.storage.result import Result, load_result
    from metapop.studies.comparison import compare
    from metapop.studies.convergence import converge
    from metapop.studies.equilibria import equilibria
    from metapop.studies.fit import fit
    from metapop.studies.fixation import fixation
    from metapop.studies.gradient import gradient
    from metapop.studies.solving import solve
    from metapop.studies.sweep import sweep

__all__ = [
    "MetapopError",
    "MetapopModel",
    "MetapopWarning",
    "Result",
    "ResultError",
    "RunError",
    "Scenario",
    "ScenarioError",
    "Subpopulation",
    "__version__",
    "compare",
    "converge",
    "equilibria",
    "fit",
    "fixation",
    "gradient",
    "load_result",
    "load_scenario",
    "prepare",
    "simulate",
    "solve",
    "sweep",
]

# Imported on first use, so that help and scenario errors do not wait for Mesa and numba.
_HOMES = {
    "MetapopModel": "model",
    "Subpopulation": "model",
    "Result": "storage.result",
    "load_result": "storage.result",
    "Scenario": "scenario",
    "load_scenario": "scenario",
    "prepare": "runs.prepared",
    "simulate": "runs.simulation",
    "solve": "studies.solving",
    "sweep": "studies.sweep",
    "compare": "studies.comparison",
    "converge": "studies.convergence",
    "equilibria": "studies.equilibria",
    "fit": "studies.fit",
    "fixation": "studies.fixation",
    "gradient": "studies.gradient",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'metapop' has no attribute {name!r}")
    return getattr(import_module(f"metapop.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
