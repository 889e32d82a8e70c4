"""The nonlinear equations of mixing and turnover, against closed forms, plain ODEs and simulations."""

import itertools
import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.stats import binom
from support import assert_covers, scenario

import metapop

UNIFORM = {"distribution": "dirichlet", "alpha": [1, 1]}
EVEN = {"distribution": "uniform", "low": -1, "high": 1}
MIXING = {"rate": 0.7, "cell": 10}
WALLS = {"range": [-1, 1], "boundary": "reflect"}
NEUTRAL = {"strategies": ["a", "b"], "fitness": [1, 1]}
COSTLY = {"strategies": ["a", "b"], "fitness": [0, 1]}
CYCLE = {"strategies": ["a", "b", "c"], "payoff": [[1, 0, 2.5], [2, 1, 0], [0, 2, 1]]}
JUMPS = {"rate": 0.3, "fraction": 0.4}
# None leaves the choice to the solver, which follows paths where it can.
BOTH_WAYS = pytest.mark.parametrize("resolution", [None, 64])


def model(game, duration=2, frames=4, **sections):
    return {"game": game, "run": {"duration": duration}, "record": {"frames": frames}, **sections}


def points(*weighted):
    return [{"weight": weight, "x": x} for weight, x in weighted]


def luo(t, benefit):
    """The mean of a. A start u has the weight (1 - u + u exp(-t))^-benefit, and z is -log(1 - u)."""

    def moment(power):
        def integrand(z):
            odds = -math.expm1(-z) * math.exp(z - t)
            return math.exp((benefit - 1) * (z - t)) * (1 + odds) ** -benefit * (odds / (1 + odds)) ** power

        return quad(integrand, 0, t + 40, points=[t], epsabs=0, epsrel=1e-11, limit=200)[0]

    return moment(1) / moment(0)


def two_levels(benefit, duration, **sections):
    sections = {"initial": {"x": UNIFORM}, "turnover": {"colonisation": f"{benefit}*a"}} | sections
    return model(COSTLY, duration, **sections)


@BOTH_WAYS
def test_two_levels_give_luos_weights(resolution):
    result = metapop.solve(two_levels(3, 2), resolution=resolution)
    times = result.summary["time"]
    assert_covers(result, "a_mean", [luo(t, 3) for t in times], 1e-3)
    assert_covers(result, "replacements_mean", [3 * quad(luo, 0, t, (3,))[0] for t in times], 5e-3)
    assert ("mesh" in result.info) == bool(resolution) and not result.info["warnings"]


@pytest.mark.long
@pytest.mark.parametrize("benefit", [0.5, 3])
def test_a_tail_of_1e_minus_9_takes_over_only_above_the_threshold(benefit):
    result = metapop.solve(two_levels(benefit, 20))
    assert_covers(result, "a_mean", [luo(t, benefit) for t in result.summary["time"]], 3e-3)
    assert result.summary["a_mean"].iloc[-1] == pytest.approx(max(0, 1 - 1 / benefit), abs=2e-3)


@pytest.mark.long
@pytest.mark.may_warn("the mesh is too coarse", "not to be trusted")
def test_a_mesh_that_multiplies_its_own_blur_says_so():
    """All are alike, so turnover does nothing. By the end all meshes agree again, rightly or not."""
    settings = two_levels(10, 10, initial={"x": [0.5, 0.5]}, frames=1)
    assert_covers(metapop.solve(settings), "a_mean", [0.5, 1 / (1 + math.exp(10))], 1e-6)
    blurred = metapop.solve(settings, resolution=32)
    assert blurred.summary["a_error"].tolist()[-1] == 1 and len(blurred.summary) == 2
    assert any(w.startswith("turnover: ") and "not to be trusted" in w for w in blurred.info["warnings"])


@BOTH_WAYS
def test_pure_kinds_grow_logistically_at_the_difference_of_the_rates(resolution):
    turnover = {"colonisation": "1 + 2*a*t", "extinction": "a/2"}
    settings = model(NEUTRAL, initial=points((1, [1, 0]), (9, [0, 1])), turnover=turnover)
    result = metapop.solve(settings, resolution=resolution)
    t = result.summary["time"]
    assert_covers(result, "a_mean", 1 / (1 + 9 * np.exp(t / 2 - t**2)), 1e-3)


@pytest.mark.long
@BOTH_WAYS
def test_mixing_keeps_the_mean_and_shrinks_the_spread(resolution):
    game = {"strategies": ["a", "b", "c"], "fitness": [0, 0, 0]}
    initial = points((3, [1, 0, 0]), (1, [0, 1, 0]), (4, [0, 0, 1]))
    result = metapop.solve(model(game, 1, initial=initial, mixing=MIXING), resolution=resolution and 32)
    for name, share in zip("abc", (3 / 8, 1 / 8, 1 / 2), strict=True):
        assert_covers(result, f"{name}_mean", share, 3e-3)
        spread = math.sqrt(share * (1 - share)) * np.exp(-0.7 * result.summary["time"])
        assert_covers(result, f"{name}_sd", spread, 3e-3)


@BOTH_WAYS
def test_migration_balances_selection_between_two_habitats(resolution):
    """a (1 - a) = a - 1/2 in the better one."""
    game, initial = {"strategies": ["a", "b"], "fitness": ["y", 0]}, [{"y": -1}, {"y": 1}]
    initial = [place | {"weight": 1, "x": [0.5, 0.5]} for place in initial]
    settings = model(game, 30, 1, initial=initial, mixing={"rate": 1, "cell": 10})
    assert_covers(metapop.solve(settings, resolution=resolution), "a_sd", [0, 0.5**0.5 - 0.5], 2e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("alpha", "size", "resolution"), [([2, 1], None, 64), ([2, 1, 1], None, 32), ([2, 1, 1], 6, None)]
)
def test_founders_and_mixing_set_the_variance(alpha, size, resolution):
    """V' = r (D - V) - 2m V, where a founding leaves D of it: all of p (1 - p), less 1/k of what is not V."""
    game = {"strategies": list("abc")[: len(alpha)], "fitness": [1] * len(alpha)}
    sections = {"turnover": {"colonisation": 0.5, "extinction": 1, "founders": 3}, "mixing": MIXING}
    p = alpha[1] / sum(alpha)
    most, start = p * (1 - p), {"distribution": "dirichlet", "alpha": alpha}
    first, gain, loss = most / (sum(alpha) + 1), 1.5 / 3, 2 * 0.7
    if size:
        # The individuals are drawn too, migrants come one by one, and Moran's events are drift.
        sections |= {"population": {"size": size, "process": "moran"}}
        initial, first = points(*zip(alpha, np.eye(3).tolist(), strict=True)), most
        gain = 1.5 * (1 - (1 - 1 / 3) * (1 - 1 / size)) + 2 / size
    result = metapop.solve(
        model(game, 1, initial=initial if size else {"x": start}, **sections), resolution=resolution
    )
    level = most * (gain + (loss / size if size else 0)) / (gain + loss)
    t = result.summary["time"]
    assert_covers(result, "b_mean", p, 3e-3)
    assert_covers(result, "b_sd", np.sqrt(level + (first - level) * np.exp(-(gain + loss) * t)), 3e-3)
    assert_covers(result, "replacements_mean", 1.5 * t, 0.02)


def test_two_founders_from_a_point_leave_three_kinds():
    sections = {"turnover": {"extinction": 1, "founders": 2}, "observables": {"most": "a > 0.5"}}
    result = metapop.solve(model(NEUTRAL, initial={"x": [0.5, 0.5]}, **sections))
    assert_covers(result, "most_mean", (1 - np.exp(-result.summary["time"] / 2)) / 2, 1e-3)
    assert result.grids["density"].attrs["l1_error"].max() < 1e-3


@pytest.mark.may_warn("the mesh is too coarse", "holds mass of its own")
@pytest.mark.long
def test_founders_on_a_threshold_are_not_split_silently():
    """A mesh takes half of those at 1/2 to each side."""
    sections = {"initial": {"x": UNIFORM}, "observables": {"most": "a > 0.5"}}
    result = metapop.solve(
        model(NEUTRAL, turnover={"extinction": 1, "founders": 2}, **sections), resolution=64
    )
    t = result.summary["time"]
    at_a_half = 2 / 3 * (np.exp(-t / 2) - np.exp(-t))
    assert_covers(result, "most_mean", (1 - at_a_half) / 2, 0.5)
    assert "most" in result.info["warnings"][0]
    for threshold, is_doubted in ((0.5, True), (0.6, False)):
        turnover = {"colonisation": f"where(a > {threshold}, 2, 1)", "founders": 2}
        warnings = metapop.solve(model(NEUTRAL, turnover=turnover, initial={"x": UNIFORM})).info["warnings"]
        assert any(w.startswith("turnover.colonisation: ") for w in warnings) == is_doubted


def test_copies_take_frequencies_and_leave_positions():
    """Pure a is at y = 1, and pure b at y = -1. Each place is refilled from all at its own rate."""
    initial = [{"weight": 1, "x": [1, 0], "y": 1}, {"weight": 3, "x": [0, 1], "y": -1}]
    sections = {"turnover": {"colonisation": "1 + y", "extinction": "2 - y"}, "observables": {"ay": "a*y"}}
    result = metapop.solve(model(NEUTRAL, initial=initial, **sections))
    shares, c, e = np.array([0.25, 0.75]), np.array([2, 0]), np.array([1, 3])

    def rates(_, a):
        return (shares * c) @ a - shares @ c * a + e * (shares @ a - a)

    a = solve_ivp(rates, (0, 2), [1, 0], t_eval=result.summary["time"], rtol=1e-11, atol=1e-13).y
    assert_covers(result, "a_mean", shares @ a, 1e-3)
    assert_covers(result, "ay_mean", shares * [1, -1] @ a, 1e-3)
    assert_covers(result, "y_mean", -0.5, 1e-3)


@pytest.mark.long
@pytest.mark.parametrize("process", ["moran", pytest.param("wright-fisher", marks=pytest.mark.long)])
def test_finite_subpopulations_follow_the_equations_written_out(process):
    size, founders, n = 8, 3, np.arange(9)
    x, drawn = n / size, np.arange(founders + 1)
    founding = binom.pmf(n[:, None], size, drawn / founders) @ binom.pmf(drawn[:, None], founders, x)
    child = x * 0.5 / (x * 0.5 + 1 - x)

    def rates(t, p):
        births, mean, c, e = process == "moran", x @ p, 3 * x, (1 - x) * t
        up = p * (size - n) * (births * child + 0.7 * mean)
        down = p * n * (births * (1 - child) + 0.7 * (1 - mean))
        moves = np.roll(up, 1) + np.roll(down, -1) - up - down
        return moves + founding @ (c * p + e @ p * p) - (c @ p + e) * p

    p, expected = np.eye(9)[2], [0.25]
    for span in itertools.pairwise(range(4)):
        p = solve_ivp(rates, span, p, rtol=1e-12, atol=1e-14).y[:, -1]
        p = p if process == "moran" else binom.pmf(n[:, None], size, child) @ p
        expected.append(x @ p)
    settings = model(
        COSTLY,
        3,
        initial={"x": [0.25, 0.75]},
        population={"size": size, "process": process, "intensity": 0.5},
        turnover={"colonisation": "3*a", "extinction": "b*t", "founders": founders},
        mixing=MIXING,
    )
    assert_covers(metapop.solve(settings | {"record": {"every": 1}}), "a_mean", expected, 1e-3)


@pytest.mark.long
def test_the_master_equation_follows_a_tail_that_takes_over():
    """With exact copies it is linear but for its total. The pure state starts 60 deaths away."""
    size, n = 60, np.arange(61)
    x = n / size
    child = x * 0.5 / (x * 0.5 + 1 - x)
    up, down = (size - n) * child, n * (1 - child)
    matrix = np.diag(up[:-1], -1) + np.diag(down[1:], 1) + np.diag(20 * x - up - down)
    population = {"size": size, "process": "moran", "intensity": 0.5}
    result = metapop.solve(two_levels(20, 8, initial={"x": [0.05, 0.95]}, population=population, frames=8))
    times = result.summary["time"]
    p = solve_ivp(lambda _, p: matrix @ p, (0, 8), np.eye(61)[3], t_eval=times, rtol=1e-11, atol=1e-40).y
    assert_covers(result, "a_mean", x @ p / p.sum(axis=0), 2e-3)
    assert result.summary["a_mean"].iloc[-1] > 0.9


def test_replicator_mutator_takes_mixing_and_exact_copies():
    fitness, starts = np.array([1, 2, 1.5, 1.2, 0.5]), np.eye(5)[:3]
    game = {"strategies": list("abcde"), "fitness": fitness}
    sections = {"mixing": MIXING, "mutation": JUMPS, "turnover": {"colonisation": "3*a", "extinction": "b"}}
    settings = model(game, initial=points(*zip((1, 2, 5), starts.tolist(), strict=True)), **sections)
    result = metapop.solve(settings, "replicator-mutator")

    def rates(_, values):
        x, shares = values[:15].reshape(3, 5), values[15:]
        flux, growth = 0.12 * fitness * x, 3 * x[:, 0] - x[:, 1]
        own = x * (fitness - (x @ fitness)[:, None]) + flux.sum(axis=1, keepdims=True) - 5 * flux
        return np.append(own + 0.7 * (shares @ x - x), shares * (growth - shares @ growth))

    start = np.append(starts, np.array([1, 2, 5]) / 8)
    values = solve_ivp(rates, (0, 2), start, t_eval=result.summary["time"], rtol=1e-12, atol=1e-14).y
    assert_covers(result, "a_mean", (values[:15:5] * values[15:]).sum(axis=0), 1e-6)


SIMULATED = {
    "mutation": model(
        CYCLE,
        initial={"x": [0.5, 0.3, 0.2]},
        mixing=MIXING,
        mutation=JUMPS,
        turnover={"colonisation": "2*a", "extinction": "b", "founders": 5},
    ),
    "motion": model(
        {"strategies": ["a", "b"], "fitness": ["1 + y", 1]},
        initial={"x": [0.4, 0.6]},
        space=WALLS,
        motion={"diffusion": 0.5, "drift": "a - 0.5"},
        mixing=MIXING,
        turnover={"colonisation": "2*a*(1 + y)", "extinction": "where(y > 0.3, 2, 0.2) * t", "founders": 4},
    ),
    "finite": model(
        {"strategies": ["a", "b"], "fitness": ["2 + y", 2]},
        initial=[{"weight": 1, "x": [0.3, 0.7], "y": 1}, {"weight": 2, "x": [0.6, 0.4], "y": -1}],
        population={"size": 10, "process": "moran"},
        mutation=JUMPS,
        mixing=MIXING,
        turnover={"colonisation": "2*a", "extinction": "1 + y*b", "founders": 2},
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("case", SIMULATED)
def test_simulations_agree(case):
    settings = SIMULATED[case]
    solved = metapop.solve(settings, resolution=None if case == "finite" else 32)
    assert not any("trusted" in w or "negative" in w for w in solved.info["warnings"])
    simulated = metapop.simulate(settings, agents=10_000, replicates=16, steps=128, seed=1).summary
    for name in (name for name in ("a", "y", "replacements") if f"{name}_mean" in simulated):
        allowed = 5 * simulated[f"{name}_se"] + solved.summary[f"{name}_error"] + 1e-12
        assert (abs(simulated[f"{name}_mean"] - solved.summary[f"{name}_mean"]) <= allowed).all()


@pytest.mark.long
@pytest.mark.may_warn("the mesh is too coarse")
@pytest.mark.parametrize(
    "changes",
    [
        {"space": WALLS, "motion__diffusion": 1, "mixing__cell": 2},
        {"space": WALLS | {"boundary": "periodic"}, "motion__drift": "a", "mixing__cell": 2},
        {"space__range": [-1, 1], "initial__y": EVEN, "mixing__cell": 2},
        {"initial__y": {"distribution": "normal", "mean": 0, "sd": 0.1}, "mixing__cell": 10},
        {"motion__diffusion": 1},
        # All drift as one.
        {"motion__drift": 3, "mixing__cell": 0.1},
    ],
)
def test_cells_that_hold_everybody(changes):
    initial = {"initial__x": UNIFORM, "game": NEUTRAL, "run__duration": 0.2, "record__frames": 1}
    result = metapop.solve(scenario(mixing__rate=1, **initial, **changes), resolution=16)
    assert_covers(result, "a_sd", 12**-0.5 * np.exp([0, -0.2]), 0.02)


@pytest.mark.parametrize(
    ("changes", "equation", "words"),
    [
        (
            {"mixing": MIXING, "motion__diffusion": 1},
            "fokker-planck",
            "mixing.cell: .*can move.*leave mixing.cell out",
        ),
        (
            {"mixing": {"rate": 1, "cell": 1.9}, "space": WALLS, "motion__diffusion": 1},
            "fokker-planck",
            "mixing.cell: .*can move.*width 1.9",
        ),
        (
            {"turnover": {"extinction": 1, "cell": 5}, "initial__y": EVEN, "population__size": 5},
            "master",
            "turnover.cell: .*start in several cells.*leave turnover.cell out",
        ),
        ({"mixing": MIXING}, "feynman-kac", "mixing: .*no term.*never meet; solve fokker-planck"),
        ({"turnover__extinction": 1}, "feynman-kac", "turnover: .*no term.*never meet; solve fokker-planck"),
        ({"turnover": {"extinction": 1, "founders": 2}}, "replicator-mutator", "turnover.founders: .*random"),
        ({"turnover__extinction": 1, "initial__y": EVEN}, "replicator-mutator", "turnover: .*position"),
        (
            {"turnover": {"extinction": 1, "founders": 10**6}},
            "fokker-planck",
            "turnover.founders: .*exact copy",
        ),
    ],
)
def test_what_is_refused(changes, equation, words):
    with pytest.raises(metapop.ScenarioError, match=words):
        metapop.solve(scenario(**changes), equation)


@pytest.mark.long
@pytest.mark.parametrize(("rate", "fault"), [("1 - t", "negative"), ("sqrt(1 - t)", "not finite")])
@pytest.mark.parametrize("changes", [{}, {"turnover__founders": 2}, {"population__size": 5}])
def test_a_rate_that_fails_ends_the_solve_with_its_key_and_the_time(rate, fault, changes):
    settings = scenario(turnover__extinction=rate, run__duration=2, **changes)
    with pytest.raises(metapop.RunError, match=rf"turnover.extinction: .* is {fault} .*t = 1(\.0\d*)?;"):
        metapop.solve(settings)


def test_a_rate_need_not_hold_where_nobody_is():
    settings = model(NEUTRAL, initial={"x": [0.5, 0.5], "y": EVEN}, turnover={"extinction": "1 + y"})
    result = metapop.solve(settings)
    assert_covers(result, "replacements_mean", result.summary["time"], 2e-3)
    assert not result.info["warnings"]


def test_turnover_without_rates_counts_no_replacements():
    assert not metapop.solve(scenario(turnover__extinction=0)).summary["replacements_mean"].any()
