"""Rest points of frequencies and variables together, against closed forms and a plain root finder."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.linalg import expm
from scipy.optimize import brentq, fsolve

import metapop
from metapop.plots.base.figure_layout import rendered

UNIT, POSITIVE = [0, 1], [0, "inf"]


def model(fitness, parameters=None, game=None, **variables):
    """Each variable is its change, its start and perhaps its range; or else its keys."""
    keys = {
        name: own if isinstance(own, dict) else dict(zip(("change", "start", "range"), own, strict=False))
        for name, own in variables.items()
    }
    return {
        "parameters": parameters or {},
        "game": {"strategies": list("abc")[: len(fitness)], "fitness": fitness, **(game or {})},
        "variables": keys,
        "initial": {"x": [1 / len(fitness)] * len(fitness)},
        "run": {"duration": 10},
    }


def eigenvalues(point):
    return point.filter(like="real_").to_numpy(float) + 1j * point.filter(like="imag_").to_numpy(float)


def only(points, query):
    rows = points.query(query)
    assert len(rows) == 1, points
    return rows.iloc[0]


def changes_of(found):
    return list(zip(found.changes["bifurcation"], found.changes[found.axis], strict=True))


WEITZ = model(["10*(1 + a)*(1 - 2*n)", 0], n=("n*(1 - n)*(3*a - 1)", 0.5, UNIT))


def test_weitz_has_a_centre_and_four_saddles():
    found = metapop.equilibria(WEITZ)
    centre = only(found.points, "present == 'a + b'")
    assert (centre.a, centre.n, centre.stability) == (approx(1 / 3), approx(0.5), "neutral")
    assert eigenvalues(centre) == approx(np.array([1j, -1j]) * np.sqrt(2 / 9 * 20 * 4 / 3 * 3 / 4))
    corners = found.points.query("stability == 'saddle'").sort_values(["a", "n"])
    expected = [[0, 0, 10, -1], [0, 1, 1, -10], [1, 0, 2, -20], [1, 1, 20, -2]]
    assert corners[["a", "n", "real_1", "real_2"]].to_numpy() == approx(np.array(expected))
    assert len(found.points) == 5
    assert corners.nash.tolist() == [False, True, True, False]
    assert "may still creep" in repr(found)


def test_a_held_variable_is_a_parameter():
    found = metapop.equilibria(WEITZ, at={"n": 0.7})
    assert found.points[["a", "n", "stability"]].to_numpy().tolist() == [
        [1, 0.7, "unstable"],
        [0, 0.7, "stable"],
    ]
    assert "In a run n changes. Here it is held at 0.7." in repr(found)
    assert metapop.equilibria(WEITZ, "n").changes["n"].tolist() == approx([0.5])


@pytest.mark.parametrize(
    ("size", "start", "ends"), [(1e9, 1, POSITIVE), (1e-6, 1e3, None), (1e9, 10, [1, 1e12])]
)
def test_an_abundance_rests_far_from_its_start(size, start, ends):
    change = ("N*(1 - N/K)", start, *[ends] * bool(ends))
    points = metapop.equilibria(model(["0.3 - a*N/K", 0], {"K": size}, N=change)).points
    stable = only(points, "stability == 'stable'")
    assert (stable.a, stable.N / size) == approx((0.3, 1))
    assert eigenvalues(stable) == approx([-0.21, -1])
    assert (points.N == 0).sum() == (0 if ends and ends[0] else 2)


def test_rest_points_fifteen_powers_of_ten_apart():
    points = metapop.equilibria(model([1, 0], N=("N*(N/1e-3 - 1)*(1 - N/1e12)", 1, POSITIVE))).points
    own = points.query("a == 1").sort_values("N")
    assert own.N.tolist() == approx([0, 1e-3, 1e12])
    assert own.stability.tolist() == ["stable", "saddle", "stable"]


def test_a_change_presses_against_an_end():
    found = metapop.equilibria(model(["0.5 - n", 0], n=("0.25 - a", 0.5, UNIT)))
    ends = found.points.query("present != 'a + b'").sort_values("n")
    assert ends[["a", "n", "real_1", "real_2"]].to_numpy().tolist() == [
        [1, 0, -0.5, -np.inf],
        [0, 1, -0.5, -np.inf],
    ]
    assert set(ends.stability) == {"stable"}
    assert "presses" in repr(found)


@pytest.mark.parametrize(
    ("scenario", "query", "jacobian"),
    [
        # Each alone would die out.
        (
            model([1, 0], J=("3*A - J", 1, POSITIVE), A=("J - A - A^2", 1, POSITIVE)),
            "a == 1 and J == 0",
            [[-1, 0, 0], [0, -1, 3], [0, 1, -1]],
        ),
        # The change vanishes at this point of the end only.
        (model(["0.5 - a - n", 0], n=("a - 0.5 - n", 0.5, UNIT)), "0 < a < 1", [[-0.25, -0.25], [1, -1]]),
    ],
)
def test_an_end_is_classed_by_the_whole_jacobian(scenario, query, jacobian):
    point = only(metapop.equilibria(scenario).points, query)
    assert np.sort(eigenvalues(point)) == approx(np.sort(np.linalg.eigvals(jacobian)))


def test_gompertz_growth_has_a_limit_at_zero():
    points = metapop.equilibria(model([1, 0], N=("N*log(100/N)", 1, POSITIVE))).points.query("a == 1")
    assert points[["N", "growth_rate"]].to_numpy() == approx(np.array([[0, np.inf], [100, -1]]))


@pytest.mark.parametrize("gain", ["0.7 - a", "max(0.7 - a, -0.1)"])
def test_without_anybody_there_is_a_line_of_rest_points(gain):
    found = metapop.equilibria(model([f"N*({gain})", 0], N=("N*(a - 0.3 - N)", 1, POSITIVE)))
    lines = found.points.query("dimension > 0")
    assert (lines.N == 0).all()
    extents = lines.groupby("stability").a.agg(["min", "max"])
    assert extents.loc[["neutral", "unstable"]].to_numpy() == approx(np.array([[0, 0.3], [0.3, 1]]), abs=1e-4)
    assert only(found.points, "stability == 'stable'")[["a", "N"]].tolist() == approx([0.7, 0.4])
    assert repr(found).count(" line ") == 3


def test_a_line_may_reach_infinity():
    lines = metapop.equilibria(model(["2 - N", 0], N=("N*a", 1, POSITIVE))).points.query("dimension > 0")
    extents = lines.groupby("stability").N.agg(["min", "max"]).loc[["unstable", "neutral"]]
    assert extents.to_numpy() == approx(np.array([[0, 2], [2, np.inf]]), abs=1e-4)


@pytest.mark.parametrize("change", ["N*growth", "growth"])
def test_what_grows_for_ever_unread_is_left_out(change):
    scenario = model(["2 - 2*a", 1], {"growth": "mean_fitness()"}, N=(change, 1), M=("N - M", 1))
    found = metapop.equilibria(scenario)
    assert only(found.points, "stability == 'stable'").a == approx(0.5)
    assert len(found.points) == 3
    assert found.points[["N", "M"]].isna().all(axis=None)
    assert "N is left out" in repr(found)


def test_what_is_unread_but_settles_is_kept():
    points = metapop.equilibria(model(["2 - 2*a", 1], N=("N*(mean_fitness() - N/50)", 1))).points
    assert only(points, "stability == 'stable'")[["a", "N"]].tolist() == approx([0.5, 50])


def test_switching_and_seasonal_variables_are_held():
    wet, season = {"values": [0, 1], "switching": 1, "start": 1}, ("cos(t)", 0.1)
    scenario = model(["n + s - a", 0], n={"change": "wet/2 - n", "noise": 0.1, "start": 0}, wet=wet, s=season)
    for at, level in ((None, 0.6), ({"wet": 0}, 0.1)):
        found = metapop.equilibria(scenario, at=at)
        assert only(found.points, "stability == 'stable'").a == approx(level)
        assert found.held == {"wet": 0 if at else 1, "s": 0.1}
    assert "wet switches among 0, 1. Here it is held at 0." in repr(found)
    assert "The noise of n is left out." in repr(found)


def _logit(a, n):
    return 1 / (1 + np.exp(-5 * (1 - 2 * n))) - a


def _mutating(a, n):
    return 0.99 * a * (3 - 2 * n) + 0.02 * (1 - a) - a * (2 + a * (1 - 2 * n))


def _adjusted(a, n):
    return a * (1 - a) * (1 - 2 * n) / (2 + a * (1 - 2 * n))


def _slopes(flow, z):
    return np.column_stack([(flow(z + step) - flow(z - step)) / 2e-6 for step in 1e-6 * np.eye(len(z))])


@pytest.mark.parametrize(
    ("game", "velocity"),
    [
        ({"dynamics": "logit", "precision": 5}, _logit),
        ({"mutator": 0.01, "baseline": 2}, _mutating),
        ({"dynamics": "adjusted", "baseline": 2}, _adjusted),
    ],
)
def test_each_smooth_rule_has_its_own_jacobian(game, velocity):
    def flow(z):
        return np.array([velocity(*z), z[1] * (1 - z[1]) * (3 * z[0] - 1)])

    points = metapop.equilibria(model(["1 - 2*n", 0], game=game, n=("n*(1 - n)*(3*a - 1)", 0.5, UNIT))).points
    assert len(points) == (5 if velocity is _adjusted else 3)
    for _, point in points.iterrows():
        z = np.array([point.a, point.n])
        assert flow(z) == approx(0, abs=1e-12)
        expected = np.linalg.eigvals(_slopes(flow, z))
        assert np.sort(eigenvalues(point).round(7)) == approx(np.sort(expected.round(7)), abs=1e-6)


def test_generations_alternate_with_the_flow():
    game = {"dynamics": "discrete", "baseline": 2}
    point = only(
        metapop.equilibria(model(["2 - 4*n", 0], game=game, n=("a - n", 0.5, UNIT))).points, "0 < a < 1"
    )
    multipliers = np.linalg.eigvals(np.array([[1, -0.5], [0, 1]]) @ expm(np.array([[0, 0], [1, -1]])))
    assert np.sort(np.exp(eigenvalues(point))) == approx(np.sort(multipliers))


def test_a_rule_that_is_not_smooth_has_a_class_but_no_eigenvalues():
    points = metapop.equilibria(
        model(["1 - 2*n", 0], game={"dynamics": "smith"}, n=("a - n", 0.2, UNIT))
    ).points
    assert points[["a", "n", "stability"]].to_numpy().tolist() == [[approx(0.5), approx(0.5), "stable"]]
    assert points.filter(like="real_").isna().all(axis=None)


@pytest.mark.parametrize("seed", range(4))
def test_random_roles_with_a_variable_against_a_root_finder(seed):
    random = np.random.default_rng(seed)
    terms, ends = random.normal(size=(3, 5)).round(2), random.uniform(size=(100, 3))
    terms[2, 3] = -1 - abs(terms[2, 3])

    def flow(z):
        a, c, n = z
        return np.array([a * (1 - a), c * (1 - c), n]) * (terms @ [1, a, c, n, a * n / (1 + n)])

    texts = [
        " + ".join(f"({k})*{f}" for k, f in zip(row, (1, "a", "c", "n", "a*n/(1 + n)"), strict=True))
        for row in terms
    ]
    scenario = model([0, 0], n=(f"n*({texts[2]})", 1, POSITIVE))
    scenario["game"] = [
        {"name": name, "strategies": list(own), "fitness": [text, 0]}
        for name, own, text in zip(("host", "guest"), ("ab", "cd"), texts, strict=False)
    ]
    scenario["initial"] = {"x": {"a": 0.5, "c": 0.5}}
    points = metapop.equilibria(scenario).points
    found = points[["a", "c", "n"]].to_numpy()
    for z, (_, point) in zip(found, points.iterrows(), strict=True):
        assert flow(z) == approx(0, abs=1e-10)
        assert np.sort(eigenvalues(point).real) == approx(
            np.sort(np.linalg.eigvals(_slopes(flow, z)).real), abs=1e-6
        )
    roots = np.array(
        [fsolve(flow, (1.4 * z - 0.2).clip(0, 1) * [1, 1, 3], full_output=True)[0] for z in ends]
    )
    roots = [z for z in roots if np.abs(flow(z)).max() < 1e-10 and z.min() > -1e-9 and z[:2].max() < 1 + 1e-9]
    assert len(roots) > 30
    assert np.abs(np.array(roots)[:, None] - found).max(axis=2).min(axis=1).max() < 1e-6


@pytest.mark.long
def test_a_slow_environment_brings_a_hopf_bifurcation():
    """The renewing resource of Tilman, Plotkin and Akçay (2020), for which the trace is 0 at this speed."""
    scenario = model(
        ["(1 - n)*(3*a + b/2) - n*(a + 2*b)", 0],
        {"speed": 1, "rate": "speed*(0.3 + 0.7*n)"},
        n={"change": "rate*(a - n)", "start": 0.5, "range": UNIT},
    )
    found, a = metapop.equilibria(scenario, "speed", range=(0.01, 1)), 3**-0.5
    critical = a * (1 - a) * (2.5 - 1.5 * a) / (0.3 + 0.7 * a)
    assert changes_of(found) == [("Hopf", approx(critical, abs=1e-8))]
    inner = found.points.query("present == 'a + b'")
    assert inner[["a", "n"]].to_numpy() == approx(a)
    assert ((inner.stability == "stable") == (inner.speed > critical)).all()
    ((_, figure),) = found.figures()
    assert [axes.get_ylabel() for axes in figure.axes][-1] == "n"
    assert rendered([("diagram", figure)])["diagram"]


@pytest.mark.long
def test_a_pair_of_multipliers_leaves_the_unit_circle():
    """A generation and the flow before it have the determinant 7/6 exp(-c)."""
    game = {"dynamics": "discrete", "baseline": 3}
    scenario = model(["0.5 - 3*n + 2*a", 0], {"c": 1}, game, n=("c*(a - n)", 0.5, UNIT))
    found = metapop.equilibria(scenario, "c", range=(0.05, 1))
    assert changes_of(found) == [("Neimark-Sacker", approx(np.log(7 / 6)))]


@pytest.mark.long
def test_rosenzweig_and_macarthur():
    prey, predator = "N*(1 - N/K) - N*P/(1 + N)", "P*(N/(1 + N) - 0.5)"
    found = metapop.equilibria(
        model([1, 0], {"K": 4}, N=(prey, 1, POSITIVE), P=(predator, 1, POSITIVE)), "K", range=(0.5, 6)
    )
    assert changes_of(found) == [
        ("exchange of stability", approx(1, abs=1e-7)),
        ("Hopf", approx(3, abs=1e-7)),
    ]
    both = found.points.query("a == 1 and P > 0")
    assert both.K.tolist() == found.points.query("K > 1").K.unique().tolist()
    assert both.P.to_numpy() == approx(2 * (1 - 1 / both.K.to_numpy()))


@pytest.mark.long
@pytest.mark.parametrize(
    ("variable", "span", "expected"),
    [
        (("y*(1 - y/1e9) - r*1e9", 1, POSITIVE), (0.1, 0.4), ("fold", 0.25)),
        (("y*(r - 0.1 - y^2)", 1), (-1, 1.3), ("pitchfork", 0.1)),
        (("r - 0.2 - y", 1, POSITIVE), (-0.8, 0.3), ("end of a range", 0.2)),
        (("(y - 1)*(r - y)", 2), (0.1, 1.7), ("exchange of stability", 1)),
        # It calls fitness(), which reads the parameter.
        (("y*(gain - y)", 1, POSITIVE), (-2, 1.3), ("exchange of stability", -1)),
    ],
)
def test_real_crossings_are_named(variable, span, expected):
    scenario = model(["2 + r", "1 + r"], {"r": 0.2, "gain": "fitness(b)"}, y=variable)
    found = metapop.equilibria(scenario, "r", range=span)
    assert changes_of(found) == [(expected[0], approx(expected[1], abs=1e-6))]


@pytest.mark.long
def test_ecological_public_goods():
    """The model of Hauert, Holmes and Doebeli, in groups of 8. At N = 0 its fitness is 0/0."""

    def trace(r):
        def lag(n):
            return 1 + (r - 1) * (1 - n) ** 7 - r / 8 * (1 - (1 - n) ** 8) / n

        def flow(z):
            a, n = z
            payoff = r * a * (1 - (1 - (1 - n) ** 8) / (8 * n)) - a * lag(n)
            return np.array([-a * (1 - a) * (1 - n) * lag(n), n * ((1 - n) * (1 + payoff) - 1.2)])

        n = brentq(lag, 0.01, 0.9)
        return np.trace(_slopes(flow, np.array([brentq(lambda a: flow([a, n])[1], 0, 1), n])))

    critical = brentq(trace, 2.2, 2.8)
    parameters = {
        "r": critical,
        "lag": "1 + (r - 1)*(1 - N)^7 - r/8*(1 - (1 - N)^8)/N",
        "share": "r*a*(1 - (1 - (1 - N)^8)/(8*N))",
    }
    fitness = ["(1 - N)*(1 + share - lag) - 1.2", "(1 - N)*(1 + share) - 1.2"]
    scenario = model(fitness, parameters, N=("N*mean_fitness()", 0.5, UNIT))
    for r, stability in ((critical - 1e-5, "unstable"), (critical + 1e-5, "stable")):
        points = metapop.equilibria(scenario, at={"r": r}).points
        assert only(points, "0 < a < 1 and N > 0").stability == stability
        line = points.query("dimension > 0")
        assert (line.branch.nunique(), line.N.max(), line.real_2.mean()) == (1, 0, approx(-0.2))


def test_the_papers_start_is_a_saddle(tmp_path):
    found = metapop.equilibria("drift")
    point = only(found.joint, "hawk >= 0")
    assert (point.hawk, point.y, point.stability) == (approx(2 / 3), approx(0), "saddle")
    jacobian = [[-2 / 9 * 3 / 4, -2 / 9 / np.pi], [-3 / 2, 0]]
    assert np.sort(eigenvalues(point)) == approx(np.sort(np.linalg.eigvals(jacobian)))
    assert "real_1" not in found.points
    assert pd.read_csv(found.save(tmp_path / "out", figures=False) / "joint.csv").stability.tolist() == [
        "saddle"
    ]
    assert metapop.equilibria("random_motion").joint is None


@pytest.mark.parametrize(
    ("boundary", "drift", "places"),
    [
        ("periodic", "sin(2*pi*(y + 1)/3)", [-1, 0.5]),
        ("absorb", "0.5 - y", [-1, 0.5, 2]),
        ("reflect", 1, [2]),
        ("open", 1, []),
    ],
)
def test_the_ends_of_an_axis(boundary, drift, places):
    scenario = model([1, 0]) | {"space": {"axes": ["y"], "range": [-1, 2], "boundary": boundary}}
    scenario |= {"motion": {"drift": drift}, "initial": {"x": [0.5, 0.5], "y": 0}}
    assert sorted(metapop.equilibria(scenario).joint.query("a == 1").y) == approx(places)


def test_an_axis_on_a_map(tmp_path):
    (tmp_path / "height.csv").write_text("y,height\n0,0\n0.5,0.375\n1,0.75\n")
    scenario = model(["height - a", 0]) | {"space": {"axes": ["y"], "range": [0, 1]}}
    scenario |= {
        "fields": {"height": {"file": str(tmp_path / "height.csv")}},
        "motion": {"drift": "0.375 - a"},
    }
    scenario["initial"]["y"] = 0.5
    point = only(metapop.equilibria(scenario).joint, "0 < a < 1")
    assert point.y == approx(0.5)
    assert np.prod(eigenvalues(point)) == approx(0.375 * 0.625 * 0.75)


@pytest.mark.long
def test_the_folder_has_the_phase_plane():
    assert [name for name, _ in metapop.equilibria(WEITZ).figures()] == ["plane"]
    assert [name for name, _ in metapop.equilibria("drift").figures()] == ["equilibria", "plane"]


@pytest.mark.parametrize(
    ("scenario", "options", "message"),
    [
        (model(["N - a", 0], N=(1, 1)), {}, "at: the frequencies and N are never at rest.*--at N=1"),
        (
            model([1, 0], {"K": 1}, n=(1, 0, [0, "K"])),
            {"axis": "K", "range": (1, 2)},
            "axis: K sets variables.n.range",
        ),
        (
            model([1, 0], **{f"n{k}": (f"-n{k}", 1) for k in range(6)}),
            {},
            "at: .* 7 dimensions.*hold a variable",
        ),
    ],
)
def test_refusals(scenario, options, message):
    with pytest.raises(metapop.ScenarioError, match=message):
        metapop.equilibria(scenario, **options)


def test_fixation_and_the_gradient_say_what_they_hold():
    scenario = WEITZ | {"population": {"size": 10}}
    for study in (metapop.fixation, metapop.gradient):
        assert "In a run n changes. Here it is held at 0.5; --at n=VALUE gives another." in repr(
            study(scenario)
        )


@pytest.mark.long
@pytest.mark.parametrize("ends", [(), (POSITIVE,)])
def test_a_scan_follows_a_variable_that_moves_by_a_hundredth_of_its_size(ends):
    """At a = 1/4 and T = 290, the trace is 3/32 - e."""
    kelvin = model(["(T - 290)/2 + (a - 0.25)/2", 0], {"e": 0.1}, T=("e*(287 + 4*b - T)", 288, *ends))
    found = metapop.equilibria(kelvin, "e", range=(0.01, 0.5))
    assert changes_of(found) == [("Hopf", approx(3 / 32))]


def test_orbits_about_a_threshold_have_no_frequency():
    found = metapop.equilibria(model(["where(R < 0.5, 1, -1)", 0], R=("R*(1 - R) - 0.8*b*R", 0.8, POSITIVE)))
    point = only(found.points, "present == 'a + b'")
    assert (point.b, point.R, point.real_1) == approx((0.625, 0.5, -0.25))
    assert (point.imag_1, point.imag_2) == (np.inf, -np.inf)
