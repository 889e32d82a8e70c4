"""The scenario that each site follows. All that tells sites apart, or is estimated, is a parameter of it."""

import math
from collections.abc import Mapping
from copy import deepcopy
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from metapop.accuracy.setup import FEWEST_STEPS
from metapop.errors import Mistake
from metapop.fitting.design import Design
from metapop.formulas.expression import axes_read
from metapop.formulas.parser import NAME
from metapop.readers.given import given
from metapop.scenario import Scenario
from metapop.scenario.base.process import registered
from metapop.scenario.build import build_scenario
from metapop.scenario.rereading import read_by
from metapop.scenario.saving import network_columns, with_payoffs_written
from metapop.scenario.sections.field_times import origin_without_dates
from metapop.scenario.starts import laws
from metapop.solvers.common.time_intervals import uses_time
from metapop.wording import unused_name

Document = dict[str, Any]
# By name, a number; or on a network one for each patch.
Setting = Mapping[str, float | tuple[float, ...]]
_UNIFORM_X = {"distribution": "dirichlet", "alpha": 1}
# Keys whose text is no formula.
_NAMING = ("name", "against", "strategies")


class Variants:
    def __init__(self, design: Design) -> None:
        scenario, self._design = design.scenario, design
        taken = {*scenario.parameters, *scenario.space.names, *scenario.fields}
        # The parameters that stand for the start on each axis, and for the time at which a site starts.
        self.position_names = {axis: unused_name(f"{axis}_start", taken) for axis in scenario.axis_names}
        self.delay = unused_name("first_seen", taken)
        # The axes on which nothing says where a site starts.
        self.unplaced: list[str] = []
        # A first guess of 0 must not hide that an axis moves.
        motion, varied = scenario.motion, {*design.request.bounds, *design.data.covariates}
        self._moving = [
            name
            for k, name in enumerate(scenario.axis_names)
            if motion.is_along(k)
            or varied & read_by(scenario, (f.text for f in (motion.drift[k], *motion.diffusion[k])))
        ]
        document = with_payoffs_written(scenario)
        if design.laws:
            document["variables"] = _variables(design, document["variables"])
        starts = [node for law in design.laws if law.variable.start for node in law.variable.start.terms]
        is_timed = uses_time(scenario) or any("t" in node.uses for node in starts)
        self._is_delayed = design.start_times.any() and is_timed
        document = delayed(scenario, document, self.delay) if self._is_delayed else document
        document["initial"] = self._initial(document.get("initial"))
        document["run"] = _run(scenario, design.duration)
        document["record"] = {"frames": 8, "tracked": 0}
        self._document = {k: v for k, v in document.items() if k not in ("fit", "sliders", "observables")}
        self._read = lru_cache(maxsize=64)(self._read_anew)

    def known(self, design: Design) -> dict[str, np.ndarray]:
        """Return the parameters that the data set, by site."""
        known = {self.position_names.get(name, name): row for name, row in design.data.covariates.items()}
        return known | ({self.delay: design.start_times} if self._is_delayed else {})

    def at(self, setting: Setting) -> Scenario:
        """Raise a ScenarioError if these values are not allowed."""
        return self._read(tuple(setting.items()))

    def _read_anew(self, items: tuple[tuple[str, Any], ...]) -> Scenario:
        scenario = self._design.scenario
        document = with_setting(scenario, self._document, dict(items))
        if unplaced := [axis for axis in self.unplaced if self.position_names[axis] not in dict(items)]:
            document["initial"] = document["initial"] | {"y": self._anywhere(unplaced)}
        variant = build_scenario(document, scenario.name, scenario.source, scenario.folder)
        variant.check_runnable()
        return variant

    def _anywhere(self, unplaced: list[str]) -> dict[str, Any]:
        axes, places = self._design.scenario.axes, self._document["initial"]["y"]
        low, high = (
            [getattr(axis, end) if axis.name in unplaced else y for axis, y in zip(axes, places, strict=True)]
            for end in ("low", "high")
        )
        return {"distribution": "uniform", "low": low, "high": high}

    def _initial(self, written: Any) -> Any:
        design, scenario = self._design, self._design.scenario
        parts = written if isinstance(written, list) else [written or {}]
        if not design.is_free:
            if written is None:
                raise Mistake("initial", 'missing; add it, since fit.start is "initial"')
            if not scenario.network and any(
                isinstance(law, laws.Table) for law in scenario.initial.components
            ):
                remedy = 'give the data a column x0, and write x = ["x0", "1 - x0"] with x0 a parameter'
                raise Mistake("initial.file", f"does not say which site has which start; {remedy}")
            placed = [self._placed(part) for part in parts]
            return placed if len(placed) > 1 else placed[0]
        if scenario.network or not scenario.axes:
            return {"x": _UNIFORM_X}
        if len(parts) == 1 and "y" in parts[0] and not (self._moving and design.start_times.any()):
            return self._placed({"x": _UNIFORM_X, "y": parts[0]["y"]})
        felt = axes_read(formula.node for formula in scenario.terms.formulas())
        self.unplaced = [
            name
            for k, name in enumerate(scenario.axis_names)
            if k in felt and name not in design.data.covariates
        ]
        places = [
            self.position_names[axis.name]
            if axis.name in {*self.unplaced, *design.data.covariates}
            else axis.origin
            for axis in scenario.axes
        ]
        return {"x": _UNIFORM_X, "y": places}

    def _placed(self, part: Document) -> Document:
        """Put the positions of the data into one part of [initial]."""
        design, axes = self._design, self._design.scenario.axis_names
        if not (placed := [axis for axis in axes if axis in design.data.covariates]):
            return part
        if "density" in part:
            raise Mistake(
                "initial.density", f"and the column {placed[0]} of the data both place the sites; keep one"
            )
        moving = [axis for axis in placed if axis in self._moving]
        if moving and "y" in part and design.ages[design.edges[:-1]].any():
            raise Mistake(
                "initial.y",
                f"and the column {moving[0]} of the data both give the start, and sites move; remove "
                "initial.y if the column has where each was at t = 0, or else rename the column, since "
                "positions are not fitted",
            )

        def with_places(entry: Any, is_spread: bool = False) -> list[Any]:
            entries = entry if isinstance(entry, list) else [entry] * len(axes)
            return [
                entry if axis not in placed else 0 if is_spread else self.position_names[axis]
                for axis, entry in zip(axes, entries, strict=True)
            ]

        if not isinstance(y := part.get("y", 0), dict) or len(placed) == len(axes):
            return part | {"y": with_places(y)}
        return part | {
            "y": {k: v if k == "distribution" else with_places(v, k == "sd") for k, v in y.items()}
        }


def _variables(design: Design, written: Document) -> Document:
    """A free start takes the place of a variable's own, which then only shows the engine its size."""
    found = {name: dict(keys) for name, keys in written.items()}
    for k, law in design.free_variables.items():
        values = np.abs(column := design.data.values[:, k - len(design.scenario.strategies)])
        usual = column[np.nanargmin(values) if law.kind == "lognormal" else np.nanargmax(values)]
        found[law.variable.name]["start"] = float(np.clip(usual, law.variable.low, law.variable.high))
    for name, keys in found.items():
        if design.is_alone:
            keys.pop("shared", None)
        if "start" not in keys and design.is_free and not keys.get("shared"):
            example = " + ".join(design.scenario.space.simplices[0])
            raise Mistake(
                f"variables.{name}.start",
                f"missing, and the data have no column {name}; give one of them. If it is "
                f'the sum of the amounts, set fit.columns = {{ {name} = "{example}" }}',
            )
    return found


def _run(scenario: Scenario, duration: float) -> Document:
    run: Document = {"duration": duration, "scheme": scenario.run.scheme, "alpha": scenario.run.alpha}
    if scenario.run.steps and scenario.is_random:
        run["steps"] = max(FEWEST_STEPS, math.ceil(scenario.run.steps * duration / scenario.run.duration))
    return run


def delayed(scenario: Scenario, document: Document, delay: str) -> Document:
    """Return a copy in which formulas and maps read t + `delay` for t."""

    def rewritten(entry: Any) -> Any:
        if isinstance(entry, str):
            return NAME.sub(lambda name: f"(t + {delay})" if name[0] == "t" else name[0], entry)
        if isinstance(entry, dict):
            return {key: item if key in _NAMING else rewritten(item) for key, item in entry.items()}
        return list(map(rewritten, entry)) if isinstance(entry, list) else entry

    sections = ["parameters", "observables", *(process.section for process in registered())]
    copy = {name: (rewritten if name in sections else deepcopy)(entry) for name, entry in document.items()}
    for name, field in scenario.fields.items():
        if field.clock:
            keys = copy["fields"][name]
            keys["origin"] = f"({origin_without_dates(keys.get('origin'), field.clock)}) + {delay}"
    return copy


def with_setting(scenario: Scenario, document: Document, setting: Setting) -> Document:
    """Return a copy with these parameters. Those that differ by patch become columns of the network."""
    by_patch = {name: values for name, values in setting.items() if isinstance(values, tuple)}
    parameters = {**document.get("parameters", {}), **setting}
    changed = document | {"parameters": {k: v for k, v in parameters.items() if k not in by_patch}}
    if "sliders" in document:
        # Their ranges may not hold the new values.
        changed["sliders"] = {k: v for k, v in document["sliders"].items() if k not in setting}
    if by_patch:
        assert scenario.network
        patches, edges = (
            {k: np.asarray(v) for k, v in table.items()} for table in network_columns(scenario.network)
        )
        tables = {"patches": given(pd.DataFrame(patches | by_patch)), "edges": given(pd.DataFrame(edges))}
        changed["network"] = tables | {"directed": scenario.network.is_directed}
    return changed
