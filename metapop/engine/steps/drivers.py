"""Which of the engine's drivers a run needs."""

from collections.abc import Callable
from typing import Any

from metapop.engine.sobol.draws import sobol_clocks, tie_noise
from metapop.engine.steps.stepping import advance
from metapop.engine.steps.substeps import choose_substeps, keep_unfinished
from metapop.engine.sums.per_block import tally
from metapop.scenario import Scenario


def drivers_for(scenario: Scenario, in_substeps: bool, sobol: bool) -> list[Callable[..., Any]]:
    """List those that have a field in `Drivers`. The quickest come last, to share compiling evenly."""
    wanted: list[Callable[..., Any]] = [choose_substeps, keep_unfinished] if in_substeps else []
    wanted += [sobol_clocks] * (sobol and scenario.terms.has_jumps)
    wanted += [tie_noise] * (sobol and scenario.motion.is_random)
    return [*wanted, advance, tally]
