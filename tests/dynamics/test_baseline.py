"""game.baseline, and the one that a warning of negative fitness names."""

import json
import math
import re
import tomllib
import warnings

import pandas as pd
import pytest
from support import assert_mean, everywhere, final, roles_of, scenario, simulate

import metapop
from metapop.dynamics.negative_fitness import KEY, remedy_of_refusal, remedy_of_sign
from metapop.scenario.describe import describe

# Only b is there, and it stays so. It earns 0 and the baseline.
DEFECTORS = {
    "game__payoff": [[2, -1], [3, 0]],
    "mutation": {"rate": [[0, 0], [1, 0]], "fraction": 0},
    "initial__x": [0, 1],
    "run__duration": 3,
    "run__agents": 20_000,
}
MUTATING = {"mutation": {"rate": 1, "fraction": 0.1}}
EQUATIONS = ["fokker-planck", "feynman-kac", "replicator-mutator"]


@pytest.mark.long
@pytest.mark.parametrize("clock", ["single", "pairwise"])
@pytest.mark.parametrize(
    ("changes", "jumps"),
    [
        ({"game__baseline": 2}, 6),
        ({"game__fitness": [0, -1], "parameters": {"baseline": 2}, "game__baseline": "baseline + t*b"}, 7.5),
        # A payoff of 0 is the greatest in its row.
        ({"game__payoff": [[2, -1], [-1, 0]], "game__baseline": 2}, 6),
        # No bound holds for the whole run. The mean of y² is t.
        ({"game__baseline": "y^2", "motion__diffusion": 1}, 4.5),
    ],
)
def test_jumps_come_at_the_rate_of_fitness_and_baseline(clock, changes, jumps):
    result = simulate(**DEFECTORS | changes, mutation__clock=clock)
    assert_mean(result.summary.iloc[-1], "mutations", jumps)
    assert not result.warnings


@pytest.mark.long
def test_a_pulse_in_the_baseline_is_not_stepped_over():
    pulse = "2e4 * exp(-((t - 1.003) / 1e-4)^2)"
    assert_mean(
        final(**DEFECTORS | {"run__agents": 4000}, game__baseline=pulse), "mutations", 2 * math.pi**0.5
    )


@pytest.mark.long
def test_the_baseline_counts_on_a_slide_along_a_switch():
    sliding = {
        "motion__drift": "where(y > 0, -1, 1)",
        "game__baseline": "where(y > 0, 3, 1)",
        "run__agents": 2000,
    }
    assert_mean(final(**DEFECTORS | sliding), "mutations", 6, bias=0.02)


def test_selection_does_not_see_it():
    game = {"game__payoff": [[-1, "2 + y"], [0, 1]], "motion__diffusion": 1, "run__agents": 500}
    plain, raised = simulate(**game), simulate(**game, game__baseline="1e6 * (1 + (y > a))")
    pd.testing.assert_frame_equal(plain.summary, raised.summary, check_exact=True)
    assert plain.info["steps"] == raised.info["steps"]
    points = [metapop.equilibria(result.scenario).points for result in (plain, raised)]
    pd.testing.assert_frame_equal(*points, check_exact=True)
    assert "baseline, added to each: 1e6 * (1 + (y > a))" in describe(raised.scenario)["Game"]


@pytest.mark.parametrize("equation", EQUATIONS)
def test_the_solvers_take_it(equation):
    # a loses a tenth at the rate 2, so its mean falls at the rate 0.2.
    one_way = {"rate": [[0, 1], [0, 0]], "fraction": 0.1}
    result = metapop.solve(
        scenario(game__payoff=everywhere(-1), game__baseline=3, mutation=one_way), equation
    )
    assert result.summary["a_mean"].iloc[-1] == pytest.approx(0.5 * math.exp(-0.2), abs=1e-4)
    assert not result.warnings


@pytest.mark.parametrize(
    ("changes", "remedy"),
    [
        ({"game__payoff": [[2, -1], [3, 0]]}, "= 1 to"),
        ({"game__payoff": [[2, -3], [3, -1]], "game__baseline": 1}, "= 3 to"),
        ({"game__payoff": [[2, -9], [3, -1]], "mutation__rate": [[0, 0], [1, 0]]}, "= 1 to"),
        ({"game__payoff": everywhere("-1/3")}, "= 0.334 to"),
        ({"game__payoff": everywhere("atan(y)")}, "= 1.58 to"),
        ({"game__payoff": everywhere("1 - t"), "run__duration": 3}, "= 2 to"),
        ({"game__payoff": [["-b", 0], [0, 0]]}, "= 0.251 to"),
        ({"game__fitness": ["a*a - a", 0]}, "= 0.251 to"),
        ({"game__payoff": everywhere(-2), "game__baseline": "t > 0.5"}, '= "(t > 0.5) + 2" to'),
        ({"game__fitness": ["y", 0], "space__boundary": "reflect"}, "= 5 to"),
        (
            {"game__fitness": ["y", 0]},
            "= 5, which is enough within space.range; beyond, fitness may be unbounded",
        ),
        ({"game__fitness": ["y", 0], "game__baseline": 6}, "no game.baseline is sure to do"),
        ({"game__fitness": ["log(a)", 0]}, "no game.baseline is sure to do"),
    ],
)
def test_the_least_baseline_that_would_do_is_named(changes, remedy):
    assert remedy in remedy_of_refusal(scenario(**MUTATING | changes))


def test_each_role_that_needs_a_baseline_is_named():
    # On one simplex a*e would be at most a quarter.
    spec = roles_of([[1, -2], [0, 1]], [1, "e"], ["-3*a*e", 0], mutation={"rate": 1, "fraction": 0.1})
    assert re.findall(r"game\[(\w+)\].baseline = (\S+)", remedy_of_refusal(spec)) == [
        ("one", "2"),
        ("three", "3"),
    ]
    remedies = [remedy_of_sign(spec, role) for role in spec.game.roles[:2]]
    assert remedies == [
        f"set game[{key} to keep it above 0" for key in ("one].baseline = 2.2", "two].baseline = 1")
    ]


@pytest.mark.long
@pytest.mark.may_warn("the mesh is too coarse", "fitness was negative")
@pytest.mark.parametrize("equation", [None, *EQUATIONS])
def test_the_named_baseline_ends_the_warning_and_the_error(equation):
    def run(**changes):
        game = {"game__payoff": [[-1000, -1000], [-1000, -999]], "initial__x": [0.3, 0.7], "run__agents": 200}
        spec = scenario(**game, **MUTATING, **changes)
        return metapop.solve(spec, equation, resolution=32) if equation else metapop.simulate(spec)

    warning = run(game__baseline=5, mutation__negative_fitness="clip").warnings[0]
    assert re.match("mutation.negative_fitness: fitness was negative (in|for) 100% of", warning)
    setting = re.search(r"game\.baseline = \S+", warning).group()
    for choice in (None, "error"):
        with pytest.raises(metapop.RunError, match=setting):
            run(mutation__negative_fitness=choice)
    mended = run(
        game__baseline=tomllib.loads(setting)["game"]["baseline"], mutation__negative_fitness="error"
    )
    assert "negative" not in "".join(mended.warnings + mended.remarks)


@pytest.mark.may_warn("fitness was negative")
def test_paths_give_the_share_of_the_time_whatever_is_recorded():
    spec = scenario(game__payoff=everywhere("1 - t"), **MUTATING, run__duration=3, record__frames=1)
    assert (
        "for 66.7% of the mass"
        in metapop.solve(spec, "replicator-mutator", overrides={KEY: "clip"}).warnings[0]
    )


@pytest.mark.long
@pytest.mark.parametrize("equation", [None, "fokker-planck", "replicator-mutator"])
def test_a_share_too_small_to_matter_is_only_in_the_report(equation, tmp_path):
    rare = [{"x": [0.5, 0.5], "y": 1, "weight": 0.9997}, {"x": [0.5, 0.5], "y": -1, "weight": 0.0003}]
    spec = scenario(game__payoff=everywhere("y"), initial=rare, **MUTATING, run__agents=30_000)
    with warnings.catch_warnings(action="error", category=metapop.MetapopWarning):
        result = metapop.solve(spec, equation) if equation else metapop.simulate(spec)
    result.save(tmp_path, figures=False)
    assert "fitness was negative" in json.loads((tmp_path / "run.json").read_text())["remarks"][0]
    assert "fitness was negative" in (tmp_path / "report.html").read_text()
    assert metapop.load_result(tmp_path).remarks == result.remarks


@pytest.mark.may_warn("fitness was negative")
def test_a_small_share_of_many_jumps_matters():
    rare = [{"x": [0.5, 0.5], "y": 50, "weight": 0.9997}, {"x": [0.5, 0.5], "y": -1, "weight": 0.0003}]
    spec = scenario(game__payoff=everywhere("y"), initial=rare, **MUTATING)
    assert "0.03% of the mass" in metapop.solve(spec, "replicator-mutator").warnings[0]


@pytest.mark.long
def test_a_sweep_keeps_its_remarks_in_its_folder(tmp_path):
    table = metapop.sweep(
        "drift_mutation",
        {"game.baseline": [0, 1]},
        overrides={"run.agents": 20_000},
        out=tmp_path,
        figures=False,
    )
    assert not table["warnings"].any()
    assert table["mutations_mean"][1] > table["mutations_mean"][0]
    assert json.loads((tmp_path / "run.json").read_text())["remarks"][0].startswith("in 1 of 2 runs")


@pytest.mark.may_warn("fitness was negative")
@pytest.mark.long
def test_the_share_of_negative_fitness_counts_steps_and_not_their_parts():
    (warning,) = simulate(
        game__fitness=["where(y < 1, -1, 1)", 0],
        space={"range": [0, 10], "boundary": "periodic"},
        initial__y={"distribution": "uniform", "low": 0, "high": 10},
        motion__drift=10,
        mutation={"rate": 0.5, "fraction": 0.2, "negative_fitness": "clip"},
        run__agents=1000,
    ).warnings
    assert " in 10% of " in warning
