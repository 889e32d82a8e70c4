"""Which terms of the generator each equation has. It refuses a scenario with any other."""

from typing import NamedTuple

import numpy as np

from metapop.errors import Mistake
from metapop.scenario import Scenario
from metapop.scenario.base.cells import CELL_NUDGE, cells_across, cells_at
from metapop.scenario.base.roles import RULE_NAMES
from metapop.scenario.base.terms import (
    Change,
    Game,
    Jumps,
    Motion,
    Mutant,
    Patches,
    Population,
    Relaxation,
    Resampling,
    Term,
)
from metapop.scenario.starts import laws
from metapop.scenario.variation import box_of
from metapop.scenario.workload import may_spiral_into_a_tie
from metapop.solvers.common.determinism import varied_axes
from metapop.solvers.common.start import components_of


class _Equation(NamedTuple):
    terms: set[type[Term]]
    # Why it has no more. It completes "it is for".
    scope: str


_INFINITE = "infinite subpopulations"
_ON_MESHES = "fokker-planck", "feynman-kac"
_EQUATIONS = {
    "fokker-planck": _Equation({Game, Motion, Jumps, Relaxation, Resampling}, _INFINITE),
    "feynman-kac": _Equation({Game, Motion, Jumps}, f"{_INFINITE} that never meet"),
    "replicator-mutator": _Equation({Game, Motion, Jumps, Relaxation, Resampling}, _INFINITE),
    "master": _Equation(
        {Game, Jumps, Population, Relaxation, Resampling}, "finite subpopulations that stay in place"
    ),
}


def check_terms(scenario: Scenario, equation: str) -> None:
    for change in (term for term in scenario.terms.each(Change) if not term.variable.is_column):
        fault = f"the {equation} equation has no term for {Change.meaning}"
        raise Mistake(change.section, f"{fault}; simulate with `metapop run`")
    if equation == "master" and not scenario.population:
        remedy = "give a size, or solve fokker-planck"
        raise Mistake(
            "population.size", f"is infinite, and the master equation is for finite subpopulations; {remedy}"
        )
    own, kinds = _EQUATIONS[equation], {type(term) for term in scenario.terms.active(Term)}
    others = [f"solve {name}" for name, other in _EQUATIONS.items() if kinds <= other.terms]
    remedy = others[0] if others else "simulate with `metapop run`"
    scope = "very many subpopulations from one law" if kinds & {Patches, Mutant} else own.scope
    scenario.terms.require(own.terms, f"the {equation} equation", scope, remedy)
    _check_rules(scenario, equation)

    if (mixing := scenario.terms.relaxation) and not mixing.rate.node.is_constant:
        raise Mistake(
            mixing.rate.key, "reads t, which the equations cannot take; simulate with `metapop run`"
        )
    if equation == "replicator-mutator" and (term := scenario.terms.resampling):
        no_chance = "the replicator-mutator equation has no chance in it; solve fokker-planck"
        if term.founders:
            message = f"are drawn at random, and {no_chance}, or leave them out for an exact copy"
            raise Mistake(f"{term.section}.founders", message)
        if varied_axes(scenario):
            raise Mistake(term.section, f"a copy lands at another position at random, and {no_chance}")
    _check_one_cell(scenario)


def _check_rules(scenario: Scenario, equation: str) -> None:
    spirals = may_spiral_into_a_tie(scenario)
    for role in scenario.game.roles:
        if role.has_generations:
            scope, remedy = "continuous time", 'simulate with `metapop run`, or choose "adjusted"'
        elif (
            role.dynamics == "best-response" and equation != "master" and (spirals or equation in _ON_MESHES)
        ):
            # A mesh blurs mass across a tie, where the least difference decides a subpopulation's fate.
            scope = "flows that do not jump where two strategies tie"
            remedy = 'simulate with `metapop run`, or choose "logit"'
            remedy = "solve replicator-mutator, " * (not (spirals or scenario.motion.is_random)) + remedy
        else:
            continue
        fault = f"the {equation} equation has no term for {RULE_NAMES[role.dynamics]}"
        raise Mistake(f"{role.key}.dynamics", f"{fault}, since it is for {scope}; {remedy}")


def _check_one_cell(scenario: Scenario) -> None:
    """Refuse cells, unless one is sure to hold all subpopulations for the whole run."""
    for key, widths in scenario.terms.cells.items():
        for k, width in enumerate(widths):
            if k in varied_axes(scenario) and (reason := _why_several(scenario, k, width)):
                raise Mistake(
                    key,
                    f"the equations are for one cell that holds all subpopulations, but {reason}; "
                    f"leave {key} out, or simulate with `metapop run`",
                )


def _why_several(scenario: Scenario, k: int, width: float) -> str | None:
    axis = scenario.axes[k]
    if axis.boundary != "open" and cells_across(axis, width) == 1:
        return None
    if scenario.motion.is_along(k):
        return f"they can move along {axis.name} from one cell of width {width:g} to the next"
    ends = np.concatenate([_reach(scenario, law, k, width) for _, law in components_of(scenario)])
    if np.ptp(cells_at(axis, width, ends)):
        return f"they start in several cells of width {width:g} along {axis.name}"
    return None


def _reach(scenario: Scenario, law: laws.Law, k: int, width: float) -> np.ndarray:
    """Return the least and the greatest start along an axis. Nobody is drawn on the upper end of a range."""
    low, high = box_of(scenario, law)[len(scenario.strategies) + k]
    return np.array([low, high if isinstance(law, laws.Table) else max(low, high - 2 * CELL_NUDGE * width)])
