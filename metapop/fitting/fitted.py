"""The scenario with the estimates in it. Its t = 0 is where the fitted start is."""

from typing import Any

import numpy as np
import pandas as pd

from metapop.fitting.design import Design
from metapop.fitting.estimation import Estimation
from metapop.fitting.predictions import Predictions
from metapop.fitting.unknowns import is_sd
from metapop.fitting.variants import Document, delayed, with_setting
from metapop.formulas.arithmetic import constant_value
from metapop.readers.given import given
from metapop.scenario import Scenario
from metapop.scenario.build import build_scenario
from metapop.scenario.saving import with_payoffs_written
from metapop.wording import unused_name


def fitted_scenario(found: Estimation, predictions: Predictions, site: int | None = None) -> Scenario:
    """Return one site's, or that of all. There, what differs between sites has its median."""
    likelihood, design = found.likelihood, predictions.design
    scenario, unknowns, variants = design.scenario, likelihood.unknowns, likelihood.model.variants
    values = unknowns.values_at(found.optimum.point)
    sites = np.arange(design.sites) if site is None or scenario.network else np.array([site])
    by_site = {name: rows[0, sites] for name, rows in values.parameters.items() if not is_sd(name)}
    places = {axis: by_site.pop(name) for axis, name in variants.position_names.items() if name in by_site}
    for name, rows in found.intervals.estimates.groupby("parameter").estimate:
        if (
            name in design.request.per_site
            and not scenario.network
            and (is_seen := rows.notna().to_numpy()[sites]).any()
        ):
            by_site[name] = by_site[name][is_seen]
    document = with_payoffs_written(scenario)
    document.pop("fit")
    if variants.delay in by_site:
        document = delayed(scenario, document, variants.delay)
    if scenario.network:
        setting = next(likelihood.model.settings(values, by_site))[0]
    else:
        setting = {
            name: _typical(scenario, name, rows, name in design.data.covariates)
            for name, rows in by_site.items()
        }
    whole = {unknown.name for unknown in (*unknowns.shared, *unknowns.own) if unknown.is_whole}
    setting = {k: round(v) if k in whole and isinstance(v, float) else v for k, v in setting.items()}
    if design.is_free:
        starts = predictions.starts if values.starts is None else values.starts[0]
        assert starts is not None
        x, own = np.hsplit(starts[sites], [len(scenario.strategies)])
        columns = _place_variables(design, own, document, setting)
        document["initial"] = _start(found, x / (x @ design.sampling.same_role), places, columns)
    elif places:
        document["initial"] = _placed(scenario, document["initial"], places)
    document = with_setting(scenario, document, setting)
    run = document["run"] = dict(document.get("run", {}))
    if "duration" not in run:
        run["duration"] = 2 * design.duration
    if design.is_free and len(sites) > 1 and not scenario.network and values.starts is None:
        run.setdefault("agents", scenario.run.agents)
    return build_scenario(document, scenario.name, scenario.source, scenario.folder)


def _typical(scenario: Scenario, name: str, values: np.ndarray, is_covariate: bool) -> float:
    """A covariate keeps the scenario's value if some site has that."""
    if (
        is_covariate
        and (node := scenario.parameters[name].node).is_constant
        and constant_value(node) in values
    ):
        return constant_value(node)
    return float(np.sort(values)[(len(values) - 1) // 2])


def _place_variables(
    design: Design, starts: np.ndarray, document: Document, setting: dict[str, Any]
) -> dict[str, np.ndarray]:
    """Write in their starts, which are by (site, free variable). Return those that need a table."""
    scenario, columns = design.scenario, {}
    for law, row in zip(design.free_variables.values(), starts.T, strict=True):
        name, choices = law.variable.name, np.array(law.variable.values)
        row = choices[np.abs(row[:, None] - choices).argmin(axis=1)] if choices.size else row
        keys = {key: entry for key, entry in document["variables"][name].items() if key != "start"}
        if scenario.network:
            taken = {*scenario.parameters, *scenario.space.names, *scenario.fields, *scenario.network.columns}
            keys["start"] = unused_name(f"{name}_start", taken)
            setting[keys["start"]] = tuple(row[design.patches.argsort()])
        elif len(row) == 1:
            keys["start"] = float(row[0])
        else:
            columns[name] = row
        document["variables"] = document["variables"] | {name: keys}
    return columns


def _start(
    found: Estimation, x: np.ndarray, places: dict[str, np.ndarray], variables: dict[str, np.ndarray]
) -> dict[str, Any]:
    design = found.likelihood.design
    scenario, columns = design.scenario, dict(zip(design.scenario.strategies, x.T, strict=True))
    if scenario.network:
        heading = unused_name("patch", columns)
        table = pd.DataFrame({heading: scenario.network.names[design.patches], **columns})
        return {"file": given(table), "columns": {"site": heading}}
    example = found.likelihood.example_at(found.optimum.point)
    drawn = example.initial.starts(0, np.arange(len(x)) + 1)[x.shape[1] :]
    y = {axis: places.get(axis, row) for axis, row in zip(example.axis_names, drawn, strict=False)}
    if len(x) > 1:
        return {
            "file": given(pd.DataFrame(columns | y | variables)),
            "unit": "shares",
            "doubtful_rows": "sites",
        }
    law = example.document["initial"].get("y")
    position = law if isinstance(law, dict) and not places else [float(row[0]) for row in y.values()]
    by_role = [x[0, own].tolist() for own in scenario.space.spans]
    return {"x": by_role if len(by_role) > 1 else by_role[0]} | ({"y": position} if y else {})


def _placed(scenario: Scenario, initial: Any, places: dict[str, np.ndarray]) -> Any:
    """Spread the start evenly over the sites' places, unless it has its own and they are many."""
    if isinstance(initial, list):
        return [_placed(scenario, part, places) for part in initial]
    is_one = not any(map(np.ptp, places.values()))
    if len(places) < len(scenario.axes) or ("y" in initial and not is_one):
        return initial
    low, high = ([float(end(places[axis])) for axis in scenario.axis_names] for end in (np.min, np.max))
    return initial | {"y": low if is_one else {"distribution": "uniform", "low": low, "high": high}}
