"""The rows of the summary."""

import math
from typing import TYPE_CHECKING

from metapop.scenario import Scenario

if TYPE_CHECKING:
    from metapop.engine.tally import Tally


def summary_columns(scenario: Scenario) -> list[str]:
    statistics = [f"{name}_{kind}" for name in scenario.quantity_names for kind in ("mean", "sd", "se")]
    return ["time", *statistics, "outside"]


def reported_names(scenario: Scenario) -> list[str]:
    """The quantities worth showing to a person."""
    return [name for name in scenario.quantity_names if name != "mutations" or scenario.mutation.happens]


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
    decimals = 1 - math.floor(math.log10(error))
    if not 0 <= decimals <= 9:
        digits = max(1, math.floor(math.log10(max(abs(mean), error))) + decimals)
        return f"{mean:.{digits}e} ± {error:.1e}"
    return f"{mean:.{decimals}f} ± {error:.{decimals}f}"
