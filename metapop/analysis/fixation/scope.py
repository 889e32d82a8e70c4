"""What of a scenario bears on one finite subpopulation that is held in place."""

from metapop.analysis.equilibria.games import game_uses
from metapop.scenario import Scenario
from metapop.scenario.base.terms import Game, Jumps, Population, Term


def fixation_uses(scenario: Scenario) -> set[str]:
    """Return which of the axes and `t` the payoffs or the jumps depend on."""
    jumps = (formula.node for pair in scenario.terms.jumps.pairs for formula in (pair.rate, pair.fraction))
    baselines = (scenario.terms.felt_baseline_of(role).node for role in scenario.game.roles)
    return game_uses(scenario, [*baselines, *jumps])


def left_out(scenario: Scenario) -> list[str]:
    """Return the sections that play no part."""
    others = (term for term in scenario.terms.active(Term) if not isinstance(term, Game | Jumps | Population))
    return list(dict.fromkeys(term.section for term in others))
