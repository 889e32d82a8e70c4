"""What a process declares, and the list of processes. docs/code.md says how to add one."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from metapop.formulas.expression import Formula, Node
from metapop.scenario.base.entries import Reader
from metapop.scenario.base.generator import Terms
from metapop.scenario.base.keys import Keys
from metapop.scenario.base.sliders import Slider
from metapop.scenario.base.state_space import StateSpace
from metapop.scenario.base.terms import Term

if TYPE_CHECKING:
    from metapop.dynamics.lowering import Slots
    from metapop.dynamics.program import Part
    from metapop.scenario.scenario import Scenario

# The modules of metapop.processes that hold a `PROCESS`. Interactions nest in this order, around each step.
_BUILT_IN = (
    "selection.process",
    "motion",
    "mutation",
    "finite.process",
    "mixing.process",
    "turnover.process",
    "variables.process",
)


@dataclass(frozen=True)
class Box:
    """A key on the browser page: one value, a value for each of `columns`, or a matrix, row after row."""

    key: str
    # None is an empty box.
    values: list[Any]
    columns: tuple[str, ...] = ()
    rows: tuple[str, ...] = ()
    label: str = ""
    hint: str = ""
    # By default, it stands under the name of its section.
    heading: str = ""
    # What a menu shows, by the text that it enters.
    menu: Mapping[str, str] = field(default_factory=dict)
    # The slider that would suit the scenario's value, and that value, or None for the slider's high end.
    slider: Slider | None = None
    value: float | None = None
    # The word between a row's name and a column's, for a screen reader.
    relation: str = "against"
    # Whether each value gets a line of its own.
    is_wide: bool = False
    # Whether the values are valid only as a whole, and so are sent when the last has been typed.
    together: bool = False
    # Whether another key leaves it without effect. It is then hidden.
    is_idle: bool = False


class Costs(NamedTuple):
    """What a process adds to a run, beside its rows and the events that the engine counts."""

    # For each subpopulation: the work in each step, in plain steps, and the numbers in memory.
    work: float = 0
    numbers: int = 0
    # So many subpopulations must interact in a trial, for it to stand for a larger run.
    trial_size: int = 0


class Process:
    """One section of a scenario file, and all that follows from it. It holds no data: its terms do.

    Its module must import neither numba nor Mesa, so that a scenario's errors come at once.
    """

    section: ClassVar[str]
    meaning: ClassVar[str]
    keys: ClassVar[type[Keys]]
    # If the section is required, this completes "missing; add".
    if_missing: ClassVar[str] = ""
    # If the section may be repeated, its methods get a list of keys, even of one.
    repeats: ClassVar[bool] = False
    # If it holds tables under the user's own names, its methods get a dict of keys.
    is_named: ClassVar[bool] = False
    # The kinds of its rows that count events. With `always_counts`, they do not need the section.
    counters: ClassVar[tuple[str, ...]] = ()
    always_counts: ClassVar[bool] = False

    def simplices(self, keys: Any) -> Sequence[tuple[str, Sequence[str]]]:
        """Return the name and the strategies of each."""
        return ()

    def variables(self, keys: Any) -> Sequence[str]:
        """Name its variables, so that any formula can read them. `read` must give a `Change` for each."""
        return ()

    def read(self, keys: Any, reader: Reader) -> Iterable[Term]:
        """Turn the section into terms of the generator, or raise a Mistake."""
        raise NotImplementedError

    def columns(self, space: StateSpace, terms: Terms) -> dict[str, Formula]:
        """Return what the summary averages for it. A name gives way to the user's own."""
        counts = (space.counter(kind) for kind in self.counters)
        return {name: Formula(self.section, "", space.nodes[name]) for name in counts if name}

    def part(self, scenario: "Scenario", slots: "Slots") -> "Part | None":
        """Return its own rows and kernels, if the engine's flow and jumps do not cover its terms."""
        return None

    def costs(self, scenario: "Scenario") -> Costs:
        return Costs()

    def describe(self, scenario: "Scenario") -> Iterable[str]:
        """Yield its lines of `metapop check`. It is asked even if the scenario lacks the section."""
        return ()

    def boxes(self, scenario: "Scenario", written: Mapping[str, Any]) -> Iterable[Box]:
        """Yield what the page can edit. `written` is the section with the user's edits, valid or not."""
        return ()

    def slider_of_parameter(self, keys: Any, terms: Terms, parameter: Node) -> Slider | None:
        """Return a range for a parameter that the section reads as a share or as a whole number."""
        return None


@cache
def registered() -> list[Process]:
    """Return the list of all processes. One that is appended to it can be used at once."""
    return [import_module(f"metapop.processes.{module}").PROCESS for module in _BUILT_IN]
