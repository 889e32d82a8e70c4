"""Warnings from what the kernels counted during a run."""

import numpy as np

from metapop.dynamics.lowering import split_scenario
from metapop.dynamics.negative_fitness import note_of_clipping
from metapop.dynamics.replicator import SMALLEST_FREQUENCY
from metapop.dynamics.underflow import floor_may_decide, may_read_the_floor
from metapop.engine.blocks import job as code
from metapop.engine.checks.error_messages import keys_of_rates
from metapop.scenario import Scenario
from metapop.wording import percent

# So few rough steps per subpopulation move no mean.
HARMLESS_ROUGH_STEPS = 1e-3
_HARMLESS_SHARE = 0.05


def run_warnings(scenario: Scenario, counts: np.ndarray, agents: int, steps: int, jumps: float) -> list[str]:
    """Return the warnings and remarks. `jumps` is their mean number so far."""
    warnings = []
    if negative := counts[code.NEGATIVE_TIME] / (agents * code.TIME_UNITS):
        where = "in {} of the subpopulations, on average over time"
        warnings.append(note_of_clipping(scenario, negative, where, jumps))
    if (count := counts[code.ROUGH_STEPS]) > HARMLESS_ROUGH_STEPS * agents:
        share = min(1, count / (agents * steps))
        warnings.append(
            f"run.steps: the step was too coarse for selection or motion in {percent(share)} of "
            "subpopulation-steps; set more steps"
        )
    if (count := counts[code.CROWDED_STEPS]) > HARMLESS_ROUGH_STEPS * agents:
        warnings.append(
            f"run.steps: the step was too coarse for {scenario.interaction} at "
            f"{percent(count / counts[code.ATTEMPTS])} of its events, so some came late or not at all; "
            "set more steps"
        )
    if count := counts[code.ABOVE_BOUND]:
        warnings.append(
            f"{keys_of_rates(scenario)}: the rate was above its bound at {count:,.0f} of "
            f"{counts[code.CANDIDATES]:,.0f} candidate jumps, so jumps were missed; set more run.steps"
        )
    if doubt := doubt_of_the_floor(scenario, counts):
        warnings.append(doubt)
    return warnings


def doubt_of_the_floor(scenario: Scenario, counts: np.ndarray) -> str:
    if not counts[code.FLOOR_MATTERS]:
        return ""
    harms = []
    if floor_may_decide(scenario):
        harms.append("mixing held it there until it grew again, so it may take over earlier than it should")
    if may_read_the_floor(split_scenario(scenario)[0]):
        harms.append("a formula with its log, a power, a ratio or a comparison got the wrong value")
    fall = f"run.duration: a frequency fell to {SMALLEST_FREQUENCY:g}"
    return f"{fall}, and {', or '.join(harms)}; shorten run.duration, or add mutation" if harms else ""


def has_more_to_say(counts: np.ndarray, agents: int) -> bool:
    """Return whether these counts would give a run any warning or refusal but that of negative fitness."""
    is_rough = max(counts[code.ROUGH_STEPS], counts[code.CROWDED_STEPS]) > HARMLESS_ROUGH_STEPS * agents
    return bool(is_rough or counts[code.ABOVE_BOUND] or counts[code.FLOOR_MATTERS])


def warnings_after_setting(scenario: Scenario, counts: np.ndarray) -> list[str]:
    """Return the warnings for a run whose x or y was set from outside, which no trial has followed."""
    is_busy = counts[code.BUSY_STEPS] > _HARMLESS_SHARE * counts[code.ATTEMPTS]
    return ["x or y was set during the run, so its scenario alone does not reproduce it"] + [
        "run.steps: the steps were checked for the scenario's own start, and may be too coarse for the rates "
        f"of {scenario.interaction} that were set; set more steps"
    ] * bool(is_busy)
