"""The schema of scenario files, and the validated Scenario. Nothing here imports numba or Mesa."""

from metapop.scenario.loading import load_scenario
from metapop.scenario.scenario import Scenario

__all__ = ["Scenario", "load_scenario"]
