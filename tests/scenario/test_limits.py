import pytest
from support import document, scenario, simulate

from metapop import RunError, ScenarioError, load_scenario

CHAIN = {"p0": "y"} | {f"p{k}": f"sin(p{k - 1}) * 2 + y" for k in range(1, 8000)}
PAST_A_LIMIT = {
    "motion.drift: has 100,001 characters": {"motion__drift": "y" + "+y" * 50_000},
    "motion.drift: nested more than 50": {"motion__drift": "(" * 9000 + "y" + ")" * 9000},
    "motion.drift: with it the formulas have over 20,000": {"parameters": CHAIN, "motion__drift": "p7999"},
    "parameters: has 10,001": {"parameters": {f"p{k}": 1 for k in range(10_001)}},
    "observables: has 1,001": {"observables": {f"o{k}": 1 for k in range(1001)}},
    "game.strategies: has 65": {"game__strategies": [f"s{k}" for k in range(65)]},
    "space.axes: has 17": {"space__axes": [f"y{k}" for k in range(17)]},
    "record.x_bins: is 10001": {"record__x_bins": 10_001},
    "record.frames: is 1000001": {"record__frames": 10**6 + 1},
    "record.every: gives over": {"record__every": 1e-300},
    "run.steps: is 100000001": {"run__steps": 10**8 + 1},
    "run.agents: is 1000000000001": {"run__agents": 10**12 + 1},
}


@pytest.mark.parametrize("said", PAST_A_LIMIT)
def test_past_a_limit_is_refused_on_loading(said):
    with pytest.raises(ScenarioError) as error:
        scenario(**PAST_A_LIMIT[said])
    assert said in str(error.value)


def test_a_huge_file_is_not_read(tmp_path):
    with (path := tmp_path / "huge.toml").open("wb") as file:
        file.truncate(3_000_000)
    with pytest.raises(ScenarioError, match=r"huge\.toml: is 3 MB, and may be 2"):
        load_scenario(path)


def test_grids_that_no_machine_holds_are_refused():
    with pytest.raises(ScenarioError, match=r"record\.y_bins: the run needs"):
        simulate(record={"x_bins": 10_000, "y_bins": 10_000, "frames": 100_000})


def test_too_many_jumps_end_the_run():
    with pytest.raises(RunError, match=r"mutation\.rate: .*too many"):
        simulate(game__payoff=[[1, 1], [1, 1]], mutation={"rate": 1e9, "fraction": 0.1})


@pytest.mark.long
def test_a_flood_of_mistakes_is_cut_short():
    with pytest.raises(ScenarioError) as error:
        load_scenario(document(parameters={f"p{k}": f"q{k}" for k in range(5000)}))
    assert len(str(error.value).splitlines()) == 26
