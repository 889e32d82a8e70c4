"""The scenario format as a JSON Schema, for editors. It knows keys and shapes, and not formulas."""

from typing import Any

from metapop.scenario.names import MAX_AXES, MAX_STRATEGIES
from metapop.scenario.space import BOUNDARIES

Schema = dict[str, Any]
_FORMULA: Schema = {"type": ["number", "string"]}
_TEXT: Schema = {"type": "string"}


def _list(item: Schema, **limits: int) -> Schema:
    return {"type": "array", "items": item, **limits}


def _any_of(*forms: Schema) -> Schema:
    return {"anyOf": list(forms)}


def _table(*required: str, **keys: tuple[Schema, str]) -> Schema:
    properties = {key: {"description": meaning, **form} for key, (form, meaning) in keys.items()}
    needed = {"required": list(required)} if required else {}
    return {"type": "object", "properties": properties, **needed, "additionalProperties": False}


def _by_name(entry: Schema) -> Schema:
    return {"type": "object", "additionalProperties": entry}


def _law(name: str, **keys: tuple[Schema, str]) -> Schema:
    return _table("distribution", *keys, distribution=({"enum": [name]}, "The law"), **keys)


_ROW = _list(_FORMULA)
_EACH, _MATRIX = _any_of(_FORMULA, _ROW), _list(_ROW)
_START = _table(
    x=(
        _any_of(_ROW, _law("dirichlet", alpha=(_EACH, "Per strategy"))),
        "A frequency per strategy, which may depend on the axes; or a law",
    ),
    y=(
        _any_of(
            _EACH,
            _law("normal", mean=(_EACH, "Per axis"), sd=(_EACH, "Per axis")),
            _law("uniform", low=(_EACH, "Per axis"), high=(_EACH, "Per axis")),
        ),
        "A position, or a law; 0 by default",
    ),
    density=(_FORMULA, "In place of x and y: a formula of the strategies and axes, 0 or more"),
    file=(_TEXT, "In place of x and y: a table with a row per subpopulation"),
    weight=(_FORMULA, "This part's weight in a mixture"),
)
_GAME = _table(
    "strategies",
    strategies=(_list(_TEXT, minItems=2, maxItems=MAX_STRATEGIES), "Their names"),
    payoff=(_MATRIX, "The row's strategy earns the entry against the column's"),
    fitness=(_ROW, "In place of payoff: a formula per strategy"),
)
_BOUNDARY: Schema = {"enum": list(BOUNDARIES)}
_SPACE = _table(
    axes=(_list(_TEXT, minItems=1, maxItems=MAX_AXES), 'Their names; ["y"] by default'),
    range=(_any_of(_ROW, _MATRIX), "[low, high] per axis: the density's window, and where any walls stand"),
    boundary=(_any_of(_BOUNDARY, _list(_BOUNDARY)), "Per axis; open by default"),
)
_MOTION = _table(
    drift=(_EACH, "The velocity, per axis"),
    diffusion=(_any_of(_EACH, _MATRIX), "Itô's σ: one value, a diagonal, or a matrix with a row per axis"),
)
_MUTATION = _table(
    "rate",
    "fraction",
    rate=(_any_of(_FORMULA, _MATRIX), "λ, which fitness multiplies. In a matrix, row = from and column = to"),
    fraction=(_any_of(_FORMULA, _MATRIX), "γ: the share of a strategy that one jump moves"),
    clock=({"enum": ["single", "pairwise"]}, "Two forms of thinning with the same law"),
    negative_fitness=({"enum": ["clip", "error"]}, "A rate of 0 there, or the end of the run"),
)
_MIXING = _table(
    "rate",
    "cell",
    rate=(_FORMULA, "At which frequencies move towards the mean of their cell"),
    cell=(_EACH, "A cell's width, per axis"),
)
_FIELD = _table(
    "file",
    file=(_TEXT, "A table, NetCDF, GeoTIFF or ESRI ASCII grid"),
    variable=({"type": ["string", "integer"]}, "The column, variable or band with the values"),
    coordinates=(_list(_TEXT), "The file's name for each axis"),
    fill=(_FORMULA, "The value of missing cells"),
)
_RUN = _table(
    "duration",
    duration=(_FORMULA, "The final time"),
    agents=(_FORMULA, "The number of subpopulations; 100,000 by default"),
    seed=(_FORMULA, "Drawn and recorded by default"),
    steps=(_FORMULA, "Chosen to suit the scenario by default"),
    alpha=(_FORMULA, "The percentage of chosen steps that may hold two or more candidate jumps"),
    tolerance=(_FORMULA, "Stop short of agents once the standard errors at the end are below this"),
    scheme=({"enum": ["heun", "euler"]}, "Of weak order 2, or the paper's"),
)
_RECORD = _table(
    frames=(_FORMULA, "A number of equal intervals; 256 by default"),
    every=(_FORMULA, "In place of frames: their length"),
    times=(_EACH, "In place of frames: a list of times"),
    x_bins=(_FORMULA, "Cells per frequency"),
    y_bins=(_EACH, "Cells per axis"),
    tracked=(_FORMULA, 'How many trajectories to keep, or "all"'),
)
_SLIDER = _table(min=(_FORMULA, "Its low end"), max=(_FORMULA, "Its high end"), step=(_FORMULA, "Its step"))

JSON_SCHEMA = {
    "$schema": "http://json-schema.org/draft-07/schema#",
    "title": "metapop scenario",
    **_table(
        "game",
        "initial",
        "run",
        description=(_TEXT, "A title for the figures"),
        parameters=(_by_name(_FORMULA), "Numbers or formulas, which may use each other"),
        game=(_GAME, "The strategies, and what they earn"),
        space=(_SPACE, "The axes, and their boundaries"),
        motion=(_MOTION, "dy = drift dt + diffusion dW"),
        mutation=(_MUTATION, "Rare jumps from one strategy to another"),
        mixing=(_MIXING, "Exchange between the subpopulations of a cell"),
        fields=(_by_name(_FIELD), "Maps, which formulas use by name"),
        initial=(_any_of(_START, _list(_START, minItems=1)), "The start, or a mixture of starts"),
        run=(_RUN, "Its length and size"),
        record=(_RECORD, "When and what to record"),
        observables=(_by_name(_FORMULA), "Formulas to average. A condition gives a probability"),
        sliders=(_by_name(_SLIDER), "The ranges of parameters on the browser page"),
    ),
}
