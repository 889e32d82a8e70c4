"""Maps over time, from a file to the values that formulas see."""

import datetime

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.interpolate import RegularGridInterpolator
from support import scenario

import metapop
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.interpolation import field_node
from metapop.formulas.intervals import Interval, IntervalEvaluator
from metapop.scenario.describe import describe
from metapop.scenario.saving import data_digests, scenario_files

TIMES, DOSES = [0, 0.3, 0.4, 1], [0.7, 0.1, 5, 0.1]
AT = np.linspace(-0.5, 1.5, 201) + 1e-4
DATES = pd.to_datetime(["2020-02-27", "2020-02-28", "2020-03-02"])
PLANE = {"space": {"axes": ["lon", "lat"], "range": [[0, 2], [0, 3]]}}
CUBE = xr.DataArray(
    np.random.default_rng(1).random((4, 4, 3)), {"time": TIMES, "lat": [3, 2, 1, 0], "lon": [0, 1, 2]}
)


def load(file, changes=None, **keys):
    return scenario(fields={"dose": {"file": file, **keys}}, **changes or {})


def at(loaded, t, *y):
    return Evaluator(t=np.array(t, float), y=y)(field_node(loaded.fields["dose"]))


def table(times=TIMES, doses=DOSES, heading="t", **more):
    return pd.DataFrame({heading: times, "dose": doses, **more})


def test_a_table_as_people_save_it_needs_no_space(saved):
    loaded = load(saved("Day,dose (mg)\n0.4,5\n0,0.7\n1,0.1\n0.3,0.1"))
    assert at(loaded, AT) == pytest.approx(np.interp(AT, TIMES, DOSES))
    assert not loaded.axes
    assert describe(loaded)["Fields"] == ["dose: 0.1 to 5, linear between 4 times from t = 0 to 1"]


@pytest.mark.parametrize(
    ("file", "keys"),
    [
        (pd.Series(DOSES, TIMES), {}),
        (pd.Series(DOSES, pd.Index(TIMES, name="year"), name="mg"), {}),
        (pd.Series(DOSES, pd.to_timedelta(TIMES, "D")).to_xarray(), {}),
        (xr.DataArray(DOSES, {"time": TIMES}), {}),
        (xr.DataArray(DOSES, {"tau": TIMES}), {"time": "tau"}),
        (table(heading="tau"), {"time": "tau"}),
        (table(heading="day"), {"coordinates": ["day"]}),
        (table(rain=1.0), {}),
        (pd.DataFrame({"day": TIMES, "T": DOSES}), {}),
        (pd.DataFrame({"T": TIMES, "mg": DOSES}), {}),
        (xr.DataArray(DOSES, {"time": cftime.num2date(TIMES, "days since 2000-02-28", "noleap")}), {}),
        (pd.DataFrame({"t": TIMES, "y": DOSES}), {}),
        (pd.DataFrame({"day": TIMES, "mg per day": DOSES}), {}),
        (table(np.add(TIMES, 1990), heading="year"), {"origin": 1990}),
    ],
)
def test_other_forms_give_the_same(file, keys):
    loaded = load(file, **keys)
    assert at(loaded, AT) == pytest.approx(np.interp(AT, TIMES, DOSES))
    assert (loaded.axes, loaded.notes) == ((), ())


@pytest.mark.parametrize("interpolation", ["previous", "nearest"])
def test_held_values_are_exact_and_so_are_the_times_of_their_jumps(interpolation):
    loaded = load(table(), interpolation=interpolation)
    jumps = np.array([0.3, 0.4, 1] if interpolation == "previous" else [0.15, 0.35, 0.7])
    assert at(loaded, jumps).tolist() == DOSES[1:]
    assert at(loaded, [-1, *np.nextafter(jumps, 0), 9]).tolist() == [0.7, *DOSES]


def test_a_time_that_stands_twice_is_a_jump():
    loaded = load(table([0, 0.5, 0.5, 1, 1], [0, 1, 4, 2, 7]))
    assert at(loaded, [0.25, 0.5 - 1e-12, 0.5, 0.75, 1, 2]) == pytest.approx([0.5, 1, 4, 3, 7, 7])
    assert "has t = 0.5 twice" in loaded.notes[0]


@pytest.mark.parametrize(
    "file",
    [
        pd.Series([1, 2, 5], DATES),
        table(DATES, [1, 2, 5], "date"),
        table(["27.02.2020", "28.02.2020", "02.03.2020"], [1, 2, 5], "Datum"),
        table([20200227, 20200228, 20200302], [1, 2, 5], "day"),
        pd.DataFrame({"dose": [1, 2, 5]}, DATES),
        xr.DataArray([1, 2, 5], {"valid": DATES}),
        pd.Series([1, 2, 5], DATES.tz_localize("CET")).to_xarray(),
        xr.DataArray([1, 2, 5], {"n": ("n", [24, 48, 120], {"units": "hours since 2020-02-26"})}),
    ],
)
def test_dates_count_in_days(file):
    loaded = load(file)
    assert at(loaded, [0, 1, 3]) == pytest.approx([1, 2, 4])
    assert "t counts in days from 2020-02-27" in loaded.notes[-1]
    for origin in ("2020-02-28", datetime.date(2020, 2, 28), 1):
        loaded = load(file, origin=origin)
        assert at(loaded, 2) == pytest.approx(4)
        assert "counts in days" not in str(loaded.notes)


@pytest.mark.parametrize("interpolation", ["linear", "nearest", "previous"])
@pytest.mark.parametrize("form", ["array", "table", "file"])
def test_a_map_over_time_and_space(form, interpolation, tmp_path):
    CUBE.to_netcdf(tmp_path / "cube.nc")
    rows = CUBE.to_dataframe("dose").reset_index().sample(frac=1, random_state=1)
    file = {"array": CUBE, "table": rows, "file": tmp_path / "cube.nc"}[form]
    loaded, points = load(file, PLANE, interpolation=interpolation), np.random.default_rng(2).random((99, 3))
    t, lat, lon = (points * [1, 3, 2]).T
    held = np.take(TIMES, np.searchsorted(TIMES, t) - 1) if interpolation == "previous" else t
    exact = RegularGridInterpolator(
        [CUBE[name].values for name in CUBE.dims], CUBE.values, interpolation.replace("previous", "linear")
    )
    assert at(loaded, t, lon, lat) == pytest.approx(exact((held, lat, lon)))
    box = IntervalEvaluator(t=Interval(t - 0.2, t + 0.1), y=[Interval(y - 0.1, y) for y in (lon, lat)])
    low, high = box(field_node(loaded.fields["dose"]))
    assert ((low <= at(loaded, t, lon, lat)) & (at(loaded, t, lon, lat) <= high)).all()


def test_a_survey_with_the_day_of_each_place_is_a_map_in_space():
    loaded = load(pd.DataFrame({"day": [3, 1, 2], "y": [-5, 0, 5], "dose": [1, 2, 4]}))
    assert at(loaded, [0, 2], np.array(2.5)) == 3
    assert loaded.axis_names == ("y",)


def test_an_axis_may_still_be_called_day():
    loaded = load(table(heading="day"), {"space": {"axes": ["day"], "range": [0, 1]}})
    assert at(loaded, 0, np.array(0.4)) == 5


def test_a_field_may_be_called_as_the_time_is_in_capitals():
    assert scenario(fields={"T": table().rename(columns={"dose": "T"})}).fields["T"].values.max() == 5


def test_the_name_y_stays_free():
    assert not load(table(), {"game__strategies": ["x", "y"], "game__fitness": ["dose*y", 0]}).axes


@pytest.mark.parametrize(
    ("file", "keys", "note", "values"),
    [
        (table([0.5, 2], [1, 4]), {}, "starts at t = 0.5", [1, 1, 2]),
        (table([0, 0.5], [1, 4]), {}, "ends at t = 0.5", [1, 4, 4]),
        (table([0, 0.1], [1, 4]), {"interpolation": "previous"}, "ends at t = 0.1", [1, 4, 4]),
        (table([0, 0.1], [1, 0]), {"interpolation": "previous"}, "", [1, 0, 0]),
        (table([1990, 1991], [1, 4]), {}, "origin = 1990", [1, 1, 1]),
        (table([0], [3]), {}, "has only one time", [3, 3, 3]),
        (table([0, 0.5, 1], [1, None, 4]), {"fill": 0}, "", [1, 0, 4]),
        (table([0, 0.5, 1], [1, None, 4]), {"layout": "scattered"}, "", [1, 2.5, 4]),
    ],
)
def test_where_a_table_has_no_value(file, keys, note, values):
    loaded = load(file, **keys)
    assert at(loaded, [0, 0.5, 1]) == pytest.approx(values)
    assert [note in text for text in loaded.notes] == [True] * bool(note)


@pytest.mark.parametrize(
    ("file", "keys", "message"),
    [
        (table([0, 0.5, 1], [1, None, 4]), {}, r"dose: .*no value at \(time = 0.5\)"),
        (table([0, 0, 1, 1], site=list("PQPQ")), {}, "dose: .*the time 0 in 2 rows"),
        (table([0, 1, 2, 1]), {}, "dose: .*the time 1 in 2 rows"),
        (table(heading="day", year=2020), {}, "dose: .*day and year, which may each be the time"),
        (table(heading="tau"), {}, 'dose: .*time = "..."'),
        (table(), {"time": "day"}, 'dose: .*no column named "day"'),
        (table(), {"origin": "2020-01-01"}, "dose.origin: is a date, but"),
        (table(), {"origin": "1/2/2020"}, "dose.origin: .*as in"),
        (table(heading="y"), {"interpolation": "previous"}, "dose.interpolation: is for a map over time"),
    ],
)
def test_what_is_refused(file, keys, message):
    with pytest.raises(metapop.ScenarioError, match=f"fields.{message}"):
        load(file, **keys)


def test_dated_maps_do_not_count_from_different_days():
    with pytest.raises(metapop.ScenarioError, match=r'fields\.rain\.origin: missing.*"2020-02-27"'):
        scenario(fields={"dose": pd.Series(1.0, DATES), "rain": pd.Series(1.0, DATES[1:])})


@pytest.mark.parametrize(
    ("file", "changes", "keys"),
    [
        (table([0, 0.5, 0.5, 1]), {}, {}),
        (table([0], [3]), {}, {}),
        (pd.Series([1, 2, 5], DATES), {}, {"origin": "2020-02-28 06:00", "interpolation": "previous"}),
        (table(), {"parameters": {"lag": 0.1}}, {"origin": "-lag"}),
        (table(), {"space": {"axes": ["T"]}}, {"time": "t"}),
        (CUBE, PLANE, {"interpolation": "nearest"}),
    ],
)
def test_its_copy_is_the_same_map(file, changes, keys, tmp_path):
    loaded = load(file, changes, **keys)
    (tmp_path / "inputs").mkdir()
    for path, data in scenario_files(loaded).items():
        (tmp_path / path).write_bytes(data)
    copy = metapop.load_scenario(tmp_path / "scenario.toml")
    assert (data_digests(copy), copy.axes) == (data_digests(loaded), loaded.axes)


def test_rest_points_are_not_traced_over_an_origin_as_if_it_did_nothing():
    loaded = load(table(), {"parameters": {"lag": 0}, "game__fitness": ["dose - a", 0]}, origin="lag")
    with pytest.raises(metapop.ScenarioError, match="lag sets how a map is read"):
        metapop.equilibria(loaded, axis="lag")
