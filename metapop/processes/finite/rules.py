"""How the individuals of each role change, as a program holds it: with its numbers in slots."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from metapop.dynamics.lowering import Slots
from metapop.dynamics.program import Part, Program
from metapop.formulas.expression import ZERO, Formula, Node, number, with_frequencies
from metapop.scenario import Scenario
from metapop.scenario.base.roles import Role, even_mutator
from metapop.scenario.base.rules import Rule

Table = tuple[tuple[Node, ...], ...]
REVISION = "revision"
# To skip the revisions that change nothing, each strategy weighs all. Among more, that does not pay.
_MOST_WEIGHED_BY_ALL = 6


class RoleRules(NamedTuple):
    own: range
    # That of [population], or REVISION.
    process: str
    size: Node
    others: Node
    # Each payoff once, or without payoffs each fitness; and the precision of a reviser.
    entries: tuple[Node, ...]
    # Each fitness at the frequencies of an individual's company, without the baseline.
    played: tuple[Node, ...] = ()
    # Q, and whether it spreads one chance of mutation evenly, so that its first row says all.
    mutator: Table = ()
    is_even: bool = False
    # Under Fermi's process, by row of Q: the rate at which one picks a given other; half if Q is even.
    per_pair: tuple[Node, ...] = ()
    # In place of those four, a reviser has its rates by (from, to). Each row is taken at its own company.
    revisions: Table = ()
    # Or, if all revise at the rate 1 among many strategies, the chance of each choice.
    choices: tuple[Node, ...] = ()
    # The rates that jump where the payoffs do not, as formulas of x itself.
    switches: tuple[Node, ...] = ()

    @property
    def has_generations(self) -> bool:
        return self.process == "wright-fisher"


@dataclass(frozen=True)
class Rules(Part):
    roles: tuple[RoleRules, ...]
    self_interaction: bool
    intensity: Node

    @property
    def bred(self) -> list[range]:
        """Return the rows of each role that has generations."""
        return [role.own for role in self.roles if role.has_generations]

    @property
    def has_meetings(self) -> bool:
        """Return whether some role changes one individual at a time."""
        return len(self.bred) < len(self.roles)

    def binomials(self, program: Program) -> list[int]:
        """Return how many binomial variables one event may need, for each set of trials that they share."""
        return [len(own) - 1 for own in self.bred] or [1] * bool(program.channels)


def rules_of_role(scenario: Scenario, index: int, slots: Slots) -> RoleRules:
    population = scenario.population
    assert population
    role, size = population.with_mutator(scenario.terms.played_game.roles[index]), population.sizes[index]
    at_x = scenario.game.roles[index]
    formulas = [*at_x.entries, *[at_x.precision] * (role.dynamics == "logit")]
    entries = tuple(dict.fromkeys(map(slots.coefficient, formulas)))
    rules = RoleRules(role.own, population.process, slots.new(size), slots.new(size - 1), entries)
    if not role.revises:
        return _with_mutator(rules._replace(played=slots.fitness_of(role)), role, size, slots)
    rates = Rule(role, slots.coefficient).rates_on_counts()
    revisions = tuple((*row[:i], ZERO, *row[i + 1 :]) for i, row in enumerate(rates))
    if role.dynamics in ("logit", "best-response") and len(role.own) > _MOST_WEIGHED_BY_ALL:
        rules = rules._replace(process=REVISION, choices=tuple(rates[0]))
    else:
        rules = rules._replace(process=REVISION, revisions=revisions)
    if role.dynamics != "best-response" or not any(entry.uses & {"y", "t"} for entry in entries):
        return rules
    x, switches = [Node("x", index=k) for k in range(len(scenario.strategies))], list[Node]()
    for i, row in zip(role.own, revisions, strict=True):
        for k in () if population.self_interaction else role.own:
            count = Node("-", Node("*", rules.size, Node("x", index=k)), number(k == i))
            x[k] = Node("/", Node("max", count, ZERO), rules.others)
        switches += (with_frequencies(rate, x) for rate in row)
    return rules._replace(switches=tuple(dict.fromkeys(switches)))


def _with_mutator(rules: RoleRules, role: Role, size: int, slots: Slots) -> RoleRules:
    mutator = role.mutator or even_mutator(Formula("population.mutation", "0", ZERO), len(role.own))
    # Each role has slots of its own, even if all have one μ.
    mutator = tuple(tuple(replace(q, key=f"{role.key} {q.key}") for q in row) for row in mutator)
    is_even = all(
        q.node == mutator[0][i != k].node for i, row in enumerate(mutator) for k, q in enumerate(row)
    )
    mutator = (mutator[0][:2],) if is_even else mutator
    divisor = number((1 + is_even) * (size - 1))
    per_pair = (replace(row[i], node=Node("/", row[i].node, divisor)) for i, row in enumerate(mutator))
    return rules._replace(
        mutator=tuple(tuple(map(slots.entry, row)) for row in mutator),
        is_even=is_even,
        per_pair=tuple(map(slots.entry, per_pair)),
    )
