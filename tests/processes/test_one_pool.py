"""One cell for all subpopulations: by leaving the key out, or by a cell as wide as space.range."""

import numpy as np
import pandas as pd
import pytest
from support import from_rows, scenario, simulate

import metapop
from metapop.scenario.describe import describe

RUN = {"run__steps": 8, "record__frames": 2}
# Only the first is below the range, which is [-5, 5].
APART = from_rows([[1, 0, -6], [0, 1, 0], [0, 1, 4]]) | RUN
RATES = {"mixing": {"rate": 1}, "turnover": {"extinction": 1}}


@pytest.mark.may_warn("no standard errors")
def test_with_no_cell_all_mix_wherever_they_are():
    """Each one's distance from the mean of all falls as exp(-m t)."""
    rows = [[1, 0, -1e9], [0, 1, 0], [0, 1, 1e9]]
    summary = simulate(**from_rows(rows) | RUN, mixing__rate=2, motion__diffusion=3).summary
    np.testing.assert_allclose(summary["a_sd"], 3**-0.5 * np.exp(-2 * summary["time"]), rtol=1e-9)


@pytest.mark.may_warn("no standard errors")
@pytest.mark.parametrize("cell", [{}, {"cell": 1}])
@pytest.mark.parametrize("section", RATES)
def test_a_game_with_no_space_keeps_the_name_y(section, cell):
    spec = scenario(game__strategies=["x", "y"], **{section: RATES[section] | cell})
    assert not spec.axes
    assert metapop.simulate(spec).summary["y_mean"].iloc[-1] == 0.5


@pytest.mark.may_warn("no standard errors")
def test_a_table_of_starts_needs_no_position_to_mix():
    table = pd.DataFrame({"a": [0.0, 1.0], "b": [1.0, 0.0]})
    last = simulate(initial=table, run__agents=2, mixing__rate=1, **RUN).summary.iloc[-1]
    assert last["a_sd"] == pytest.approx(0.5**0.5 / np.e)


@pytest.mark.long
@pytest.mark.parametrize("width", [10, 1000])
@pytest.mark.parametrize("section", RATES)
def test_a_cell_as_wide_as_the_range_is_refused_if_it_cuts(section, width):
    spec = scenario(**APART, **{section: RATES[section] | {"cell": width}})
    assert "one must hold all along y" in str(describe(spec))
    with pytest.raises(metapop.RunError, match=f"{section}.cell: .*t = 0 .*ends at -5; leave {section}.cell"):
        metapop.simulate(spec)


@pytest.mark.may_warn("no standard errors", "failed at")
def test_it_is_refused_when_they_part_along_any_wide_axis():
    """The first reaches v = 5 in the step that ends at t = 0.625."""
    settings = from_rows([[1, 0, 0, 0], [0, 1, 3, 0], [0, 1, 3, 0]], "abuv") | RUN
    settings |= {"space__axes": ["u", "v"], "motion__drift": [0, "9*a"]}
    with pytest.raises(metapop.RunError, match=r"mixing.cell: .*t = 0.625 they reach from v = 0 "):
        simulate(**settings, mixing={"rate": 1, "cell": [1, 10]})
    table = metapop.sweep(scenario(**settings, mixing__rate=1), {"mixing.cell": [1, [1, 10]]})
    assert table["error"].str.contains("mixing.cell").tolist() == [False, True]


@pytest.mark.may_warn("no standard errors")
@pytest.mark.parametrize(
    ("places", "boundary"),
    [
        ((-5, 4.9), "open"),
        ((-14, -6), "open"),
        ((-5, 5), "absorb"),
        ((-5, 5), "reflect"),
        ((-6, 0), "periodic"),
    ],
)
def test_a_wide_cell_that_holds_everybody_mixes_them(places, boundary):
    starts = from_rows([[1, 0, places[0]], [0, 1, places[1]]]) | RUN
    last = simulate(**starts, space__boundary=boundary, mixing={"rate": 1, "cell": 10}).summary.iloc[-1]
    assert last["a_sd"] == pytest.approx(0.5**0.5 / np.e)


@pytest.mark.may_warn("no standard errors")
def test_a_cell_that_nothing_uses_is_not_refused():
    result = simulate(**APART, mixing={"rate": 0, "cell": 10}, turnover__extinction=1)
    assert result.summary["time"].iloc[-1] == 1
