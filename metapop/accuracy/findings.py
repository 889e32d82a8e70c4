"""A check in words, and as the record that a result keeps."""

from typing import Any, NamedTuple

import numpy as np

from metapop.accuracy.evidence import Check
from metapop.scenario import Scenario
from metapop.scenario.sections.run import MAX_STEPS
from metapop.scenario.workload import is_deterministic_network
from metapop.wording import percent

_IF_CHAOTIC = " (if the patches are chaotic, no steps will do, but a random start gives their statistics)"
_KINDS = ("least", "likely", "most")


class Finding(NamedTuple):
    """A report that the steps are, or may be, too coarse."""

    # It follows "N steps".
    harm: str
    # So many may do, and what else would help. A finding that is not sure has neither.
    steps: int = 0
    remedy: str = ""

    def warning(self, steps: int) -> str:
        if not self.steps:
            return f"run.steps: {steps:,} steps {self.harm}; compare with a run of {4 * steps:,} steps"
        more = f"set {self.steps:,} or more, or " * (self.steps <= MAX_STEPS)
        return f"run.steps: {steps:,} steps {self.harm}; {more}{self.remedy}"

    def refusal(self, steps: int) -> str:
        return (
            f"run.steps: {steps:,} steps {self.harm}. More would take too long to be chosen; "
            f"{self.remedy}, or set run.steps yourself, to {min(self.steps, MAX_STEPS):,} or as many as you "
            "can wait for. The run then goes ahead, and warns of its error"
        )


def findings_of(check: Check, scenario: Scenario) -> list[Finding]:
    is_sure, doubt = check.failure.max() > 1, check.doubt
    if doubt.max() <= 1:
        return []
    worst = np.unravel_index((check.failure if is_sure else doubt).argmax(), doubt.shape)
    statistic, frame, quantity = worst
    what = f"the {('mean', 'spread')[statistic]} of {check.names[quantity]}"
    is_exact = is_deterministic_network(scenario)
    if is_exact and statistic and quantity < len(scenario.strategies):
        what = f"{check.names[quantity]} in the patches"
    if is_sure:
        size = max(check.estimate.likely[worst], check.failure[worst] * check.tolerances.promised[worst])
    else:
        size = doubt[worst] * check.tolerances.to_show[worst]
    where = f"{size:.2g} at t = {check.times[frame]:.4g}"
    if (spread := check.tolerances.spread[frame, quantity]) > size:
        where += f", which is {percent(size / spread)} of its spread"
    if is_sure:
        remedy = "remove the key" if scenario.run.steps else "shorten run.duration"
        remedy += _IF_CHAOTIC * (is_exact and not scenario.run.steps)
        return [Finding(f"are too coarse: {what} is off by about {where}", 4 * check.steps, remedy)]
    too_noisy = "a trial that could tell would take too long"
    return [Finding(f"may be too coarse: {what} could be off by up to {where}, and {too_noisy}")]


def record_of(check: Check, scenario: Scenario) -> dict[str, Any]:
    """Return the record that `results.step_error` reads."""
    sizes = {kind: getattr(check.estimate, kind) for kind in _KINDS}

    def rounded(values: np.ndarray) -> list[float]:
        return [float(f"{value:.2g}") for value in values.clip(max=1e300).tolist()]

    quantities = {
        name: {
            statistic: {kind: rounded(values[row, :, k]) for kind, values in sizes.items()}
            for row, statistic in enumerate(("mean", "sd"))
        }
        for k, name in enumerate(scenario.quantity_names)
    }
    return {"times": check.times.tolist(), "quantities": quantities}


def no_error(scenario: Scenario) -> dict[str, Any]:
    """Return the record of steps that are exact."""
    none = {statistic: {kind: [0.0, 0.0] for kind in _KINDS} for statistic in ("mean", "sd")}
    return {"times": [0.0, scenario.run.duration], "quantities": dict.fromkeys(scenario.quantity_names, none)}
