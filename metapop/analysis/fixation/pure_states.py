"""The states in which each role plays one strategy, and the invasions that lead from one to another."""

from itertools import permutations, product
from typing import NamedTuple

from metapop.scenario.base.state_space import StateSpace


class Link(NamedTuple):
    """One role's resident gives way to an invader. Both are rows of x."""

    role: int
    invader: int
    resident: int
    # What the other roles play meanwhile.
    background: tuple[int, ...]
    # The numbers of the two states.
    before: int
    after: int


class PureStates:
    """A lone game's states are its strategies."""

    def __init__(self, space: StateSpace) -> None:
        self.space, self.rows = space, list(product(*space.spans))
        self.names = list(map(self.name_of, self.rows))
        self.roles = [name or str(k) for k, name in enumerate(space.roles, 1)]
        numbers = {rows: k for k, rows in enumerate(self.rows)}
        self.links = [
            Link(role, *pair, others, *(numbers[(*others[:role], k, *others[role:])] for k in pair[::-1]))
            for role, span in enumerate(space.spans)
            for others in product(*space.spans[:role], *space.spans[role + 1 :])
            for pair in permutations(span, 2)
        ]
        # One contest settles a link and its reverse.
        self.contests = [link for link in self.links if link.invader < link.resident]
        self.befores, self.afters = [link.before for link in self.links], [link.after for link in self.links]

    def __len__(self) -> int:
        return len(self.rows)

    def name_of(self, rows: tuple[int, ...]) -> str:
        return " + ".join(self.space.strategies[k] for k in rows)
