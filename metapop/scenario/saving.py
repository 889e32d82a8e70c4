"""A scenario as files that run anywhere."""

from copy import deepcopy
from functools import lru_cache

import tomli_w

from metapop.formulas.interpolation import Field
from metapop.readers import netcdf
from metapop.scenario.scenario import Scenario
from metapop.scenario.starts.laws import Table
from metapop.scenario.starts.table import table_text


def scenario_files(scenario: Scenario) -> dict[str, bytes]:
    """The contents of `scenario.toml` and of each table and map that it reads, by relative path."""
    document, files = deepcopy(dict(scenario.document)), {}
    sections = document["initial"] if isinstance(document["initial"], list) else [document["initial"]]
    for position, (section, law) in enumerate(zip(sections, scenario.initial.components, strict=True), 1):
        if isinstance(law, Table):
            section["file"] = f"inputs/initial_{position}.csv"
            files[section["file"]] = table_text(law, scenario.state_names).encode()
    for position, (name, field) in enumerate(scenario.fields.items(), 1):
        document["fields"][name] = {"file": f"inputs/field_{position}.nc"}
        document["fields"][name] |= {"interpolation": "nearest"} if field.nearest else {}
        files[f"inputs/field_{position}.nc"] = _netcdf(field, name, scenario.axis_names)
    return {"scenario.toml": tomli_w.dumps(document).encode(), **files}


@lru_cache(maxsize=4)
def _netcdf(field: Field, name: str, axis_names: tuple[str, ...]) -> bytes:
    import xarray as xr

    coordinates = {axis_names[axis]: points for axis, points in zip(field.axes, field.points, strict=True)}
    return netcdf.as_bytes(xr.Dataset({name: (list(coordinates), field.values)}, coordinates))
