"""The sections of a scenario file. Each declares its own keys, in `sections/`."""

from typing import Annotated, Any, get_args, get_origin

from metapop.scenario.sections.fields import FieldSection
from metapop.scenario.sections.game import GameSection
from metapop.scenario.sections.initial import InitialSection
from metapop.scenario.sections.keys import Keys, One, Shape, choices_in, declare, tables_in
from metapop.scenario.sections.mixing import MixingSection
from metapop.scenario.sections.motion import MotionSection
from metapop.scenario.sections.mutation import MutationSection
from metapop.scenario.sections.population import PopulationSection
from metapop.scenario.sections.record import RecordSection
from metapop.scenario.sections.run import RunSection
from metapop.scenario.sections.sliders import SliderKeys
from metapop.scenario.sections.space import SpaceSection
from metapop.scenario.sections.turnover import TurnoverSection


class ScenarioFile(Keys):
    name: str = declare("What a saved scenario.toml is called. Any other file has its own name", "")
    description: str = declare("A title for the figures", "")
    parameters: dict[str, One] = declare("Numbers or formulas, which may use each other", {})
    game: GameSection = declare(
        "The strategies, and what they earn", if_missing="a [game] section with strategies and payoff"
    )
    space: SpaceSection = declare("The axes, and their boundaries", SpaceSection())
    motion: MotionSection = declare("dy = drift dt + diffusion dW", MotionSection())
    mutation: MutationSection | None = declare("Rare jumps from one strategy to another", None)
    population: PopulationSection | None = declare("Subpopulations of N individuals", None)
    mixing: MixingSection | None = declare("Exchange between the subpopulations of a cell", None)
    turnover: TurnoverSection | None = declare("Subpopulations die out, and are founded again", None)
    fields: dict[str, FieldSection] = declare("Maps, which formulas use by name", {})
    initial: list[InitialSection] = declare(
        "The start, or a mixture of starts", if_missing="an [initial] section, such as x = [0.5, 0.5]"
    )
    run: RunSection = declare("Its length and size", if_missing="a [run] section with a duration")
    record: RecordSection = declare("When and what to record", RecordSection())
    observables: dict[str, One] = declare("Formulas to average. A condition gives a probability", {})
    sliders: dict[str, Annotated[Any, Shape(SliderKeys)]] = declare(
        "The ranges of parameters on the browser page", {}
    )


# Those whose keys pydantic checks, and not a `Shape`.
SECTIONS = {
    name: table
    for name, field in ScenarioFile.model_fields.items()
    for table in tables_in(ScenarioFile, name)
    if table in (field.annotation, *get_args(field.annotation))
}
SECTION_KEYS = {name: list(section.model_fields) for name, section in SECTIONS.items()}
# The keys under these are the user's own names.
OF_NAMES = [name for name, field in ScenarioFile.model_fields.items() if get_origin(field.annotation) is dict]
CHOICES = frozenset(choices_in(ScenarioFile))
