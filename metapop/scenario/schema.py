"""The sections and keys of a scenario file. Shapes and formulas are checked when it is built."""

from copy import deepcopy
from functools import reduce
from operator import getitem
from typing import Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from metapop.errors import MOST_MISTAKES, Mistake, scenario_error, suggest

# A number or a formula, or lists of them.
Entry = Any


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class GameSection(_Section):
    strategies: list[str]
    payoff: Entry = None
    fitness: Entry = None


class SpaceSection(_Section):
    axes: list[str] = ["y"]
    range: Entry = [-5, 5]
    boundary: Entry = "open"


class MotionSection(_Section):
    drift: Entry = 0
    diffusion: Entry = 0


class MutationSection(_Section):
    rate: Entry
    fraction: Entry
    clock: Literal["single", "pairwise"] = "single"
    negative_fitness: Literal["clip", "error"] = "clip"


class MixingSection(_Section):
    rate: Entry
    cell: Entry


class FieldSection(_Section):
    file: str
    variable: str | int | None = None
    coordinates: list[str] | None = None
    fill: Entry = None


class InitialSection(_Section):
    x: Entry = None
    y: Entry = None
    density: Entry = None
    file: str | None = None
    weight: Entry = None


class RunSection(_Section):
    duration: Entry
    agents: Entry = None
    seed: Entry = None
    steps: Entry = None
    alpha: Entry = 0.1
    tolerance: Entry = None
    scheme: Literal["heun", "euler"] = "heun"


class RecordSection(_Section):
    frames: Entry = None
    every: Entry = None
    times: Entry = None
    x_bins: Entry = 50
    y_bins: Entry = 50
    tracked: Entry = 200


class ScenarioFile(_Section):
    description: str = ""
    parameters: dict[str, Entry] = {}
    game: GameSection
    space: SpaceSection = SpaceSection()
    motion: MotionSection = MotionSection()
    mutation: MutationSection | None = None
    mixing: MixingSection | None = None
    fields: dict[str, FieldSection] = {}
    initial: list[InitialSection]
    run: RunSection
    record: RecordSection = RecordSection()
    observables: dict[str, Entry] = {}
    sliders: dict[str, Entry] = {}


SECTION_KEYS = {
    name: list(candidate.model_fields)
    for name, field in ScenarioFile.model_fields.items()
    for candidate in (field.annotation, *get_args(field.annotation))
    if isinstance(candidate, type) and issubclass(candidate, _Section)
}
_EXAMPLES = {
    "game": "a [game] section with strategies and payoff",
    "game.strategies": 'strategies = ["hawk", "dove"] under [game]',
    "initial": "an [initial] section, such as x = [0.5, 0.5]",
    "run": "a [run] section with a duration",
    "run.duration": "duration = 30, or another length of time, under [run]",
    "mutation.rate": "rate = 0.2, or another λ, under [mutation]",
    "mutation.fraction": "fraction = 0.1, or another γ, under [mutation]",
    "mixing.rate": "rate = 0.5, or another m, under [mixing]",
    "mixing.cell": "cell = 1, or another width, under [mixing]",
}
_NEEDED_BY_NO_OTHER = {"description", "motion", "mutation", "mixing", "record", "observables", "sliders"}
_FILE_EXAMPLE = 'file = "map.csv", or another path'
_WRONG_TYPE = {
    "string_type": "must be text; put it in quotes",
    "list_type": "must be a list; put it in square brackets",
    "dict_type": "must be a section; write its name in square brackets, with its keys below",
    "model_type": "must be a section; write its name in square brackets, with its keys below",
}


def check_keys(document: dict[str, Any], source: str) -> tuple[ScenarioFile, list[Mistake]]:
    """What is sound, and the mistakes in the rest. It raises them if too little is left to read on."""
    is_mixture = isinstance(document.get("initial"), list)
    if "initial" in document and not is_mixture:
        document = document | {"initial": [document["initial"]]}
    try:
        return ScenarioFile.model_validate(document), []
    except ValidationError as error:
        # A misspelt key explains the missing one, so it goes first.
        details = sorted(error.errors(), key=lambda detail: detail["type"] == "missing")
    mistakes = [_explain(detail, is_mixture) for detail in details[: MOST_MISTAKES + 1]]
    try:
        return ScenarioFile.model_validate(_sound_part(document, details)), mistakes
    except ValidationError:
        raise scenario_error(source, mistakes) from None


def _sound_part(document: dict[str, Any], details: list[Any]) -> dict[str, Any]:
    sound = deepcopy(document)
    for detail in details:
        if detail["type"] in ("extra_forbidden", "literal_error"):
            *path, key = detail["loc"]
            del reduce(getitem, path, sound)[key]
    broken = {d["loc"][0] for d in details if d["type"] not in ("extra_forbidden", "literal_error")}
    if "run" in broken:
        sound["run"], sound["record"] = {"duration": 1}, {}
    return {name: entry for name, entry in sound.items() if name not in broken & _NEEDED_BY_NO_OTHER}


def _explain(detail: Any, is_mixture: bool) -> Mistake:
    path = detail["loc"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path)[1:]
    if not is_mixture:
        key = key.replace("initial[1]", "initial")
    match detail["type"]:
        case "extra_forbidden":
            return Mistake(key, _unknown_key(path))
        case "missing":
            return Mistake(key, f"missing; add {_EXAMPLES.get(key, _FILE_EXAMPLE)}")
        case "literal_error":
            choices = detail["ctx"]["expected"].replace("'", '"')
            return Mistake(key, f'"{detail["input"]}" is not a choice; write {choices}')
    return Mistake(key, _WRONG_TYPE.get(detail["type"], detail["msg"]))


def _unknown_key(path: tuple[str, ...]) -> str:
    word = path[-1]
    if len(path) > 1 and (close := suggest(word, SECTION_KEYS[path[0]])).startswith("did"):
        return f"unknown key; {close}"
    for section, keys in SECTION_KEYS.items():
        if word in keys:
            return f"unknown key here; move it under [{section}]"
    if word == "description":
        return "unknown key here; move it above the first section"
    known = SECTION_KEYS[path[0]] if len(path) > 1 else list(ScenarioFile.model_fields)
    return f"unknown key; {suggest(word, known)}"
