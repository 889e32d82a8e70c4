"""Rest points of roles, of the rules of change and of the mutator."""

import itertools

import nashpy
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve
from scipy.special import expit, softmax
from support import game_of, roles_of

import metapop
from metapop.analysis.equilibria.games import Games
from metapop.analysis.equilibria.orbits import orbits, velocities

PENNIES = [[1, -1], [-1, 1]], [[-1, 1], [1, -1]]
COORDINATION = [[1, 0], [0, 1]]
REPEATED_DILEMMA = np.array([[3, 0, 3], [5, 1, 1.4], [3, 0.9, 3]])
WITH_KINKS = ["best-response", "smith", "bnn"]


def points(spec):
    return metapop.equilibria(spec).points


def cyclic(loss, **changes):
    return game_of([[0, -loss, 1], [1, 0, -loss], [-loss, 1, 0]], **changes)


def nash_of(rows, columns):
    found = points(roles_of(rows.tolist(), columns.T.tolist()))
    return found[found["nash"]].iloc[:, 1 : 1 + sum(rows.shape)].to_numpy()


def are_among(wanted, found):
    return np.abs(np.array(wanted)[:, None] - found).max(axis=2).min(axis=1).max() < 1e-6


@pytest.mark.parametrize("shape", [(2, 2), (2, 4), (3, 3), (3, 4)])
def test_nash_equilibria_are_those_of_nashpy(shape):
    for rows, columns in np.random.default_rng(shape).normal(size=(2, 2, *shape)).round(4):
        expected = [np.concatenate(pair) for pair in nashpy.Game(rows, columns).vertex_enumeration()]
        assert len(found := nash_of(rows, columns)) == len(expected) and are_among(expected, found)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:nashpy")
@pytest.mark.parametrize("seed", range(4))
def test_degenerate_games_have_all_of_nashpys_and_only_equilibria(seed):
    rows, columns = np.random.default_rng(seed).integers(0, 3, (2, 3, 3))
    expected = [np.concatenate(pair) for pair in nashpy.Game(rows, columns).support_enumeration()]
    found = nash_of(rows, columns)
    assert are_among(expected, found)
    for x, y in zip(found[:, :3], found[:, 3:], strict=True):
        assert (x @ rows @ y, x @ columns @ y) == pytest.approx(((rows @ y).max(), (x @ columns).max()))


@pytest.mark.parametrize("unit", [1, 1e10])
def test_matching_pennies_has_a_centre_in_any_units(unit):
    found = points(roles_of((unit * np.array(PENNIES[0])).tolist(), PENNIES[1]))
    assert list(found["stability"]) == ["saddle"] * 4 + ["neutral"]
    assert list(found["nash"]) == [False] * 4 + [True] and not found["ess"].any()


def test_only_a_part_of_an_edge_is_nash():
    """An entrant stays out while the incumbent would fight at least half of the time."""
    found = points(roles_of([[1, 1], [2, 0]], [[2, 1], [2, 0]]))
    edge = found[found["present"] == "a + c + d"]
    assert list(edge["nash"]) == list(edge["d"] > 0.5 - 1e-9) and edge["nash"].nunique() == 2
    assert list(found.loc[found["ess"], "present"]) == ["b + c"]


@pytest.mark.parametrize(("rule", "dimension"), [("replicator", 1), ("smith", 0)])
def test_a_line_may_hold_a_single_equilibrium(rule, dimension):
    """Against a, all of the second role is at rest. But b invades above d = 3/7, and c below."""
    found = points(roles_of([[0, 0], [4, -3], [-4, 3]], [[0, 0, 1], [0, 1, 0]], game__dynamics=rule))
    (row,) = found[found["nash"] & (found["present"] == "a + d + e")].itertuples()
    assert (row.d, row.dimension) == (pytest.approx(3 / 7), dimension)


def test_a_small_triangle_of_equilibria_within_a_face():
    found = points(roles_of([0, "e - 0.21", "f - 0.53", "g - 0.31"], ["b", "c", "d"]))
    inner = found[found["nash"] & (found["present"] == "a + e + f + g")][["e", "f", "g"]].to_numpy()
    assert are_among([[0.21, 0.53, 0.26], [0.21, 0.48, 0.31], [0.16, 0.53, 0.31]], inner)


def test_three_parties():
    found = points(roles_of(["c*e", 0.25], ["a*e", 0.25], ["a*c", 0.25])).query("nash")
    np.testing.assert_allclose(found[["a", "c", "e"]], [[1] * 3, [0] * 3, [0.5] * 3], atol=1e-9)
    assert list(found["stability"]) == ["stable", "stable", "saddle"]
    assert list(found["ess"]) == [True, True, False]
    assert found["growth_rate"].iloc[2] == pytest.approx(0.25 * 0.5 * 2)


@pytest.mark.long
def test_three_parties_with_an_edge_of_equilibria():
    found = points(roles_of(["c*e", 0], ["a*e", 0.1], ["a - 0.3", 0]))
    edge = found[found["nash"] & (found["present"] == "a + b + d + f")]
    assert (edge["a"].min(), edge["a"].max()) == pytest.approx((0, 0.3), abs=1e-6)


def test_roles_that_play_themselves_may_have_a_mixed_ess():
    (inner,) = points(roles_of(["0.5 - a + 0.1*c", 0], ["0.3 - c", 0])).query("ess").itertuples()
    assert (inner.a, inner.c, inner.stability) == (pytest.approx(0.53), pytest.approx(0.3), "stable")


@pytest.mark.parametrize(
    ("rule", "kind", "at_a_corner", "at_the_centre"),
    [("adjusted", "neutral", 1, 0), ("discrete", "unstable", np.log(2), np.log(abs(1 + 1j / 3)))],
)
def test_dividing_by_the_mean_fitness(rule, kind, at_a_corner, at_the_centre):
    found = points(roles_of(*PENNIES, game__dynamics=rule, game__baseline=3))
    assert list(found["growth_rate"]) == pytest.approx([at_a_corner] * 4 + [at_the_centre])
    assert found["stability"].iloc[4] == kind


def test_generations_overshoot_an_ess():
    """The multiplier at a = 1/2 is 1 - s/4."""
    spec = game_of(["exp(s*(0.5 - a))", 1], game__dynamics="discrete", parameters={"s": 1})
    found = metapop.equilibria(spec, "s", range=(1, 12))
    assert found.changes.to_numpy().tolist() == [[pytest.approx(8), "a + b stable", "a + b unstable"]]
    assert found.points.query("present == 'a + b'")["ess"].all()


def test_a_flow_beside_generations():
    """The second role flows for a unit of time, and then the first has its young."""
    changes = {"game[one].dynamics": "discrete", "game[one].baseline": 3}
    found = points(roles_of(PENNIES[0], ["2 - 4*a + 0.5 - c", 0], **changes))
    kept = np.exp(-0.25)
    period = np.array([[1, 1 / 3], [0, 1]]) @ [[1, 0], [-4 * (1 - kept), kept]]
    assert found["growth_rate"].iloc[-1] == pytest.approx(np.log(np.abs(np.linalg.eigvals(period)).max()))


def test_a_fitness_that_the_rule_cannot_take():
    with pytest.raises(metapop.ScenarioError, match=r'game\[one\].baseline: .* too low for "discrete"; set'):
        points(roles_of(*PENNIES, game__dynamics="discrete"))
    with pytest.warns(metapop.MetapopWarning, match="no rest point is listed there"):
        assert list(points(game_of([[3, 0], [5, 0]], game__dynamics="adjusted"))["present"]) == ["a"]


def test_the_logit_equilibrium_of_ochs_game():
    """As Gambit gives it."""
    payoffs = [[1.1141, 0], [0, 0.2785]], [[0, 1.1141], [1.1141, 0]]
    (row,) = points(roles_of(*payoffs, game__dynamics="logit", game__precision=1.8456098)).itertuples()
    assert (row.a, row.c) == pytest.approx((0.615651, 0.383291), abs=1e-6)
    assert (row.stability, row.nash, row.ess) == ("stable", False, False)


@pytest.mark.parametrize("precision", [40, 600, 1e6])
def test_logit_equilibria_beside_the_corners(precision):
    found = points(game_of([[2, 0], [0, 1]], game__dynamics="logit", game__precision=precision))
    middle = brentq(lambda a: expit(precision * (3 * a - 1)) - a, 0.1, 0.9, xtol=1e-15)
    np.testing.assert_allclose(found["a"], [np.exp(-precision), middle, 1], rtol=1e-9)
    assert list(found["stability"]) == ["stable", "unstable", "stable"]
    assert set(found["present"]) == {"a + b"} and not found["nash"].any()


def test_logit_with_a_mutator_beside_a_replicator():
    mutator = np.array([[0.9, 0.1], [0.3, 0.7]])
    changes = {"game[one].dynamics": "logit", "game[one].mutator": mutator.tolist()}
    inner = points(roles_of(*PENNIES, **changes)).iloc[-1]
    c = brentq(lambda c: (softmax([2 * c - 1, 1 - 2 * c]) @ mutator)[0] - 0.5, 0, 1)
    assert (inner["a"], inner["c"], inner["stability"]) == (pytest.approx(0.5), pytest.approx(c), "stable")


@pytest.mark.long
def test_the_logit_pitchfork():
    found = metapop.equilibria(game_of(COORDINATION, game__dynamics="logit"), "precision", range=(0, 6))
    assert found.changes.to_numpy().tolist() == [[pytest.approx(2), "none", "a + b stable; a + b unstable"]]
    a, precision = found.points["a"], found.points["precision"]
    np.testing.assert_allclose(a, expit(precision * (2 * a - 1)), atol=1e-12)
    assert found.points["branch"].nunique() == 4


@pytest.mark.parametrize("chance", [1e-3, 1e-12])
def test_mutation_picks_one_point_of_a_neutral_edge(chance):
    def per_head(logs):
        x = np.append(np.exp(logs), 1 - np.exp(logs).sum())
        young = x * (REPEATED_DILEMMA @ x)
        return (young / x - young.sum() + chance * (young.sum() - 3 * young) / (2 * x))[:2]

    found = points(game_of(REPEATED_DILEMMA.tolist(), game__mutator=chance))
    assert list(found["stability"]) == ["saddle", "stable", "stable"] and not found["nash"].any()
    # Beside the defectors, inflow chance/2 makes up for a loss of 1.
    assert found["a"].iloc[1] == pytest.approx(chance / 2, rel=30 * chance + 1e-9, abs=0)
    if chance > 1e-6:
        expected = np.exp(fsolve(per_head, np.log([0.3, 3 * chance]), xtol=1e-12))
        np.testing.assert_allclose(found[["a", "b"]].iloc[2], expected, rtol=1e-6)


@pytest.mark.long
def test_the_error_threshold():
    spec = game_of([2, 1], game__mutator=[["1 - m", "m"], [0, 1]], parameters={"m": 0.1})
    found = metapop.equilibria(spec, "m", range=(0, 1))
    assert found.changes.to_numpy().tolist() == [[pytest.approx(0.5), "b unstable; a + b stable", "b stable"]]
    master = found.points.query("present == 'a + b'")
    np.testing.assert_allclose(master["a"], 1 - 2 * master["m"], atol=1e-7)
    with pytest.raises(metapop.ScenarioError, match=r"range: game\.mutator does not hold chances"):
        metapop.equilibria(spec, "m", range=(0, 2))


def test_a_mutator_leaves_a_line_on_a_face_that_it_keeps():
    found = points(game_of([2, 2, 1], game__mutator=[[1, 0, 0], [0, 1, 0], [0.1, 0, 0.9]]))
    assert set(found["present"]) == {"a", "b", "a + b"} and set(found["stability"]) == {"neutral"}
    line = found[~found["isolated"]]
    assert (line["a"].min(), line["a"].max()) == pytest.approx((0, 1), abs=1e-6)


@pytest.mark.parametrize("rule", WITH_KINKS)
def test_only_nash_equilibria_rest_under_rules_with_kinks(rule):
    (centre,) = points(roles_of(*PENNIES, game__dynamics=rule)).itertuples()
    assert (centre.a, centre.stability) == (pytest.approx(0.5), "stable") and np.isnan(centre.growth_rate)
    found = points(roles_of(COORDINATION, COORDINATION, game__dynamics=rule))
    assert dict(zip(found["present"], found["stability"], strict=True)) == {
        "a + c": "stable",
        "b + d": "stable",
        "a + b + c + d": "saddle",
    }


@pytest.mark.parametrize(
    ("rule", "loss", "kind"),
    [
        ("best-response", 1.01, "unstable"),
        ("smith", 1, "stable"),
        ("smith", 3, "unstable"),
        ("bnn", 3, "unstable"),
        # By SciPy's integrator, a turn widens an orbit by 19%, 22% and 0.02%.
        ("smith", 1.1, "unstable"),
        ("bnn", 1.1, "unstable"),
        pytest.param("smith", 1.0001, "undetermined", marks=pytest.mark.long),
    ],
)
def test_rock_paper_scissors_under_rules_with_kinks(rule, loss, kind):
    assert list(points(cyclic(loss, game__dynamics=rule))["stability"]) == [kind]


def test_orbits_show_an_attractor_that_theory_does_not():
    changes = {"game[one].dynamics": "smith", "game[two].dynamics": "logit"}
    assert list(points(roles_of(*PENNIES, **changes))["stability"]) == ["stable"]


def test_a_mutator_moves_best_responses():
    found = points(game_of([[2, 0], [0, 1]], game__dynamics="best-response", game__mutator=0.1))
    assert list(found["a"]) == pytest.approx([0.9, 0.1, 1 / 3])
    assert list(found["nash"]) == [False, False, True]


def test_a_mutator_gives_bnn_rest_points_that_are_not_nash():
    """With a = b above the mean, c loses 2 (1 - μ/2) a head for each μ/2 that it gains from the rest."""
    found = points(game_of(np.eye(3).tolist(), game__dynamics="bnn", game__mutator=0.1))
    others = found.loc[~found["nash"], ["a", "b", "c"]].to_numpy()
    assert found["nash"].sum() == 7 and len(others) == 3
    assert are_among(list(itertools.permutations([1 / 39, 19 / 39, 19 / 39])), others)


def test_a_large_game_is_refused():
    with pytest.raises(
        metapop.ScenarioError, match=r"game: has too many strategies .* 12 in all; leave some out"
    ):
        points(roles_of(np.eye(7).tolist(), np.eye(7).tolist()))


def test_a_finite_size_says_that_it_plays_no_part():
    text = str(metapop.equilibria(roles_of(*PENNIES, game__dynamics="logit", population__size=20)))
    assert "This is the infinite game, not the flow of subpopulations with N = 20." in text


def logit_pennies(time, x):
    return np.concatenate([softmax(3 * (PENNIES[0] @ x[2:])), softmax(3 * (PENNIES[1] @ x[:2]))]) - x


@pytest.mark.long
def test_orbits_of_logit_run_back_to_the_rim():
    games = Games(roles_of(*PENNIES, game__dynamics="logit", game__precision=3), np.zeros((1, 1)), 0)
    starts = np.tile([0.7, 0.3, 0.6, 0.4], (3, 1))
    np.testing.assert_allclose(velocities(games, starts)[0], logit_pennies(0, starts[0]))
    *timed, whole = orbits(games, starts, np.array([3, -0.2, -np.inf]))
    for time, orbit in zip((3, -0.2), timed, strict=True):
        exact = solve_ivp(logit_pennies, (0, time), starts[0], rtol=1e-9).y[:, -1]
        np.testing.assert_allclose(orbit[-1], exact, atol=1e-3)
    assert whole[-1].min() < 1e-3 < whole[:-3].min()


def test_orbits_of_generations_are_iterates():
    games = Games(game_of([2, 1], game__dynamics="discrete"), np.zeros((1, 1)), 0)
    ahead, behind = orbits(games, np.full((2, 2), 0.5), np.array([3, -3]))
    assert list(ahead[:, 0]) == pytest.approx([1 / 2, 2 / 3, 4 / 5, 8 / 9]) and len(behind) == 1
