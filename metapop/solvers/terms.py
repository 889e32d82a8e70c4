"""Which terms of the generator each equation has. It refuses a scenario with any other."""

from typing import NamedTuple

from metapop.errors import Mistake
from metapop.scenario import Scenario
from metapop.scenario.base.terms import Game, Jumps, Motion, Population, Relaxation, Resampling, Term
from metapop.solvers.common.determinism import varied_axes
from metapop.solvers.one_cell.cell import check_one_cell


class _Equation(NamedTuple):
    terms: set[type[Term]]
    # Why it has no more. It completes "it is for".
    scope: str


_INFINITE = "infinite subpopulations"
_EQUATIONS = {
    "fokker-planck": _Equation({Game, Motion, Jumps, Relaxation, Resampling}, _INFINITE),
    "feynman-kac": _Equation({Game, Motion, Jumps}, f"{_INFINITE} that never meet"),
    "replicator-mutator": _Equation({Game, Motion, Jumps, Relaxation, Resampling}, _INFINITE),
    "master": _Equation(
        {Game, Jumps, Population, Relaxation, Resampling}, "finite subpopulations that stay in place"
    ),
}


def check_terms(scenario: Scenario, equation: str) -> None:
    if equation == "master" and not scenario.population:
        remedy = "give a size, or solve fokker-planck"
        raise Mistake(
            "population.size", f"is infinite, and the master equation is for finite subpopulations; {remedy}"
        )
    own, kinds = _EQUATIONS[equation], {type(term) for term in scenario.terms.active(Term)}
    others = [f"solve {name}" for name, other in _EQUATIONS.items() if kinds <= other.terms]
    remedy = others[0] if others else "simulate with `metapop run`"
    scenario.terms.require(own.terms, f"the {equation} equation", own.scope, remedy)

    if equation == "replicator-mutator" and (term := scenario.terms.resampling):
        no_chance = "the replicator-mutator equation has no chance in it; solve fokker-planck"
        if term.founders:
            message = f"are drawn at random, and {no_chance}, or leave them out for an exact copy"
            raise Mistake(f"{term.section}.founders", message)
        if varied_axes(scenario):
            raise Mistake(term.section, f"a copy lands at another position at random, and {no_chance}")
    check_one_cell(scenario)
