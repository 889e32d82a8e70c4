"""What holds for any formula and any valid scenario. Hypothesis draws the same examples at each run."""

from functools import reduce

import numpy as np
import pytest
import tomli_w
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from lanes_support import vectorised
from support import assert_same, document, scenario

import metapop
from metapop.cli.entry import run_command
from metapop.dynamics.lowering import split_scenario
from metapop.dynamics.rate_bounds import global_bound
from metapop.formulas import array_ops
from metapop.formulas.arithmetic import FUNCTIONS, Evaluator, apply
from metapop.formulas.expression import walk
from metapop.scenario.saving import scenario_files
from metapop.vector import ops as lane_ops


def examples(count, compiles=False):
    """Shrinking what compiles would take minutes."""
    phases = [Phase.generate] if compiles else list(Phase)
    return settings(
        max_examples=count,
        derandomize=True,
        deadline=None,
        phases=phases,
        suppress_health_check=list(HealthCheck),
    )


def formulas(
    *names, functions=tuple(FUNCTIONS), operators=("+", "-", "*", "/", "^", "<", ">=", "==", "and", "or")
):
    def larger(parts):
        calls = st.sampled_from(functions).flatmap(
            lambda name: st.tuples(*[parts] * FUNCTIONS[name]).map(lambda args: f"{name}({', '.join(args)})")
        )
        return calls | st.tuples(parts, st.sampled_from(operators), parts).map(
            lambda p: "(({}) {} ({}))".format(*p)
        )

    return st.recursive(st.sampled_from([*names, *names, "2", "0", "-1", "0.5"]), larger, max_leaves=8)


def whole_line(seed, count=4000):
    rng = np.random.default_rng(seed)
    edges = rng.choice([0, 5e-324, 1e-310, 1, 2, 3, 709.7, 745, 1e22, 1.7e308, np.inf, np.nan], count)
    sizes = [edges, 10 ** rng.uniform(-320, 308, count), 10 ** rng.uniform(-2, 3, count)]
    return rng.choice([-1, 1], count) * np.choose(rng.integers(3, size=count), sizes)


@pytest.mark.long
@examples(12, compiles=True)
@given(st.lists(formulas("y", "t"), min_size=8, max_size=8), st.lists(st.floats(), min_size=20, max_size=20))
def test_compiled_formulas_agree_with_numpy(texts, drawn):
    """Each operation, on the arguments that the compiled code gave it: tan(exp(y)) magnifies any rounding."""
    observables = {f"f{k}": f"({text}) * sinh(y) ^ t" for k, text in enumerate(texts)}
    nodes = list(walk(formula.node for formula in scenario(observables=observables).observables.values()))
    y, t = np.append(drawn, whole_line(1)), np.append(drawn[::-1], whole_line(2))
    rows = vectorised(lambda v: Evaluator(lane_ops, y=v[:1], t=v[1]).each(nodes), [y, t], len(nodes))
    found = dict(zip(nodes, rows, strict=True))
    with np.errstate(all="ignore"):
        for node in (node for node in nodes if node.args):
            expected = apply(array_ops, node, [found[arg] for arg in node.args])
            precision = 3e-13 if node.op == "^" else 2e-15
            np.testing.assert_allclose(found[node], expected, rtol=precision, atol=1e-322, err_msg=node.op)


@pytest.mark.long
def test_a_proven_rate_bound_holds():
    proven = []

    @examples(150)
    @given(
        st.lists(formulas("y", "t", "a").map(lambda text: f"{text} + 0*t"), min_size=5, max_size=5),
        st.sampled_from(["open", "reflect"]),
        st.sampled_from(["single", "pairwise"]),
    )
    def holds(texts, boundary, clock):
        mutation = {"rate": f"abs({texts[4]})", "fraction": 0.1, "clock": clock}
        loaded = scenario(game__payoff=[texts[:2], texts[2:4]], mutation=mutation, space__boundary=boundary)
        bound, rng = global_bound(*split_scenario(loaded), 1).total, np.random.default_rng(0)
        a, t, place = rng.uniform(-0.1, 1.1, (3, 2000)).clip(0, 1)
        y = 10 * place - 5 if boundary == "reflect" else rng.standard_cauchy(2000) ** 3
        point, cells = Evaluator(x=[a, 1 - a], y=[y], t=t), [f.node for f in loaded.terms.formulas()]
        with np.errstate(all="ignore"):
            fitness = [
                point(left.node) * a + point(right.node) * (1 - a)
                for left, right in loaded.game.roles[0].payoff
            ]
            rate = point(loaded.terms.jumps.pairs[0].rate.node) * np.maximum(fitness, 0).sum(axis=0)
        defined = reduce(np.logical_and, map(np.isfinite, point.each(walk(cells))))
        assert (rate[defined] <= bound * (1 + 1e-12)).all()
        proven.append(0 < bound < np.inf and defined.any())

    holds()
    assert sum(proven) > 30


@st.composite
def scenarios(draw):
    names, axes = ["a", "b", "c", "d"][: draw(st.integers(2, 4))], ["y", "z"][: draw(st.integers(1, 2))]
    tame = formulas(
        *names, *axes, "t", functions=("sin", "atan", "abs", "min", "where"), operators=("+", "*", "<")
    )
    entry = st.floats(-3, 3) | tame.map(lambda text: f"3 * tanh({text})")

    def several(kind, count):
        return draw(st.lists(kind, min_size=count, max_size=count))

    weights = np.array([1, *several(st.sampled_from([0, 1e-100, 1, 3]), len(names) - 1)])
    return document(
        description=draw(st.text(max_size=20)),
        game={"strategies": names, "payoff": [several(entry, len(names)) for _ in names]},
        space={
            "axes": axes,
            "range": [-1, 2],
            "boundary": several(st.sampled_from(["open", "reflect", "periodic"]), len(axes)),
        },
        motion={"drift": several(entry, len(axes)), "diffusion": several(entry, len(axes))},
        mutation=draw(
            st.none()
            | st.fixed_dictionaries(
                {"rate": st.floats(0, 5), "fraction": st.floats(0, 1), "negative_fitness": st.just("clip")}
            )
        ),
        mixing=draw(
            st.none() | st.fixed_dictionaries({"rate": st.floats(0, 1e3), "cell": st.floats(0.1, 2.9)})
        ),
        initial={"x": weights / weights.sum(), "y": {"distribution": "normal", "mean": 0, "sd": 1}},
        run={"agents": 150, "duration": 2, "seed": 1, "steps": draw(st.integers(1, 40))},
        run__scheme=draw(st.sampled_from(["heun", "euler"])),
    )


@pytest.mark.may_warn("run.steps: ", "no standard errors", "fitness was negative")
@pytest.mark.long
@examples(10, compiles=True)
@given(scenarios())
def test_a_run_stays_on_the_simplex_keeps_its_mass_and_loads_back(tmp_path_factory, sections):
    result = metapop.simulate(sections)
    x = result.trajectories[list(result.scenario.strategies)].to_numpy()
    assert x.min() >= 0
    np.testing.assert_allclose(x.sum(axis=1), 1, atol=1e-13)
    np.testing.assert_allclose(result.density.sum(result.density.dims[1:]) + result.summary["outside"], 1)
    loaded = metapop.load_result(result.save(tmp_path_factory.mktemp("result"), figures=False))
    assert_same(loaded, result)
    assert_same(metapop.simulate(loaded.scenario), result)


@pytest.mark.long
@examples(60)
@given(scenarios())
def test_a_saved_scenario_loads_back_equal(tmp_path_factory, sections):
    original, path = metapop.load_scenario(sections), tmp_path_factory.mktemp("saved") / "scenario.toml"
    path.write_bytes(scenario_files(original)["scenario.toml"])
    again = metapop.load_scenario(path)
    for part in ("description", "space", "terms", "initial", "run", "record"):
        assert getattr(again, part) == getattr(original, part)


HOSTILE = [
    "../../escaped",
    "{top}/escaped",
    "..\\escaped",
    "__import__('os').mkdir('escaped')",
    "a\nimport os",
    "$(mkdir escaped)",
]


@pytest.mark.parametrize("text", ["harmless", *HOSTILE])
def test_no_string_runs_or_writes_outside_the_result(text, tmp_path, monkeypatch):
    (here := tmp_path / "deep" / "down").mkdir(parents=True)
    monkeypatch.chdir(here)
    text = text.format(top=tmp_path)
    (here / f"{text}.csv").write_text("y,value\n0,1\n1,2\n")
    (here / f"{text}.txt").write_text("a,b\n0.5,0.5\n")
    (here / "map.csv").write_text("y,value\n0,1\n1,2\n")
    free_text = {
        "description": {"description": text},
        "map": {"fields": {"f": {"file": f"{text}.csv"}}, "motion__drift": "f"},
        "start": {"initial": {"file": f"{text}.txt"}},
    }
    labels = {"strategy": {"game__strategies": ["a", text]}, "observable": {"observables": {text: "a"}}}
    names = {
        "axis": {"space__axes": [text]},
        "formula": {"motion__drift": text, "parameters": {"harmless": 1}},
        "parameter": {"parameters": {text: 1}},
        "field": {"fields": {text: {"file": "map.csv"}}},
    }

    def outside():
        paths = (path for path in tmp_path.rglob("*") if not path.is_relative_to(here / "result"))
        return {path: path.is_file() and path.stat().st_mtime_ns for path in paths}

    statuses = {}
    for place, changes in (free_text | labels | names).items():
        (here / "s.toml").write_text(tomli_w.dumps(document(**changes)), encoding="utf-8")
        before = outside()
        statuses[place] = run_command(["s.toml", "--out", "result", "--no-figures", "--overwrite", "-q"])
        assert outside() == before, place
    is_label = not set(text) & set("/\\\n$")
    accepted = {*free_text, *(labels if is_label else ()), *(names if text == "harmless" else ())}
    assert statuses == {place: 0 if place in accepted else 2 for place in statuses}
