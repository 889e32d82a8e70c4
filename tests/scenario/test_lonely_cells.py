import pytest
from support import from_rows, scenario, simulate

from metapop import ScenarioError

DEMES = [(k % 2, 1 - k % 2, k) for k in range(10)]
LINE = from_rows(DEMES) | {"space__range": [0, 10], "mixing": {"rate": 1, "cell": 1}}
# No two are in one row of cells, and all in one column.
PLANE = from_rows([(*row, 0) for row in DEMES], "abuv") | {"space__axes": ["u", "v"]}
UNIFORM = {"distribution": "uniform", "low": 0, "high": 10}


def long_table(last):
    return from_rows([(1, 0, y) for y in (*range(5000), last)])


def refused(changes):
    return [refusal.split(":")[0] for refusal in scenario(**LINE | changes).refusals]


def test_fixed_demes_in_cells_of_their_own_are_pointed_to_a_network():
    with pytest.raises(ScenarioError, match=r"mixing.cell: no two subpopulations can ever meet.*\[network\]"):
        simulate(**LINE)


@pytest.mark.parametrize(
    "changes",
    [
        {"run__agents": 2},
        {"run__replicates": 5},
        {"population__size": 10},
        {"parameters__D": 0, "motion__diffusion": "D"},
        {"turnover": {"extinction": 1, "cell": 2}},
        PLANE,
        PLANE | {"motion__diffusion": [[0, 0], [0, 1]]},
        from_rows([(1, 0, u, v) for u in (0, 1) for v in (0, 1)], "abuv") | {"space__axes": ["u", "v"]},
        long_table(5000),
    ],
)
def test_those_that_stay_apart_are_refused(changes):
    assert refused(changes) == ["mixing.cell"]


def test_each_process_has_its_own_cells():
    assert refused({"turnover": {"extinction": 1, "cell": 1}}) == ["mixing.cell", "turnover.cell"]
    assert refused({"turnover": {"extinction": 1, "cell": 1}, "mixing__cell": 2}) == ["turnover.cell"]


@pytest.mark.parametrize(
    "changes",
    [
        {"mixing__cell": 1.2},
        {"mixing__cell": None},
        {"mixing__rate": 0},
        {"mixing": None, "turnover": {"extinction": 0, "cell": 1}},
        {"run__agents": 1},
        {"run__agents": 11},
        {"motion__drift": "a"},
        {"motion__diffusion": "t > 0.5"},
        PLANE | {"motion__drift": ["a", 0]},
        PLANE | {"motion__diffusion": [[0, 1], [0, 0]]},
        # The upper wall belongs to the last cell, and the end of a ring to its first.
        {"space__range": [0, 9], "space__boundary": "reflect"},
        {"space__range": [0, 9], "space__boundary": "periodic"},
        {"initial": {"x": [1, 0], "y": UNIFORM}, "run__agents": 2},
        {"initial": [{"x": [1, 0], "y": 0}, {"x": [0, 1], "y": 5}], "run__agents": 2},
        {"initial": [{"file": LINE["initial"]}, {"x": [0, 1], "y": 20}]},
        long_table(0.5),
    ],
)
def test_those_that_may_meet_or_are_not_meant_to_are_let_be(changes):
    assert refused(changes) == []
