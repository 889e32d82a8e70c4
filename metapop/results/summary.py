"""The rows of the summary."""

import math
from collections.abc import Container, Mapping
from typing import TYPE_CHECKING, Any

from metapop.scenario import Scenario
from metapop.scenario.describe import counted, size_of_run

if TYPE_CHECKING:
    from metapop.engine.tally import Tally


def summary_columns(scenario: Scenario) -> list[str]:
    statistics = [f"{name}_{kind}" for name in scenario.quantity_names for kind in ("mean", "sd", "se")]
    return ["time", *statistics, "outside"]


def reported_names(scenario: Scenario, columns: Container[str] | None = None) -> list[str]:
    """The quantities worth showing to a person, of those that a summary with these columns has."""
    names = [name for name in scenario.quantity_names if name != "mutations" or scenario.mutation.happens]
    return [name for name in names if columns is None or f"{name}_mean" in columns]


def error_of(summary: Mapping[str, Any], name: str) -> Any:
    """A simulation's standard error, or a solver's estimate of its own error."""
    return summary[f"{name}_se"] if f"{name}_se" in summary else summary[f"{name}_error"]


def error_name(info: Mapping[str, Any]) -> str:
    return "estimated error" if "equation" in info else "standard error"


def how_computed(scenario: Scenario, info: Mapping[str, Any]) -> str:
    if "equation" not in info:
        return size_of_run(scenario)
    if "mesh" not in info:
        return f"{info['equation']} equation from {counted(info['starts'], 'start')}"
    nodes = " × ".join(str(line["nodes"]) for line in info["mesh"].values())
    return f"{info['equation']} equation on {f'{nodes} nodes' if nodes else 'one node'}"


def summary_row(scenario: Scenario, tally: "Tally") -> list[float]:
    count, row = tally.count, [tally.time]
    for mean, squares in zip(tally.mean.tolist(), tally.squares.tolist(), strict=True):
        sd = math.sqrt(squares / max(count - 1, 1))
        # One random subpopulation says nothing about the error of its mean.
        row += [mean, sd, math.nan if count == 1 and scenario.is_random else sd / math.sqrt(count)]
    return [*row, tally.outside]


def with_error(mean: float, error: float) -> str:
    """A mean to the two digits of its standard error."""
    if not error > 1e-12 * abs(mean):
        return f"{mean:.6g}"
    decimals = 1 - math.floor(math.log10(error * 1.005))
    if not 0 <= decimals <= 9:
        digits = max(1, math.floor(math.log10(max(abs(mean), error))) + decimals)
        return f"{mean:.{digits}e} ± {error:.1e}"
    return f"{mean:.{decimals}f} ± {error:.{decimals}f}"
