"""The sections of a scenario file. Each declares its own keys, in `sections/` or in its process."""

from functools import cache
from types import GenericAlias
from typing import Annotated, Any, NamedTuple, get_args, get_origin

from pydantic import create_model

from metapop.scenario.base.keys import Keys, One, Shape, choices_in, declare, tables_in
from metapop.scenario.base.process import Process, registered
from metapop.scenario.network.keys import NetworkSection
from metapop.scenario.sections.fields import FieldSection
from metapop.scenario.sections.fit import FitSection
from metapop.scenario.sections.initial import InitialSection
from metapop.scenario.sections.record import RecordSection
from metapop.scenario.sections.run import RunSection
from metapop.scenario.sections.sliders import SliderKeys
from metapop.scenario.sections.space import SpaceSection


class ScenarioFile(Keys):
    """All but the sections of the processes, which `schema` adds."""

    name: str = declare("What a saved scenario.toml is called. Any other file has its own name", "")
    description: str = declare("A title for the figures", "")
    parameters: dict[str, One] = declare("Numbers or formulas, which may use each other", {})
    space: SpaceSection = declare("The axes, and their boundaries", SpaceSection())
    fields: dict[str, FieldSection] = declare("Maps, which formulas use by name", {})
    network: NetworkSection | None = declare("Fixed patches, and the links between them", None)
    initial: list[InitialSection] = declare(
        "The start, or a mixture of starts", if_missing="an [initial] section, such as x = [0.5, 0.5]"
    )
    run: RunSection = declare("Its length and size", if_missing="a [run] section with a duration")
    record: RecordSection = declare("When and what to record", RecordSection())
    observables: dict[str, One] = declare("Formulas to average. A condition gives a probability", {})
    fit: FitSection | None = declare("Data, and the parameters to estimate from them", None)
    sliders: dict[str, Annotated[Any, Shape(SliderKeys)]] = declare(
        "The ranges of parameters on the browser page", {}
    )

    def of_processes(self) -> dict[Process, Any]:
        """Return the keys of each process whose section the file has."""
        return {p: keys for p in registered() if (keys := getattr(self, p.section)) not in (None, {})}


class Schema(NamedTuple):
    file: type[ScenarioFile]
    # Its keys, in the order in which messages take them.
    names: list[str]
    # The sections whose keys pydantic checks, and not a `Shape`; and those keys.
    sections: dict[str, type[Keys]]
    keys: dict[str, list[str]]
    # The keys under these sections are the user's own names.
    of_names: list[str]
    choices: frozenset[tuple[str, str]]
    # These sections may be repeated. A lone one is read as a list of one.
    repeated: list[str]


def schema() -> Schema:
    return _schema(tuple(registered()))


def _field_of(process: Process) -> tuple[Any, Any]:
    keys, meaning = process.keys, process.meaning
    if process.is_named:
        return GenericAlias(dict, (str, keys)), declare(meaning, {})
    if not process.if_missing:
        return keys | None, declare(meaning, None)
    return GenericAlias(list, keys) if process.repeats else keys, declare(
        meaning, if_missing=process.if_missing
    )


@cache
def _schema(processes: tuple[Process, ...]) -> Schema:
    added: dict[str, Any] = {process.section: _field_of(process) for process in processes}
    file = create_model("ScenarioFile", __base__=ScenarioFile, __doc__="", **added)
    names = list(dict.fromkeys(["name", "description", "parameters", *added, *file.model_fields]))
    sections = {
        name: table
        for name in names
        for table in tables_in(file, name)
        if table in (file.model_fields[name].annotation, *get_args(file.model_fields[name].annotation))
    }
    keys = {name: list(section.model_fields) for name, section in sections.items()}
    of_names = [name for name, field in file.model_fields.items() if get_origin(field.annotation) is dict]
    repeated = [name for name in sections if get_origin(file.model_fields[name].annotation) is list]
    return Schema(file, names, sections, keys, of_names, frozenset(choices_in(file)), repeated)
