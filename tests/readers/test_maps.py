import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.interpolate import RegularGridInterpolator
from support import assert_mean, assert_same, everywhere, final, scenario

import metapop
from metapop import plots
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.intervals import Interval, IntervalEvaluator
from metapop.vector import linking

# Cell centres 30 m apart, in a projection's millions.
EAST, NORTH = 500_015 + 30.0 * np.arange(5), 4_100_015 + 30.0 * np.arange(4)
HEIGHT = np.random.default_rng(1).integers(0, 1000, (5, 4)) / 10
SPACE = {"axes": ["east", "north"], "range": [[EAST[0], EAST[-1]], [NORTH[0], NORTH[-1]]]}


def grid(values=HEIGHT, **coordinates):
    coordinates = coordinates or {"east": EAST, "north": NORTH}
    return xr.DataArray(values, coordinates, list(coordinates), "h")


def as_csv(array, name="map.csv"):
    array.to_dataframe().reset_index().sample(frac=1, random_state=0).to_csv(name, index=False)
    return name


def as_geotiff(values, **options):
    rasterio = pytest.importorskip("rasterio")
    north_up = rasterio.Affine(30, 0, 500_000, 0, -30, 4_100_120)
    with rasterio.open(
        "map.tif", "w", "GTiff", 5, 4, 1, dtype=values.dtype, **({"transform": north_up} | options)
    ) as file:
        file.write(values.T[::-1], 1)
        file.scales = [0.1 if values.dtype.kind == "i" else 1]
    return "map.tif"


def as_esri(corner):
    origin = "xllcorner 500000\nyllcorner 4100000" if corner else "XLLCENTER 500015\nYLLCENTER 4100015"
    np.savetxt(
        "map.asc", HEIGHT.T[::-1], "%g", header=f"ncols 5\nnrows 4\n{origin}\ncellsize 30", comments=""
    )
    return "map.asc"


def as_netcdf(array, **options):
    array.to_netcdf("map.nc", **options)
    return "map.nc"


def field(file, space=SPACE, **options):
    return scenario(space=space, fields={"h": {"file": file, **options}}).fields["h"]


FILES = {
    "csv": lambda: as_csv(grid()),
    "csv of x and y": lambda: as_csv(grid(x=EAST, y=NORTH).rename("elevation")),
    "netcdf": lambda: as_netcdf(grid()),
    "netcdf 3, descending and transposed": lambda: as_netcdf(
        grid(lon=EAST, lat=NORTH)[:, ::-1].T.expand_dims("time"), format="NETCDF3_CLASSIC"
    ),
    "geotiff": lambda: as_geotiff(HEIGHT),
    "geotiff of scaled integers": lambda: as_geotiff(np.rint(10 * HEIGHT).astype("int16")),
    "esri by its corner": lambda: as_esri(True),
    "esri by its centre": lambda: as_esri(False),
}


@pytest.mark.parametrize("kind", FILES)
def test_every_format_gives_the_same_map(kind):
    found = field(FILES[kind]())
    np.testing.assert_array_equal(np.concatenate(found.points), [*EAST, *NORTH])
    np.testing.assert_allclose(found.values, HEIGHT, rtol=1e-15)


def test_a_raster_follows_the_axes_names_and_asks_when_in_doubt():
    file = as_geotiff(HEIGHT)
    np.testing.assert_array_equal(field(file, {"axes": ["lat", "lon"]}).values, HEIGHT.T)
    np.testing.assert_array_equal(field(file, {"axes": ["y", "z"]}, coordinates=["x", "y"]).values, HEIGHT)
    for doubtful in (file, as_netcdf(grid(x=EAST, y=NORTH))):
        with pytest.raises(metapop.ScenarioError, match="coordinates = "):
            field(doubtful, {"axes": ["y", "z"]})


@pytest.mark.parametrize(
    "write",
    [
        as_csv,
        as_netcdf,
        lambda array: as_csv(array.stack(k=[...]).dropna("k").unstack()),
        lambda array: as_geotiff(array.fillna(-1).to_numpy(), nodata=-1),
    ],
)
def test_a_missing_cell_is_named_or_filled(write):
    holed = grid().copy()
    holed[1, 2] = np.nan
    with pytest.raises(metapop.ScenarioError, match=r"fields\.h: .*east = 500045, north = 4100075.*fill"):
        field(file := write(holed))
    np.testing.assert_array_equal(field(file, fill="-1/2").values, holed.fillna(-0.5))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("y,h\n0,1\n1,2\n0,3\n", "line 2 and line 4 have the same y"),
        ("y,h\n0,1\n", "two or more values of y"),
        ("y,p,q\n0,1,2\n1,2,3\n", "variable = "),
        ("z,h\n0,1\n1,2\n", "do not match y"),
        ("y,h\n0,1\n,2\n", "line 3: y is empty"),
        ("y,h\n0,1\n1,inf\n", 'line 3: h is "inf"'),
        ("CDF\x01 and no more", "damaged"),
    ],
)
def test_a_faulty_map_is_refused(tmp_path, text, said):
    (tmp_path / "map.csv").write_text(text)
    with pytest.raises(metapop.ScenarioError, match=said):
        field("map.csv", {"axes": ["y"]})


def test_a_map_that_misses_the_window_is_pointed_out():
    spec = scenario(space__axes=["east", "north"], fields={"h": {"file": as_csv(grid())}})
    assert "outside space.range" in spec.notes[0]


@pytest.mark.parametrize("east", [EAST, EAST + np.array([0, -20, 7, 1, 0])], ids=["even", "uneven"])
def test_compiled_values_and_slopes_agree_with_scipy_and_their_bounds_hold(east):
    formulas = {"value": "h", "across": "slope(h, east)", "up": "slope(h, north)"}
    places = np.random.default_rng(2).uniform([499_990, 4_099_990], [500_160, 4_100_130], (40, 2))
    reference = RegularGridInterpolator((east, NORTH), HEIGHT)

    def exact(at):
        return reference(np.clip(at, *np.transpose(SPACE["range"])))

    slopes = [(exact(places + step) - exact(places - step)) / 2**-9 for step in 2**-10 * np.eye(2)]
    spec = scenario(
        space=SPACE, fields={"h": {"file": as_csv(grid(east=east, north=NORTH))}}, observables=formulas
    )
    model = metapop.MetapopModel(spec)
    for place, *expected in zip(places, exact(places), *slopes, strict=True):
        model.tracked_agents[0].y = place
        np.testing.assert_allclose([model.summary[f"{name}_mean"] for name in formulas], expected, atol=1e-7)
    for formula in spec.observables.values():
        low, high = IntervalEvaluator(y=[Interval(row - 1, row + 4) for row in places.T])(formula.node)
        values = Evaluator(y=places.T)(formula.node)
        assert ((low <= values + 1e-9) & (values <= high + 1e-9)).all()


@pytest.mark.long
def test_a_population_climbs_a_gradient():
    """dy = U' dt + σ dW settles on the density exp(2U/σ²), here Laplace's with scale 1/2."""
    row = final(
        fields={"h": {"file": as_csv(grid([-20, 0, -20], y=[-20, 0, 20]))}},
        motion={"drift": "slope(h)", "diffusion": 1},
        observables={"far": "abs(y)"},
        run={"duration": 10, "agents": 20_000, "seed": 1, "steps": 4000},
    )
    assert_mean(row, "far", 0.5, bias=0.003)


def test_a_map_serves_as_the_start_and_as_a_mutation_rate():
    """The start has the density 2y on [0, 1], and each then jumps at the rate 20y."""
    row = final(
        fields={"h": {"file": as_csv(grid([0, 10], y=[0, 1]))}},
        space__range=[0, 1],
        initial={"density": "h"},
        game__payoff=everywhere("h"),
        mutation={"rate": 1, "fraction": 0.1},
        run__agents=20_000,
    )
    assert_mean(row, "y", 2 / 3)
    assert_mean(row, "mutations", 40 / 3)


@pytest.mark.long
@pytest.mark.may_warn("off the map", "the mesh is too coarse")
def test_the_solver_reads_maps_too():
    fields = {"h": {"file": as_csv(grid([0, 2, 1], y=[-1, 0, 2]))}}
    spec = scenario(
        fields=fields, game__fitness=["h", 1], motion__diffusion=0.7, run__agents=50_000, record__frames=4
    )
    assert metapop.compare(metapop.simulate(spec), metapop.solve(spec, "feynman-kac", resolution=32)).agree


@pytest.mark.long
def test_a_result_folder_keeps_its_map_and_another_map_compiles_nothing(tmp_path):
    def run(values):
        fields, start = {"h": {"file": as_csv(grid(values)), "fill": 0}}, [EAST[2], NORTH[1]]
        settings = {
            "game__fitness": ["h/100", 0],
            "motion__diffusion": 20,
            "initial__y": start,
            "run__agents": 500,
        }
        return metapop.simulate(scenario(space=SPACE, fields=fields, **settings))

    first, compiled = run(HEIGHT), len(linking._kernels)
    assert run(-HEIGHT).summary["a_mean"].iloc[-1] == pytest.approx(1 - first.summary["a_mean"].iloc[-1])
    assert len(linking._kernels) == compiled
    folder = first.save("result").rename("moved")
    (tmp_path / "map.csv").unlink()
    assert_same(metapop.simulate(folder / "scenario.toml"), first)
    assert (folder / "figures/fields.png").is_file()

    from matplotlib.figure import Figure

    backdrop = plots.plot_occupancy(first, ax=Figure().add_subplot()).images[0].get_array()
    np.testing.assert_allclose(backdrop[[0, 0, -1], [0, -1, 0]], HEIGHT[[0, -1, 0], [0, 0, -1]])


@pytest.mark.long
def test_a_large_table_reads_as_a_small_one_does():
    values = np.random.default_rng(3).random((300, 200))
    values[250, 7] = np.nan
    table = grid(values, east=np.arange(300) / 7, north=np.arange(200) / 3).to_dataframe()
    table.to_csv("map.csv", sep=";", decimal=",")
    np.testing.assert_array_equal(field("map.csv", fill=0).values, np.nan_to_num(values))
    pd.concat([table, pd.DataFrame({"h": ["high"]}, [(1, 1)])]).to_csv(
        "map.csv", index_label=["east", "north"]
    )
    with pytest.raises(metapop.ScenarioError, match="line 60002"):
        field("map.csv", fill=0)
