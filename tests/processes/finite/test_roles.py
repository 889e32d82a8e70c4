"""Roles, rules of revision and mutators among individuals, against exact chains."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest
import rules_reference
from individuals import assert_law
from rules_reference import REVISING, Role
from scipy.linalg import expm
from scipy.stats import hypergeom
from support import assert_mean, roles_of

import metapop

pytestmark = pytest.mark.long

AGENTS = 40_000
PROCESSES = ["fermi", "moran", "wright-fisher"]
FIRST, SECOND = np.array([[1, 0.2], [0.5, 2], [3, 0.1]]), np.array([[2, 0, 1], [0.3, 1.5, 2]])
CYCLE = np.array([[1, 0.2, 3], [2, 1, 0.1], [0.3, 2.5, 1]])
UNEVEN = [[0.7, 0.3, 0], [0, 1, 0], [0.05, 0.15, 0.8]]


@dataclass
class Side:
    """A role. `fitness` takes each role's frequencies, and `baseline` those of everybody."""

    start: tuple[int, ...]
    fitness: Callable
    rule: str
    mutator: object = None
    baseline: Callable = lambda x: 0
    # The rate and the fraction of the paper's jumps.
    jumps: tuple[float, ...] = ()


class Chain(rules_reference.Chain):
    def __init__(self, *sides, w=1.0, precision=1.0, meets_itself=False):
        self.sides, self.precision, self.start = sides, precision, tuple(side.start for side in sides)
        roles = [Role(side.fitness, side.rule, side.mutator, precision, side.baseline) for side in sides]
        process = next((side.rule for side in sides if side.rule in PROCESSES), None)
        super().__init__(roles, [*map(len, self.start)], [*map(sum, self.start)], process, w, meets_itself)

    def events(self, state):
        yield from self.moves(state)
        for r, i, k in self.changes:
            yield from self.jumps(state, r, i, k, *self.sides[r].jumps) if self.sides[r].jumps else ()

    def law(self, time):
        rates = self.generator(self.events)
        step = expm(rates) @ self.generation() if self.process == "wright-fisher" else expm(rates)
        return np.linalg.matrix_power(step, int(time))[self.index[self.start]] @ expm(rates * (time % 1))

    def simulate(self, *games, time=2.5, **changes):
        if self.process:
            changes |= {"population__process": self.process, "population__intensity": self.w}
        for number, side in enumerate(self.sides, 1):
            keys = {"dynamics": side.rule} if side.rule in REVISING else {}
            keys |= {"precision": self.precision} if side.rule == "logit" else {}
            keys |= {"mutator": side.mutator} if isinstance(side.mutator, list) else {}
            changes |= {f"game[{number}].{key}": value for key, value in keys.items()}
        spec = roles_of(
            *games,
            population__size=self.sizes,
            population__self_interaction=self.meets_itself,
            initial__x=dict(zip("abcdefg", self.x[self.index[self.start]].tolist(), strict=False)),
            run={"agents": AGENTS, "duration": time, "seed": 7},
            record={"times": [time], "tracked": "all"},
            **changes,
        )
        return metapop.simulate(spec)

    def assert_followed(self, *games, time=2.5, **changes):
        result = self.simulate(*games, time=time, **changes)
        sizes = [sum(own) for own in self.start for _ in own]
        counts = (
            result.trajectories.query("time == @time")[list(result.scenario.strategies)].to_numpy() * sizes
        )
        assert np.abs(counts - np.rint(counts)).max() < 1e-9
        index = {sum(state, ()): k for state, k in self.index.items()}
        places = [index[tuple(row)] for row in np.rint(counts).astype(int).tolist()]
        assert_law(np.bincount(places, minlength=len(index)), self.law(time))
        return result


def evenly(chance, d):
    return np.where(np.eye(d), 1 - chance, chance / (d - 1))


@pytest.mark.parametrize("process", PROCESSES)
def test_two_roles_with_their_own_sizes_baselines_mutators_and_jumps(process):
    first = Side((2, 1, 1), lambda x: FIRST @ x[1], process, UNEVEN, lambda x: x[1][0], (0.1, 0.5))
    second = Side((5, 1), lambda x: SECOND @ x[0] + x[1][::-1], process, None, lambda x: 2, (0.2, 0.5))
    result = Chain(first, second, w=0.8).assert_followed(
        FIRST.tolist(),
        ["2*a + c + e", "0.3*a + 1.5*b + 2*c + d"],
        mutation={"rate": [0.1, 0.2], "fraction": 0.5},
        **{"game[one].baseline": "d", "game[two].baseline": 2},
    )
    # An amount is a share of the role in which the jump was.
    jumps = result.mutations
    moved = jumps["amount"] * np.where(jumps["from"].isin(["d", "e"]), 6, 4)
    assert set(np.round(moved, 9)) == set(range(7))


@pytest.mark.parametrize("process", PROCESSES)
def test_one_chance_of_mutation_for_all_roles_with_self_interaction(process):
    first = Side((3, 0), lambda x: SECOND @ x[1] + x[0], process, evenly(0.1, 2))
    second = Side((0, 1, 4), lambda x: FIRST @ x[0], process, evenly(0.1, 3))
    games = ["2*c + e + a", "0.3*c + 1.5*d + 2*e + b"], FIRST.tolist()
    Chain(first, second, meets_itself=True).assert_followed(*games, population__mutation=0.1)


def test_a_pure_role_breeds_on_only_if_its_strategy_mutates():
    # The second strategy is true to its kind, and the first is not.
    Chain(Side((4, 0, 0), lambda x: CYCLE @ x[0], "wright-fisher", UNEVEN)).assert_followed(
        CYCLE.tolist(), time=6
    )


@pytest.mark.parametrize("rule", REVISING)
@pytest.mark.parametrize("mutator", [None, UNEVEN])
def test_revisers_weigh_all_strategies_among_the_others(rule, mutator):
    Chain(Side((5, 0, 0), lambda x: CYCLE @ x[0], rule, mutator), precision=2).assert_followed(CYCLE.tolist())


@pytest.mark.parametrize("rule", REVISING[:2])
def test_a_choice_among_many_strategies(rule):
    payoff = np.random.default_rng(1).integers(0, 3, (7, 7))
    side = Side((2, 0, 0, 0, 0, 0, 1), lambda x: payoff @ x[0], rule, evenly(0.1, 7))
    Chain(side, precision=2).assert_followed(payoff.tolist(), population__mutation=0.1)


@pytest.mark.parametrize("meets_itself", [False, True])
def test_a_tie_on_the_counts_is_split_evenly(meets_itself):
    # With 3 of 10 the first earns 0.7*0.3 and the second 0.3*0.7, but for rounding. The third earns as much.
    payoff = [[0.7, 0, 0], [0, 0.3, 0.3], [0.21, 0.21, 0.21]]
    side = Side((3 + (not meets_itself), 6, 1), lambda x: payoff @ x[0], "best-response")
    Chain(side, meets_itself=meets_itself).assert_followed(payoff, time=0.5)


@pytest.mark.parametrize(
    "rules", [("logit", "fermi"), ("moran", "smith"), ("bnn", "wright-fisher"), ("wright-fisher", "logit")]
)
def test_a_reviser_beside_another_rule(rules):
    first = Side((2, 1, 1), lambda x: FIRST @ x[1], rules[0], evenly(0.05, 3))
    second = Side((2, 1), lambda x: SECOND @ x[0], rules[1], evenly(0.05, 2))
    Chain(first, second, w=0.6).assert_followed(FIRST.tolist(), SECOND.tolist(), population__mutation=0.05)


def test_revision_goes_on_while_a_fixed_role_skips_its_generations():
    first = Side((1, 1, 1), lambda x: FIRST @ x[1], "logit", jumps=(0.05, 0.5))
    second = Side((2, 0), lambda x: SECOND @ x[0], "wright-fisher", jumps=(0.3, 0.5))
    mutation = {"rate": [0.05, 0.3], "fraction": 0.5}
    Chain(first, second, w=0.6).assert_followed(FIRST.tolist(), SECOND.tolist(), time=4.5, mutation=mutation)


def test_groups_come_from_the_others_of_the_own_role_and_from_all_of_another():
    def at_least(least, share, pool, among):
        return hypergeom.sf(least - 1, pool, round(share * pool), among)

    first = Side(
        (2, 2), lambda x: [3 * at_least(2, x[0][0], 3, 2) * at_least(2, x[1][0], 5, 3), 0.5], "fermi"
    )
    second = Side((3, 2), lambda x: [4 * at_least(2, x[0][0], 4, 4), 3 * at_least(2, x[1][1], 4, 2)], "smith")
    Chain(first, second).assert_followed(
        ["group_mean(group_mean(3*(k >= 2)*(j >= 2), j = c, among = 3), k = a, among = 2)", 0.5],
        ["4*group_mean(k >= 2, k = a, among = 4)", "3*group_mean(k >= 2, k = d, among = 2)"],
    )


@pytest.mark.parametrize("by_motion", [False, True])
def test_a_best_response_that_changes_on_the_way(by_motion):
    def side(lead):
        return Side((3, 0), lambda x: [lead + x[0][0], 0], "best-response")

    # One with no, one or both others of its kind turns back at 1.7, 1.2 or 0.7.
    law = np.eye(4)[Chain(side(0)).index[((3, 0),)]]
    for lead, span in ((-1.5, 0.7), (-0.75, 0.5), (-0.25, 0.5), (1, 0.3)):
        chain = Chain(side(lead))
        law = law @ expm(span * chain.generator(chain.moves))
    fitness = [f"{'y' if by_motion else 't'} - 1.7 + a", 0]
    last = Chain(side(0)).simulate(fitness, time=2, motion={"drift": int(by_motion)}).summary.iloc[-1]
    assert_mean(last, "a", law @ np.arange(4) / 3, bias=0.01 * last["a_sd"])


def test_the_first_passage_of_one_role_counts_the_events_of_both():
    first, second = (
        Side((2, 1, 1), lambda x: FIRST @ x[1], "moran"),
        Side((2, 1), lambda x: SECOND @ x[0], "smith"),
    )
    chain = Chain(first, second, w=0.6)
    times = chain.simulate(FIRST.tolist(), SECOND.tolist()).first_passage("e == 1")["time"]
    rates, has_arrived = (
        chain.generator(chain.moves),
        np.array([state[1] == (0, 3) for state in chain.states]),
    )
    rates[has_arrived] = 0
    for time in (0.5, 2.5):
        arrived = expm(time * rates)[chain.index[first.start, second.start]] @ has_arrived
        assert (times <= time).mean() == pytest.approx(arrived, abs=2 / np.sqrt(AGENTS))
