"""A scenario as files that run anywhere."""

import csv
import io
from collections.abc import Mapping
from copy import deepcopy
from functools import lru_cache
from hashlib import sha256
from typing import Any

import numpy as np
import tomli_w

from metapop.formulas.expression import Formula
from metapop.formulas.interpolation import Field
from metapop.readers import netcdf
from metapop.scenario.base.network import Network
from metapop.scenario.base.roles import Role
from metapop.scenario.base.unchecked import sections_of
from metapop.scenario.naming import SAVED_FILE, is_name
from metapop.scenario.scenario import Scenario
from metapop.scenario.sections.field_times import origin_without_dates
from metapop.scenario.starts.laws import Table
from metapop.wording import unused_name


def scenario_files(scenario: Scenario) -> dict[str, bytes]:
    """Return the contents of `scenario.toml` and of each table and map that it reads, by relative path."""
    document, files, network = with_payoffs_written(scenario), {}, scenario.network
    if network and not network.shape:
        paths = {key: f"inputs/{key}.parquet" for key in ("patches", "edges")}
        document["network"] = {**paths, "directed": network.is_directed}
        files = dict(zip(paths.values(), map(_parquet, network_columns(network)), strict=True))
    # A run does not read the data of a fit, and their path would lead nowhere.
    document.get("fit", {}).pop("data", None)
    sections = initial if isinstance(initial := document.get("initial", {}), list) else [initial]
    for position, (section, law) in enumerate(zip(sections, scenario.initial.components, strict=True), 1):
        if isinstance(law, Table) and network:
            _keep(section, ["weight", "mutant"], file=f"inputs/initial_{position}.parquet")
            if (site := unused_name("patch", scenario.strategies)) != "patch":
                section["columns"] = {"site": site}
            starts = dict(zip(scenario.strategies, law.states, strict=True))
            files[section["file"]] = _parquet({site: network.names, **starts})
        elif isinstance(law, Table):
            _keep(section, ["weight", "mutant"], file=f"inputs/initial_{position}.csv")
            files[section["file"]] = _table_text(law, scenario.strategies + scenario.axis_names).encode()
    for position, (name, field) in enumerate(scenario.fields.items(), 1):
        section = document["fields"][name]
        # The copy has no missing cells, but a parameter may be there for the fill alone.
        kept = ["interpolation", "fill", "origin", *["missing"] * (section.get("missing") == [])]
        _keep(section, kept, file=f"inputs/field_{position}.nc")
        if field.clock:
            section["time"] = "t"
            if "origin" in section:
                section["origin"] = origin_without_dates(section["origin"], field.clock)
        files[section["file"]] = _netcdf(field, name, scenario.axis_names)
    named = {"name": scenario.name} if is_name(scenario.name) else {}
    return {SAVED_FILE: tomli_w.dumps(named | document).encode(), **files}


def with_payoffs_written(scenario: Scenario) -> dict[str, Any]:
    """Return a copy of its document, with the entries of any file of payoffs in place of that."""
    document = deepcopy(dict(scenario.document))
    for section, role in _payoff_files(document, scenario):
        section["payoff"] = [[_as_written(entry) for entry in row] for row in role.payoff]
    return document


def data_digests(scenario: Scenario) -> list[str]:
    """Return the digests of the tables and maps, which the document only names."""
    tables = [law for law in scenario.initial.components if isinstance(law, Table)]
    found = [table.digest for table in tables] + [field.digest for field in scenario.fields.values()]
    if scenario.network and not scenario.network.shape:
        found.append(scenario.network.digest)
    for _, role in _payoff_files(scenario.document, scenario):
        texts = [[formula.text for formula in row] for row in role.payoff]
        found.append(sha256(repr(texts).encode()).hexdigest())
    return found


def _payoff_files(document: Mapping[str, Any], scenario: Scenario) -> list[tuple[dict[str, Any], Role]]:
    pairs = zip(sections_of(document, "game"), scenario.game.roles, strict=True)
    return [(section, role) for section, role in pairs if isinstance(section.get("payoff"), dict)]


def _as_written(formula: Formula) -> float | str:
    return formula.node.value if formula.node.op == "number" else formula.text


def _keep(section: dict[str, Any], keys: list[str], file: str) -> None:
    """Keep only these keys. The others say how to read the original, and the copy is plain."""
    kept = {key: section[key] for key in keys if key in section}
    section.clear()
    section.update(file=file, **kept)


def _table_text(table: Table, names: tuple[str, ...]) -> str:
    """Return CSV that reads back to the same bits."""
    text = io.StringIO()
    rows = np.vstack([table.states, *table.variables.values()]).T.tolist()
    csv.writer(text, lineterminator="\n").writerows([[*names, *table.variables], *rows])
    return text.getvalue()


def network_columns(network: Network) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the tables of its patches and of its links."""
    import pyarrow as pa

    names, links = pa.array(network.names), network.incoming
    once = slice(None) if network.is_directed else links.others <= links.owners
    ends = {"from": names.take(links.others[once]), "to": names.take(links.owners[once])}
    return {**network.columns, "patch": names}, {**ends, "weight": links.weights[once]}


def _parquet(columns: dict[str, Any]) -> bytes:
    """Unlike CSV, it keeps names as text and numbers to the bit, and is quick for millions of rows."""
    import pyarrow.parquet

    pyarrow.parquet.write_table(pyarrow.table(columns), data := io.BytesIO())
    return data.getvalue()


@lru_cache(maxsize=4)
def _netcdf(field: Field, name: str, axis_names: tuple[str, ...]) -> bytes:
    import xarray as xr

    coordinates = {axis_names[axis]: points for axis, points in zip(field.axes, field.places, strict=True)}
    values = field.values
    if field.clock:
        coordinates["t"], values = field.clock.written, values[..., :-1]
    return netcdf.as_bytes(xr.Dataset({name: (list(coordinates), values)}, coordinates))
