"""Maps with missing cells, odd layouts and other longitudes."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.interpolate import LinearNDInterpolator
from support import assert_same, scenario

import metapop
from metapop import ScenarioError
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.interpolation import field_node
from metapop.readers.maps import request

SPACE = {"axes": ["lon", "lat"], "range": [[0, 3], [0, 2]]}
LON, LAT = [0.5, 1.5, 2.5], [0.5, 1.5]
# By (lon, lat).
VALUES = np.array([[4, 1], [5.5, 2], [6, 3]])
HEADER = "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n"


def loaded(file, space=SPACE, **options):
    return scenario(
        space=space, initial__y=np.mean(space["range"], axis=-1), fields={"m": {"file": file, **options}}
    )


def values(file, **options):
    return loaded(file, **options).fields["m"].values


def at(spec, places):
    return Evaluator(y=np.transpose(places).astype(float))(field_node(spec.fields["m"]))


def array(data=VALUES, lon=LON, lat=LAT):
    return xr.DataArray(data, {"lon": lon, "lat": lat}, ["lon", "lat"], "m")


def as_netcdf(kind, odd, fill_value=None, **attributes):
    with netCDF4.Dataset("map.nc", "w") as file:
        for name, points in (("lon", LON), ("lat", LAT)):
            file.createDimension(name, len(points))
            file.createVariable(name, "f8", name)[:] = points
        variable = file.createVariable("m", kind, ("lon", "lat"), fill_value=fill_value)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attributes)
        variable[:] = [[4, 1], [odd, 2], [6, 3]]
    return "map.nc"


@pytest.mark.parametrize(
    ("kind", "odd", "attributes"),
    [
        *((kind, netCDF4.default_fillvals[kind], {}) for kind in ("i2", "u2", "i4", "f4", "f8")),
        ("i2", -32767, {"scale_factor": 0.5, "add_offset": 10.0}),
        ("i2", 120, {"valid_range": np.array([0, 100], "i2"), "scale_factor": 0.5}),
        ("f4", -1, {"valid_min": np.float32(0)}),
        ("u1", 200, {"valid_max": np.uint8(100)}),
        ("i2", -5, {"missing_value": np.int16(-5)}),
        ("i2", -5, {"fill_value": -5}),
    ],
)
def test_netcdf_is_masked_as_the_conventions_say(kind, odd, attributes):
    path = as_netcdf(kind, odd, **attributes)
    expected = np.array([[4, 1], [0, 2], [6, 3]]) * attributes.get("scale_factor", 1) + attributes.get(
        "add_offset", 0
    )
    expected[1, 0] = 50
    for source in (path, xr.load_dataarray(path), xr.load_dataarray(path, mask_and_scale=False)):
        np.testing.assert_array_equal(values(source, fill=50), expected)
        with pytest.raises(ScenarioError, match=r"no value at \(lon = 1.5, lat = 0.5\)"):
            values(source)


def test_a_valid_range_in_other_units_or_as_text_masks_nothing_sound():
    for limits in (np.array([100, 200], "f4"), "100, 200"):
        path = as_netcdf("i2", 5, add_offset=150.0, valid_range=limits)
        for source in (path, xr.load_dataarray(path)):
            np.testing.assert_array_equal(values(source), 150 + np.floor(VALUES))


def test_a_valid_range_does_not_outlive_arithmetic():
    kelvin = xr.load_dataarray(as_netcdf("f4", 5.5, valid_range=np.array([0, 10], "f4")))
    np.testing.assert_array_equal(values((kelvin - 20).assign_attrs(kelvin.attrs)), VALUES - 20)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        HEADER + "1 2 3\n4 NA 6",
        HEADER.upper().replace("\n", "\r\n") + "\r\n1,0\t2,0\t3\r\n4\tnan\t6\r\n\r\n",
        HEADER + "NODATA_value -3.4028234663853e+38\n1 2 3\n4 -3.4028235e+38 6",
        HEADER + "NODATA_value *\n1 2\n3\n4 *\n6",
        HEADER.replace("cellsize 1", "dx 1\ndy 1").replace("corner 0", "center 0.5")
        + "nodata_value 0\n1 2 3 4 0 6",
    ],
)
def test_esri_grids(written, text, encoding):
    spec = loaded(written(text, encoding), fill=5.5)
    np.testing.assert_array_equal(spec.fields["m"].values, VALUES)
    assert [line.tolist() for line in spec.fields["m"].points] == [LON, LAT]
    assert not spec.notes


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (HEADER + "1 2 3\n4 6", "line 7 has 2 values"),
        (HEADER + "1 2\n3 4 5 6", "2 rows of 3"),
        (HEADER + "1 2\n3 4\n5 6", "line 6 has 2 values"),
        (HEADER + "1 2 3\n4 5 6\n7 8 9", "has 3 lines of 3 values"),
        (HEADER + "1 2 3\n4 sea 6", 'line 7: "sea" is not a number'),
        (HEADER.replace("cellsize", "celsize") + "1 2 3\n4 5 6", 'did you mean "cellsize"'),
        (HEADER.replace("xllcorner 0\n", "") + "1 2 3\n4 5 6", "xllcorner"),
        (HEADER.replace("ncols 3", "ncols 300000000"), "may have 100,000,000"),
    ],
)
def test_an_esri_grid_that_does_not_fit_its_header_is_refused(written, text, said):
    with pytest.raises(ScenarioError, match=r"fields\.m: .*table\.txt") as error:
        loaded(written(text), fill=0)
    assert said in str(error.value)


@pytest.mark.parametrize("mark", [-999, -9999, -99.9, 9999, -32768, -3.4e38, 1e20])
def test_an_undeclared_mark_is_pointed_out_and_can_be_declared(mark):
    stored = np.finfo("f4").min if mark == -3.4e38 else mark
    holed = array(np.where(VALUES == 5.5, stored, VALUES).astype("f4"))
    (note,) = loaded(holed).notes
    assert note.startswith("fields.m: ") and "1 of 6 cells" in note
    for declared in (mark, [7, mark], float(note.partition("missing = [")[2].partition("]")[0])):
        spec = loaded(holed, missing=declared, fill=5.5)
        assert (spec.fields["m"].values.tolist(), spec.notes) == (VALUES.tolist(), ())
    assert not loaded(holed, missing=[]).notes


@pytest.mark.parametrize(
    "data",
    [
        [[0, 0], [0, 1000], [0, 0]],
        [[-999, -900], [-1200, 5], [0, 3]],
        [[1, 10], [100, 1e3], [1e4, 1e6]],
        [[0, 99], [50, 20], [0, 3]],
    ],
)
def test_a_wide_range_of_values_is_no_outlier(data):
    assert not loaded(array(data)).notes


def test_two_marks_do_not_hide_each_other():
    assert "missing = [-999, -888]" in loaded(array([[1, 3], [-999, -888], [2, 2]])).notes[0]


def test_a_mark_may_be_a_word_or_a_stored_number(written):
    np.testing.assert_array_equal(
        values(written(",0.5,1.5,2.5\n0.5,4,?,6\n1.5,1,2,3"), missing="?", fill=5.5), VALUES
    )
    assert values(as_netcdf("i2", -999, scale_factor=0.1), missing=-999, fill=50)[1, 0] == 50


@pytest.mark.parametrize(
    ("text", "is_noted"),
    [
        (",0.5,1.5,2.5\n1.5,1,2,3\n0.5,4,5.5,6", True),
        ("0.5,1.5,2.5\n1.5,1,2,3\n0.5,4,5.5,6", True),
        ("lat\\lon,0.5,1.5,2.5\n1.5,1,2,3\n0.5,4,5.5,6", False),
        ("longitude,0.5,1.5\n0.5,4,1\n1.5,5.5,2\n2.5,6,3", False),
    ],
)
def test_a_matrix_with_coordinates(saved, text, is_noted, request):
    if "xlsx" in request.node.name and text[0].isdigit():
        text = "," + text  # A spreadsheet has no rows that are longer than their headings.
    spec = loaded(saved(text))
    np.testing.assert_array_equal(spec.fields["m"].values, VALUES)
    assert ["lon in its first row" in note for note in spec.notes] == [True] * is_noted


def test_a_matrix_needs_its_coordinates_and_a_known_direction(written):
    with pytest.raises(ScenarioError, match="leave the corner empty"):
        loaded(written("1,2,3\n4,5,6\n7,8,9"))
    path, space = written(",0.5,1.5\n0.5,4,1\n1.5,5.5,2\n2.5,6,3"), SPACE | {"axes": ["y", "z"]}
    with pytest.raises(ScenarioError, match='"columns", "rows"'):
        loaded(path, space)
    np.testing.assert_array_equal(values(path, space=space, coordinates=["rows", "columns"]), VALUES)


SITES = np.random.default_rng(1).uniform(0, [3, 2], (60, 2)).round(3)
WAVES = np.sin(2 * SITES[:, 0]) + SITES[:, 1] ** 2


@pytest.mark.parametrize("fill", [None, 0])
def test_scattered_sites_are_interpolated(saved, fill):
    table = pd.DataFrame(
        {
            "name": [f"S{k}" for k in range(60)],
            "lon": SITES[:, 0],
            "lat": SITES[:, 1],
            "depth": WAVES.round(6),
        }
    )
    spec = loaded(saved(table.to_csv(index=False)), fill=fill)
    places = np.random.default_rng(2).uniform([0.7, 0.5], [2.3, 1.5], (200, 2))
    np.testing.assert_allclose(at(spec, places), LinearNDInterpolator(SITES, WAVES)(places), atol=0.01)
    np.testing.assert_allclose(at(spec, SITES), WAVES, atol=1e-6)
    assert "60 scattered sites" in spec.notes[-1]


def test_beyond_scattered_sites_the_map_has_the_value_at_their_outline():
    diamond = pd.DataFrame({"lon": [1, 2, 1, 0], "lat": [0, 1, 2, 1], "m": [0, 4, 8, 2]})
    np.testing.assert_allclose(at(loaded(diamond), [[2, 2], [0, 0], [2, 0.5]]), [6, 1, 3])
    assert at(loaded(diamond, fill=-1), [[2, 2]]) == -1
    assert at(loaded(diamond, interpolation="nearest"), [[1, 0.3], [1.8, 1.1]]).tolist() == [0, 4]
    assert at(loaded(diamond, layout="grid", fill=-1), [[1, 1]]) == -1


def test_stations_in_netcdf_and_sites_on_three_axes():
    stations = {"lon": SITES[:, 0], "lat": SITES[:, 1], "m": WAVES}
    xr.Dataset({name: ("station", column) for name, column in stations.items()}).to_netcdf("stations.nc")
    np.testing.assert_allclose(at(loaded("stations.nc"), SITES), WAVES, atol=1e-9)
    cloud = pd.DataFrame(np.random.default_rng(3).random((200, 3)), columns=list("uvw"))
    spec = loaded(cloud.assign(m=cloud @ [1, 2, 3]), {"axes": list("uvw"), "range": [0, 1]})
    assert at(spec, [[0.4, 0.5, 0.6]]) == pytest.approx(3.2)


def test_sites_on_both_sides_of_the_date_line_are_neighbours():
    lon, lat = np.array([[178, 178, 179, 181, 182, 182], [-19, -15, -17.2, -16.8, -19.5, -14.5]])
    sites = pd.DataFrame({"lon": (lon + 180) % 360 - 180, "lat": lat, "m": lon - 178})
    spec = loaded(sites, SPACE | {"range": [[178, 182], [-19, -15]]}, fill=-9)
    np.testing.assert_allclose(at(spec, [[179, -16], [180, -17]]), [1, 2])


def test_a_grid_with_a_site_out_of_line_gets_no_holes():
    lon, lat = np.mgrid[:3, :3].reshape(2, -1) + 0.0
    lon[4] += 0.05
    assert values(pd.DataFrame({"lon": lon, "lat": lat, "m": 5}), fill=0) == pytest.approx(5)


def test_patches_on_a_filled_background_stay_a_grid():
    lon, lat = np.nonzero(patches := np.random.default_rng(5).random((20, 20)) < 0.3)
    spec = loaded(pd.DataFrame({"lon": lon, "lat": lat, "m": 1}), fill=0)
    np.testing.assert_array_equal(spec.fields["m"].values, patches)
    assert '"scattered" interpolates' in spec.notes[0]


def test_the_column_of_values_is_never_a_guess_in_silence(written):
    with pytest.raises(ScenarioError, match="variable = "):
        loaded(written("id,lon,lat,cover\n1,0,0,wood\n2,0,1,field\n3,1,0,field\n4,1,1,wood"))
    assert values(written("lon,m (sd),value,place\n0,9,1,Aisne\n3,9,5,Total")).tolist() == [1, 5]
    assert "without Lat_dd" in loaded(written("lon,Lat_dd,m\n0,0,1\n3,1,2")).notes[0]


def test_sites_on_a_line_are_refused():
    with pytest.raises(ScenarioError, match="lie on a line"):
        loaded(pd.DataFrame({"lon": [0, 1, 2, 3], "lat": [0, 1, 2, 3], "m": 1}))


def test_a_grid_with_a_coast_stays_a_grid():
    lon, lat = np.mgrid[:30, :20].reshape(2, -1) / 10
    land = pd.DataFrame({"lon": lon, "lat": lat, "m": 1.0})[np.abs(lat - 2 * lon / 3) < 0.25]
    found = values(land, fill=0)
    assert (found.shape, found.sum()) == ((30, 20), len(land))
    assert values(land, layout="scattered") == pytest.approx(1)


@pytest.mark.parametrize("spoil", [lambda v: v + 1e-15, lambda v: v.astype("f4"), lambda v: v.round(3)])
def test_coordinates_that_differ_by_rounding_are_one_line(spoil):
    lon, lat = np.mgrid[:10, :7].reshape(2, -1) / 3
    data, some = np.arange(70.0), np.random.default_rng(4).random((2, 70)) < 0.4
    lon, lat = np.where(some, spoil(np.array([lon, lat])), [lon, lat])
    spec = loaded(pd.DataFrame({"lon": lon, "lat": lat, "m": data}))
    assert (spec.fields["m"].values.ravel().tolist(), spec.notes) == (data.tolist(), ())


def test_close_lines_that_make_a_step_stay_apart():
    step = array([[0, 0], [0, 0], [1, 1], [1, np.nan]], lon=[0, 1 - 1e-9, 1, 3]).to_dataframe().dropna()
    assert at(loaded(step, fill=1), [[0.999, 1], [1, 1]]).tolist() == [0, 1]


@pytest.mark.parametrize("boundary", ["open", "periodic", "reflect"])
@pytest.mark.parametrize(
    ("lon", "window"),
    [
        (np.arange(0, 360, 2.0), [-180, 180]),
        (np.arange(-179, 180, 2.0), [0, 360]),
        (np.arange(0, 361, 2.0), [-30, 40]),
        (np.arange(250, 301, 2.0), [-110, -60]),
        (np.r_[0:31:2, 340:360:2], [-20, 30]),
    ],
)
def test_longitudes_are_the_same_after_a_turn(lon, window, boundary):
    globe = array(np.sin(np.radians(lon))[:, None] * [1, 1], lon=lon)
    spec = loaded(globe, {"axes": ["east", "north"], "range": [window, [0, 2]], "boundary": boundary})
    east = np.linspace(*window, 1001)
    np.testing.assert_allclose(
        at(spec, np.c_[east, 0 * east]), np.sin(np.radians(east)), atol=np.radians(2) ** 2 / 8
    )
    (note,) = spec.notes
    assert "longitudes" in note


def test_a_globe_goes_on_past_an_open_window_and_other_axes_do_not_turn(written):
    lon = np.arange(0, 360, 10.0)
    globe, space = (
        array(np.sin(np.radians(lon))[:, None] * [1, 1], lon=lon),
        SPACE | {"range": [[0, 360], [0, 2]]},
    )
    assert at(loaded(globe, space), [[-90, 1]]) == pytest.approx(-1)
    esri = written("ncols 4\nnrows 2\nxllcorner 0\nyllcorner -90\ncellsize 90\n1 2 3 4\n1 2 3 4")
    assert at(loaded(esri, {"axes": ["u", "v"], "range": [-90, 90]}), [[-45, 0]]) == 4
    plot = written("ncols 4\nnrows 2\nxllcorner 0\nyllcorner 0\ndx 90\ndy 9\n1 2 3 4\n1 2 3 4")
    assert at(loaded(plot, {"axes": ["u", "v"], "range": [0, 360]}), [[0, 0]]) == 1
    metres = loaded(globe.rename(lon="x", lat="y"), {"axes": ["x", "y"], "range": [[-180, 180], [0, 2]]})
    assert at(metres, [[-90, 1]]) == 0
    assert "48.6% of space.range is off the map" in metres.notes[0]


@pytest.mark.long
def test_a_data_array_is_saved_and_runs_again():
    lon = np.arange(0, 360, 30.0)
    globe = array(np.cos(np.radians(lon))[:, None] * [1, 2], lon=lon).T.expand_dims(
        time=[np.datetime64("2020-01-01")]
    )
    changes = {
        "initial__y": [-100, 1],
        "motion__diffusion": [20, 0],
        "game__fitness": ["m", 0],
        "run__agents": 50,
    }
    first = metapop.simulate(
        scenario(space=SPACE | {"range": [[0, 360], [0, 2]]}, fields={"m": globe}, **changes)
    )
    assert_same(metapop.simulate(first.save("result", figures=False) / "scenario.toml"), first)


@pytest.mark.parametrize(
    ("source", "said"),
    [
        (xr.DataArray(VALUES, dims=["lon", "lat"]), "no coordinates"),
        (array().astype(str), "real numbers"),
        (array().rename(lon="k"), "do not match"),
    ],
)
def test_a_faulty_data_array_is_refused(source, said):
    with pytest.raises(ScenarioError, match=rf"fields\.m: the DataArray: .*{said}"):
        scenario(space=SPACE, fields={"m": source})


def test_the_limit_on_cells_holds_for_every_form(written, monkeypatch):
    monkeypatch.setattr(request, "MAX_MAP_CELLS", 5)
    for source in (array() + 1, (array() + 1).to_dataframe(), written(",1,2,3\n1,0,0,0\n2,0,0,0")):
        with pytest.raises(ScenarioError, match="may have 5"):
            loaded(source)
