import os

import pandas as pd
import pytest
import tomli_w
from support import assert_same, document, scenario, started

import metapop
from metapop.vector.loops import register_width

# Everything random at once, with bounds step by step.
pytestmark = pytest.mark.may_warn("fitness was negative")

RICH = {
    "game": {
        "strategies": ["a", "b", "c"],
        "payoff": [["1 + u^2", 0, 2], [2, 1, "sin(v)"], [0, "exp(-u^2)", 1]],
    },
    "space": {"axes": ["u", "v"], "range": [-2, 2], "boundary": ["open", "reflect"]},
    "motion": {"drift": ["a - b", "-v"], "diffusion": [[0.5, 0], [0.2, "0.3 + c"]]},
    "mutation": {"rate": 0.5, "fraction": 0.2},
    "initial": {"density": "a*exp(-u^2)"},
    "run": {"agents": 9001, "duration": 1, "seed": 11},
    "record": {"frames": 8, "tracked": "all"},
}


FINITE = [pytest.param(process, marks=pytest.mark.long) for process in ("moran", "wright-fisher")]


@pytest.fixture(scope="module", params=["rich", "drift_mutation", *FINITE])
def reference(request):
    if request.param not in ("rich", "drift_mutation"):
        population = {"size": 60, "process": request.param, "intensity": 0.3, "mutation": 0.01}
        return metapop.simulate(scenario(**RICH, population=population, run__duration=2), threads=1)
    if request.param == "rich":
        return metapop.simulate(scenario(**RICH), threads=1)
    return metapop.simulate(
        "drift_mutation", overrides={"run.agents": 9001, "record": RICH["record"]}, threads=1
    )


@pytest.mark.parametrize("threads", [2, 3, 16])
def test_threads_change_no_bit(reference, threads):
    assert_same(metapop.simulate(reference.scenario, threads=threads), reference)


def test_stepping_by_hand_changes_no_bit(reference):
    model = metapop.MetapopModel(reference.scenario)
    while model.running:
        model.step()
    assert_same(model.result(), reference)


@pytest.mark.parametrize("agents", [1, 2051])
def test_a_path_does_not_depend_on_how_many_others_there_are(reference, agents):
    fewer = metapop.simulate(reference.scenario, overrides={"run.agents": agents, "run.steps": None})
    for table in ("trajectories", "mutations"):
        expected = getattr(reference, table).query("AgentID <= @agents").reset_index(drop=True)
        pd.testing.assert_frame_equal(getattr(fewer, table), expected, check_exact=True)


def test_recording_more_often_changes_no_path(reference):
    often = metapop.simulate(reference.scenario, overrides={"record.frames": 64, "record.tracked": 0})
    pd.testing.assert_frame_equal(
        often.summary[::8].reset_index(drop=True), reference.summary, check_exact=True
    )


def test_a_replay_is_the_recorded_path(reference):
    again = reference.replay(4097)
    expected = reference.trajectories.query("AgentID == 4097").reset_index(drop=True)
    pd.testing.assert_frame_equal(again.trajectories, expected, check_exact=True)


@pytest.mark.may_warn("no standard errors")
@pytest.mark.long
def test_threads_change_no_bit_of_mixing_among_individuals():
    spec = scenario(
        population__size=30,
        motion__diffusion=1,
        mixing={"rate": 1, "cell": 2},
        run={"agents": 9001, "duration": 1, "seed": 11},
    )
    assert_same(metapop.simulate(spec, threads=3), metapop.simulate(spec, threads=1))


def test_a_seed_is_drawn_and_recorded():
    unseeded = metapop.load_scenario("drift_mutation", {"run.agents": 50, "run.seed": None})
    first, second = metapop.simulate(unseeded), metapop.simulate(unseeded)
    assert not first.summary.equals(second.summary)
    assert_same(metapop.simulate(first.scenario), first)


@pytest.mark.long
@pytest.mark.skipif(register_width() == 4, reason="this processor has no wider vectors to turn off")
def test_narrower_vectors_give_the_same_bits(tmp_path):
    (tmp_path / "rich.toml").write_text(tomli_w.dumps(document(**RICH)))
    narrow = os.environ | {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
    with started(tmp_path / "rich.toml", "--no-figures", "--out", tmp_path / "out", env=narrow) as process:
        errors = process.communicate()[1]
    assert process.returncode == 0, errors
    assert_same(metapop.load_result(tmp_path / "out"), metapop.simulate(tmp_path / "rich.toml"))


@pytest.mark.may_warn("no standard errors", "too coarse")
@pytest.mark.parametrize(
    "sections",
    [
        {"turnover": {"extinction": 1}},
        {"turnover": {"colonisation": "2*a", "founders": 3}, "mixing": {"rate": 1}},
        {"turnover": {"extinction": 1}, "mixing": {"rate": 1}, "population": {"size": 9}},
    ],
)
def test_no_process_writes_on_the_rows_of_another(sections):
    """An idle axis moves nearly every row of the engine's tables, and must change no number."""
    changes = sections | {"mutation": {"rate": 0.3, "fraction": 0.2}, "game__baseline": 1}
    changes |= {"run__agents": 500, "run__steps": 32}
    without, beside = (metapop.simulate(scenario(**changes, **more)) for more in ({}, {"space": {}}))
    pd.testing.assert_frame_equal(without.summary, beside.summary[without.summary.columns], check_exact=True)
