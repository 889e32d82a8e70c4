"""Checking a document's keys against the schema, and wording what is wrong with them."""

from copy import deepcopy
from functools import reduce
from operator import getitem
from typing import Any

from pydantic import ValidationError

from metapop.errors import MOST_MISTAKES, Mistake, scenario_error, suggest
from metapop.scenario.base.unchecked import listed_in, section_of
from metapop.scenario.document.schema import ScenarioFile, schema
from metapop.scenario.document.toml_text import FOR_ROLES

# Any other section that is broken is left out, so that the mistakes in the rest are found too.
_NEEDED_BY_OTHERS = {"parameters", "game", "space", "fields", "variables", "initial", "run"}
_WRONG_TYPE = {
    "string_type": "must be text; put it in quotes",
    "bool_type": "must be true or false, with no quotes",
    "list_type": "must be a list; put it in square brackets",
    "dict_type": "must be a section; write its name in square brackets, with its keys below",
    "model_type": "must be a section; write its name in square brackets, with its keys below",
}


_AFTER_CHOICES = {
    "shape": '. A torus is a lattice with boundary = "periodic" under [space]',
    "dynamics": ". For the replicator-mutator equation add game.mutator, and for imitation or births among "
    "few, a [population]",
}
_MUTATOR = "for ordinary mutation, write mutator = 0.01, or a matrix, under [game]"
# What people write for a key, by its section.
_MEANT = {
    "fit": {"file": 'did you mean "data"?'},
    "game": dict.fromkeys(("mutation", "mutation_rate", "mutation_matrix", "mu", "μ", "q"), _MUTATOR)
    | dict.fromkeys(("beta", "β", "lambda", "rationality"), 'did you mean "precision"?')
    | {"rule": 'did you mean "dynamics"?'},
    "variables": dict.fromkeys(("initial", "init", "value"), 'did you mean "start"?')
    | dict.fromkeys(("drift", "derivative", "equation"), 'did you mean "change"?')
    | dict.fromkeys(("diffusion", "sigma", "σ"), 'did you mean "noise"?')
    | dict.fromkeys(("rate", "rates"), 'write "change" for a continuous one, or "switching"')
    | {"states": 'did you mean "values"?'},
    "mutation": dict.fromkeys(
        ("matrix", "mutator", "mu", "q"), f"this section is for rare jumps; {_MUTATOR}"
    ),
}
_OTHER_WORDS_FOR_ROLES = ("role", "roles", "player", "players", "populations")


def check_keys(document: dict[str, Any], source: str) -> tuple[ScenarioFile, list[Mistake]]:
    """Return what is sound, and the mistakes in the rest. Raise them if too little is left to read on."""
    lone = [name for name in schema().repeated if not isinstance(document.get(name, []), list)]
    document = document | {name: [document[name]] for name in lone}
    try:
        return schema().file.model_validate(document), []
    except ValidationError as error:
        # A misspelt key explains the missing one, so it goes first.
        order = {name: k for k, name in enumerate(schema().names)}
        details = sorted(
            error.errors(), key=lambda d: (d["type"] == "missing", order.get(str(d["loc"][0]), len(order)))
        )
    mistakes = [_explain(detail, lone, document) for detail in details[: MOST_MISTAKES + 1]]
    try:
        return schema().file.model_validate(_sound_part(document, details)), mistakes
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
    return {name: entry for name, entry in sound.items() if name not in broken - _NEEDED_BY_OTHERS}


def _explain(detail: Any, lone: list[str], document: dict[str, Any]) -> Mistake:
    path = detail["loc"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path)[1:]
    if path[0] in lone:
        key = key.replace("[1]", "", 1)
    elif path[0] == "game" and len(path) > 2 and (name := document["game"][path[1]].get("name")):
        key = key.replace(f"[{path[1] + 1}]", f"[{name}]", 1)
    match detail["type"]:
        case "extra_forbidden":
            return Mistake(key, _unknown_key(path, detail["input"], document))
        case "missing":
            # Without their heading, keys count as parameters of the section above.
            strays = [k for k in section_of(document, "parameters") if k in schema().keys.get(key, ())]
            if strays:
                return Mistake(key, f'missing; add the line [{key}] above "{strays[0]}"')
            field = (schema().sections[path[0]] if len(path) > 1 else schema().file).model_fields[path[-1]]
            return Mistake(key, f"missing; add {' or '.join(field.examples or ['it'])}")
        case "literal_error":
            choices = detail["ctx"]["expected"].replace("'", '"')
            return Mistake(
                key, f'"{detail["input"]}" is not a choice; write {choices}{_AFTER_CHOICES.get(path[-1], "")}'
            )
        case "model_type" if path[0] == "variables":
            return Mistake(
                key, "must be a table; write [variables.NAME] for each, with start and its other keys below"
            )
        case "string_type" if "strategies" in path and isinstance(detail["input"], list):
            return Mistake(key, f"is a list within a list; {FOR_ROLES}")
    return Mistake(key, _WRONG_TYPE.get(detail["type"], detail["msg"]))


def _unknown_key(path: tuple[str, ...], entry: Any, document: dict[str, Any]) -> str:
    word = path[-1]
    own = [name for name in listed_in(document, "game", "strategies") if str(name).lower() == word]
    if own and path[0] == "initial":
        return f'unknown key; give all the frequencies in one key, as in x = {{ "{own[0]}" = 0.2, ... }}'
    if len(path) > 1 and (meant := _MEANT.get(path[0], {}).get(word)) and not isinstance(entry, dict):
        return f"unknown key; {meant}"
    if word in _OTHER_WORDS_FOR_ROLES or (
        path[0] == "game" and isinstance(entry, dict) and "strategies" in entry
    ):
        return f"unknown key; {FOR_ROLES}"
    if word in schema().keys and len(path) > 1:
        return (
            f"unknown key here; write [{word}] on a line, and below it {', '.join(schema().keys[word][:2])}"
        )
    if path == ("variable",):
        return 'unknown key; did you mean "variables"?'
    if len(path) > 1 and (close := suggest(word, schema().keys[path[0]])).startswith("did"):
        return f"unknown key; {close}"
    for section, keys in schema().keys.items():
        if word in keys:
            return f"unknown key here; move it under [{section}{'.NAME' * (section in schema().of_names)}]"
    if word == "description":
        return "unknown key here; move it above the first section"
    known = schema().keys[path[0]] if len(path) > 1 else schema().names
    if len(path) == 1 and isinstance(entry, int | float):
        return "unknown key; if it is a parameter, add the line [parameters] above it"
    return f"unknown key; {suggest(word, known)}"
