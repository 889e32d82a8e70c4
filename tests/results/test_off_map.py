"""The warning that much of the population was off a map."""

import re

import pytest
from scipy.stats import norm
from support import scenario

import metapop
from metapop.scenario.internal_observables import internal_observables


@pytest.fixture
def mapped(tmp_path):
    """A map that covers -1.5 to 1.5, as does the window."""
    (path := tmp_path / "food.csv").write_text("y,food\n-1,0\n0,1\n1,2\n")
    return {
        "fields": {"food": {"file": str(path)}},
        "space__range": [-1.5, 1.5],
        "game__fitness": ["food", 0],
        "record": {"tracked": 0, "frames": 4},
        "run__agents": 10_000,
    }


def found(result):
    """The shares and the times that are warned of."""
    pattern = (
        r"fields\.food: (\S+)% of the population was off the map at t = (\S+); it covers y from -1.5 to 1.5"
    )
    return [(float(m[1]) / 100, float(m[2])) for text in result.warnings if (m := re.match(pattern, text))]


@pytest.mark.long
@pytest.mark.may_warn("off the map")
@pytest.mark.parametrize("equation", [None, "fokker-planck", "feynman-kac"])
def test_the_share_is_that_of_the_normal_law(mapped, equation):
    spec = scenario(**mapped, motion__diffusion=1)
    ((share, time),) = found(metapop.solve(spec, equation) if equation else metapop.simulate(spec))
    assert time == 1
    assert share == pytest.approx(2 * norm.sf(1.5), abs=0.002 if equation else 4 * 0.0034)


@pytest.mark.long
@pytest.mark.may_warn("off the map")
def test_an_excursion_counts_though_it_ends_on_the_map(mapped):
    spec = scenario(**mapped, motion__drift="where(t < 0.5, 4, -4)")
    for result in (metapop.simulate(spec), metapop.solve(spec), metapop.solve(spec, "replicator-mutator")):
        assert found(result) == [(1, 0.5)]


@pytest.mark.may_warn("off the map")
def test_shards_and_the_model_agree(mapped, monkeypatch):
    model = metapop.MetapopModel(spec := scenario(**mapped, motion__diffusion=1))
    assert not found(model)
    model.run_model()
    monkeypatch.setattr("metapop.engine.size._MOST_BLOCKS", 1)
    assert found(metapop.simulate(spec)) == found(model) != []


def test_a_few_stragglers_or_an_unused_map_are_no_cause(mapped):
    assert not found(metapop.simulate(scenario(**mapped, motion__diffusion=0.6)))
    assert not internal_observables(scenario(**mapped | {"game__fitness": [1, 0]}))


def test_a_map_that_reaches_the_walls_costs_nothing(mapped):
    assert not internal_observables(scenario(**mapped, space__boundary="absorb"))
    assert not internal_observables(metapop.load_scenario("two_hills"))


@pytest.mark.may_warn("off the map")
@pytest.mark.parametrize(("start", "expected"), [(0, []), (3, [(1, 0)])])
def test_a_map_for_the_start_counts_only_then(mapped, start, expected):
    initial = {"x": ["food/2", "1 - food/2"], "y": start}
    spec = scenario(**mapped | {"game__fitness": [1, 0]}, initial=initial, motion__drift=9)
    assert found(metapop.simulate(spec)) == expected
