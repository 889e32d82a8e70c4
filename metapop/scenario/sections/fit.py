"""[fit]: the data, and which parameters to estimate from them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from metapop.errors import Mistake, suggest
from metapop.formulas.expression import Formula
from metapop.scenario.base.entries import Reader, describe_entry
from metapop.scenario.base.keys import File, Keys, Number, One, Shape, declare
from metapop.scenario.base.unchecked import section_of

MAX_ESTIMATED, MAX_PARTICLES = 100, 2**20
Names = Annotated[Any, Shape(str | list[str])]


class FitSection(Keys):
    data: File | None = declare("A table with a column per strategy, wide or long", None)
    estimate: Annotated[Any, Shape(str | list[str] | dict[str, list[Number]])] = declare(
        "Names of parameters, or { name = [low, high] }. Their values are the first guess",
        if_missing='estimate = ["s"], with the parameters to estimate, under [fit]',
    )
    per_site: Names = declare("Those parameters that get a value for each site", [])
    time: str | None = declare('The heading of the times; "time" by default. Dates count in days', None)
    site: Names = declare('The heading of the sites, or several; "site" by default', None)
    origin: One = declare("The table's time at which t = 0; by default 0, or the earliest date", None)
    start: Literal["free", "initial"] = declare(
        "Each site's start is unknown, or is that of [initial] at t = 0", "free"
    )
    observed: Literal["counts", "amounts"] = declare(
        "Individuals in a sample, or areas and the like", "counts"
    )
    errors: dict[str, Literal["normal", "lognormal"]] = declare(
        "By variable, the law of its measurements; chosen by default", {}
    )
    columns: dict[str, str] = declare(
        "The table's heading for a strategy or a variable, or total, strategy or count", {}
    )
    select: dict[str, Any] = declare("By heading, the value or values of the rows to read", {})
    particles: One = declare("For each site, where a particle filter is used; chosen by default", None)


@dataclass(frozen=True)
class FitRequest:
    keys: FitSection
    # By the name of each parameter to estimate. Either may be infinite.
    bounds: Mapping[str, tuple[float, float]]
    per_site: tuple[str, ...]
    site: tuple[str, ...] | None
    particles: int | None


def with_stand_ins(document: dict[str, Any]) -> tuple[dict[str, Any], list[Mistake]]:
    """Fill in what a fit can do without, so that the rest can be read. A run is refused for lack of it."""
    lacking: list[Mistake] = []
    if "fit" not in document:
        return document, lacking
    remedy = "or fit this scenario with `metapop fit`, and run the one that it writes"
    if "initial" not in document:
        document = document | {"initial": {"x": {"distribution": "dirichlet", "alpha": 1}}}
        lacking.append(Mistake("initial", f"missing; add an [initial] section, {remedy}"))
        if variables := section_of(document, "variables"):
            document["variables"] = {name: _with_a_start(keys) for name, keys in variables.items()}
    if isinstance(document.get("run", {}), dict) and "duration" not in section_of(document, "run"):
        document = document | {"run": {**section_of(document, "run"), "duration": 1}, "record": {}}
        lacking.append(Mistake("run.duration", f"missing; add duration = 30 under [run], {remedy}"))
    return document, lacking


def _with_a_start(keys: Any) -> Any:
    if not isinstance(keys, dict):
        return keys
    given = keys.get("values") or keys.get("range")
    allowed = [value for value in given if "inf" not in str(value)] if isinstance(given, list) else []
    return {"start": allowed[0] if allowed else 1} | keys


def build_fit(section: FitSection, reader: Reader, parameters: Mapping[str, Formula]) -> FitRequest:
    given = section.estimate
    if not isinstance(given, dict):
        given = dict.fromkeys(_names("fit.estimate", given), (-math.inf, math.inf))
    per_site = _names("fit.per_site", section.per_site)
    bounds = {name: _bounds(f"fit.estimate.{name}", entry, reader) for name, entry in given.items()}
    for name in {**bounds, **dict.fromkeys(per_site)}:
        key = "fit.estimate" if name in bounds else "fit.per_site"
        if name not in parameters:
            remedy = "give it a first guess under [parameters]"
            if name not in bounds:
                remedy = "name parameters here, and the column of sites in fit.site"
            elif "." in name:
                remedy = (
                    'make that key a formula such as "p", and estimate p, with a guess under [parameters]'
                )
            remedy = suggest(name, parameters, remedy)
            raise Mistake(key, f'"{name}" is not a parameter; {remedy}')
        if not parameters[name].node.is_constant:
            raise Mistake(key, f'"{name}" is a formula of the state or of t; name the numbers in it')
        if not reader.uses(name):
            raise Mistake(key, f'nothing uses "{name}"; put it in a formula, or leave it out')
        if name not in bounds:
            raise Mistake(key, f'"{name}" is not estimated; add it to fit.estimate')
    if not 0 < len(bounds) <= MAX_ESTIMATED:
        raise Mistake("fit.estimate", f"names {len(bounds)} parameters; give from 1 to {MAX_ESTIMATED}")
    site = None if section.site is None else _names("fit.site", section.site)
    particles = section.particles
    particles = None if particles is None else reader.whole("fit.particles", particles, 64, MAX_PARTICLES)
    return FitRequest(section, bounds, per_site, site, particles)


def _names(key: str, entry: Any) -> tuple[str, ...]:
    names = entry
    if isinstance(entry, str):
        # A heading may have a comma, and a parameter's name may not.
        names = [entry] if key == "fit.site" else entry.split(",")
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise Mistake(key, f'is {describe_entry(entry)}; give names in quotes, as in ["a", "b"]')
    return tuple(dict.fromkeys(name.strip() for name in names))


def _bounds(key: str, entry: Any, reader: Reader) -> tuple[float, float]:
    if not isinstance(entry, list | tuple) or len(entry) != 2:
        remedy = "give [low, high], with inf for no bound. The first guess goes under [parameters]"
        raise Mistake(key, f"is {describe_entry(entry)}; {remedy}")
    low, high = (float(end) if str(end).lstrip("+-") == "inf" else reader.constant(key, end) for end in entry)
    if not low < high:
        raise Mistake(key, f"runs from {low:g} to {high:g}; put the lower bound first, and keep them apart")
    return low, high
