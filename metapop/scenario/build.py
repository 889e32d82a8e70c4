"""The keys of a scenario file to a Scenario."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from metapop.errors import MOST_MISTAKES, Mistake, scenario_error, suggest
from metapop.formulas.expression import EVENTS, Formula, Node, walk
from metapop.formulas.interpolation import Field
from metapop.formulas.parser import NAME
from metapop.readers.given import Given
from metapop.scenario.base.axes import Axis
from metapop.scenario.base.entries import Reader
from metapop.scenario.base.generator import Terms
from metapop.scenario.base.keys import Keys
from metapop.scenario.base.network import Network
from metapop.scenario.base.process import Process, registered
from metapop.scenario.base.state_space import Counter, StateSpace
from metapop.scenario.base.terms import Change, Interaction, Motion, Population, Sharing, Term
from metapop.scenario.base.unchecked import formulas_in, sections_of
from metapop.scenario.base.variables import Variable
from metapop.scenario.document.key_mistakes import check_keys
from metapop.scenario.document.names import name_mistakes
from metapop.scenario.document.schema import ScenarioFile
from metapop.scenario.lonely_cells import refusals_of_cells
from metapop.scenario.network.building import (
    build_network,
    columns_read,
    names_in_payoff_files,
    read_tables,
    terms_of,
)
from metapop.scenario.rereading import on_counts
from metapop.scenario.scenario import Scenario
from metapop.scenario.sections.field_times import maps_off_run
from metapop.scenario.sections.fields import build_fields, maps_off_window
from metapop.scenario.sections.fit import build_fit, with_stand_ins
from metapop.scenario.sections.initial import build_initial, build_mutant, with_variables
from metapop.scenario.sections.record import build_record
from metapop.scenario.sections.run import build_run
from metapop.scenario.sections.sliders import build_sliders
from metapop.scenario.sections.space import build_axes
from metapop.scenario.starts.laws import InitialLaw
from metapop.wording import unused_name

# Those that are compiled. A part that several formulas share counts once.
MAX_OPERATIONS = 20_000


def build_scenario(
    document: dict[str, Any],
    name: str,
    source: str,
    folder: Path,
    added_parameters: Collection[str] = (),
    notes: Sequence[str] = (),
) -> Scenario:
    """Check and read a document. `added_parameters` came from overrides, so an unused one is misspelt."""
    whole, lacking = with_stand_ins(document)
    file, mistakes = check_keys(whole, source)
    used = {name for text in formulas_in(document) for name in NAME.findall(text)}
    simplices = [names for p, keys in file.of_processes().items() for _, names in p.simplices(keys)]
    strategies = [name for names in simplices for name in names]
    try:
        used |= names_in_payoff_files(document, folder, simplices) if file.network else set()
        listed, of_tables = read_tables(file, folder, strategies, used)
    except Mistake as mistake:
        # A wrong key of the section was left out, so what is missing for it is no news.
        follows = any(str(earlier).startswith("network.") for earlier in mistakes)
        raise scenario_error(source, mistakes + [mistake] * (not follows)) from None
    space = _named_space(file, document, listed, used, _asks_for_space(file))
    is_placed = _asks_for_space(file) or _has_maps_in_space(file, space, document, folder)
    if is_placed and file.fields:
        space = _named_space(file, document, listed, used, is_placed)
    if in_names := list(name_mistakes(file, space)):
        raise scenario_error(source, mistakes + in_names)
    reader = Reader(space, document, folder=folder)
    reader.mistakes += mistakes
    model = _read_model(file, reader, listed)
    idle = [] if file.network else _idle_axes(file, reader, model, is_placed)
    initial = reader.attempt(build_initial, file.initial, reader, idle) if model.has_ranges else None
    notes = [*notes, *of_tables, *reader.notes]
    is_unused = idle and not (is_placed or reader.uses(idle[0]) or reader.mistakes)
    if is_unused and initial and initial.is_at_origin:
        # The default axis was there for a table or a formula that turns out not to use it.
        reader, first = Reader(replace(space, axes=()), document, folder=folder), reader
        reader.adopt_uses(first)
        model, initial = _read_model(file, reader, listed), initial.without_axis()

    terms, said = model.terms, len(reader.notes)
    if initial and not reader.mistakes:
        initial = reader.attempt(with_variables, initial, reader)
    notes += reader.notes[said:]
    run = reader.attempt(build_run, file.run, reader, initial, _are_all_alike(terms, initial))
    record = reader.attempt(build_record, file.record, reader, run, terms.one(Population)) if run else None
    if (interactions := terms.active(Interaction)) and run and run.tolerance and run.replicates == 1:
        message = (
            f"needs standard errors, which one replicate with {interactions[-1].section} lacks; "
            "set run.replicates to the most that may be run, such as 100"
        )
        reader.mistakes.append(Mistake("run.tolerance", message))
    sliders, fit, sections = {}, None, file.of_processes()
    if not reader.mistakes:
        reader.mistakes += _misspelt(added_parameters, file, reader)
        sliders = reader.attempt(build_sliders, file.sliders, reader, model.parameters, sections, terms)
        fit = reader.attempt(build_fit, file.fit, reader, model.parameters) if file.fit else None
    if reader.mistakes or not initial or not record:
        raise scenario_error(source, reader.mistakes)

    notes += [*_unused(model.parameters, reader), *maps_off_window(model.fields, reader.space.axes)]
    # A fit may have no duration of its own.
    if "duration" in document.get("run", {}):
        notes += maps_off_run(model.fields, run.duration)
    scenario = Scenario(
        name=name,
        description=file.description,
        space=reader.space,
        processes=tuple(sections),
        terms=terms,
        parameters=model.parameters,
        whole_parameters=frozenset(reader.whole_parameters),
        fields=model.fields,
        initial=initial,
        run=run,
        record=record,
        observables=model.observables,
        columns=columns_of(reader.space, terms, model.observables),
        sliders=sliders,
        notes=tuple(notes),
        source=source,
        folder=folder,
        document=document,
        refusals=tuple(map(str, lacking)),
        network=reader.network,
        fit=fit,
    )
    if excess := _excess_operations(terms.formulas(), scenario):
        raise scenario_error(source, excess)
    if scenario.population:
        scenario = on_counts(scenario)
        excess = _excess_operations(scenario.terms.played_game.formulas(), scenario)
    return replace(scenario, refusals=(*scenario.refusals, *map(str, excess), *refusals_of_cells(scenario)))


def _are_all_alike(terms: Terms, initial: InitialLaw | None) -> bool:
    """Return whether all chance is in shared variables, so that one subpopulation stands for all."""
    random = [type(term) for term in terms.active(Term) if term.is_random]
    own = (v.start for v in initial.space.variables if v.start and not v.is_shared) if initial else ()
    return (
        random == [Sharing] and bool(initial and initial.has_one_place) and not any(s.is_random for s in own)
    )


def _asks_for_space(file: ScenarioFile) -> bool:
    is_placed = any(part.y is not None or part.density is not None for part in file.initial)
    return is_placed or bool(file.model_fields_set & {"space", "motion"})


def _has_maps_in_space(file: ScenarioFile, space: StateSpace, document: dict[str, Any], folder: Path) -> bool:
    """Try the maps with the default axis. Those over time alone need none, but one with a mistake may."""
    if not file.fields:
        return False
    reader = Reader(replace(space, axes=tuple(map(Axis, file.space.axes))), document, folder=folder)
    fields = build_fields(file.fields, file.space, file.parameters, reader, bool(space.axes))
    is_broken = len(fields) < len(file.fields)
    return any(field.axes for field in fields.values()) or (is_broken and not file.network)


def _named_space(
    file: ScenarioFile, document: dict[str, Any], listed: Network | None, used: set[str], is_placed: bool
) -> StateSpace:
    """Return the state space with its names alone, which is all that formulas need."""
    sections = file.of_processes()
    named = [simplex for process, keys in sections.items() for simplex in process.simplices(keys)]
    roles, simplices = tuple(role for role, _ in named), tuple(tuple(names) for _, names in named)
    variables = [name for process, keys in sections.items() for name in process.variables(keys)]
    columns = [name for name in columns_read(file, listed, used) if name not in sum(simplices, ())]
    own = {*sum(simplices, ()), *variables, *columns, *file.observables}

    has_table = any(part.file is not None or isinstance(part.x, Given) for part in file.initial)
    has_table |= any(isinstance(game.get("payoff"), dict) for game in sections_of(document, "game"))
    # The axis that nobody declared gives up its name to whoever has it.
    taken = {*own, *file.parameters}
    name = unused_name("position", taken) if "y" in taken else "y"
    may_be_used = has_table or name in used
    if file.network:
        may_be_used = (
            file.network.shape == "lattice" or name in (listed.columns if listed else ()) or name in used
        )
    axes = file.space.axes if is_placed else [name] * may_be_used

    kinds = [kind for p in registered() if p in sections or p.always_counts for kind in p.counters]
    counters = tuple(Counter(kind, unused_name(kind, {*own, *axes})) for kind in kinds)
    carried = *map(Variable, variables), *(Variable(name, is_column=True) for name in columns)
    return StateSpace(simplices, tuple(map(Axis, axes)), carried, counters, roles)


class _Model(NamedTuple):
    """After a mistake there are no terms, and some of the rest may be None."""

    fields: dict[str, Field]
    parameters: dict[str, Formula]
    has_ranges: bool
    terms: Terms
    observables: dict[str, Formula]


def _read_model(file: ScenarioFile, reader: Reader, listed: Network | None) -> _Model:
    """Read all formulas but those of the start, and give `reader.space` its ranges."""
    fields = build_fields(file.fields, file.space, file.parameters, reader)
    parameters = reader.define(file.parameters)
    axes = reader.attempt(build_axes, file.space, reader) if reader.axes else ()
    reader.space = replace(reader.space, axes=axes or reader.space.axes)
    declared: list[Term] = reader.declared
    if file.network and axes is not None and (network := reader.attempt(build_network, file, listed, reader)):
        declared += terms_of(network, [v.name for v in reader.space.variables if v.is_column])
        reader.network = network
    declared += reader.attempt(build_mutant, file.initial, reader) or ()
    for process, keys in file.of_processes().items():
        declared += reader.attempt(_terms_of, process, keys, reader) or ()
        if process.simplices(keys):
            parameters |= reader.learn_game(None if reader.mistakes else Terms(tuple(declared)).game)
    observables = {
        label: reader.attempt(reader.formula, f"observables.{label}", entry, EVENTS)
        for label, entry in file.observables.items()
    }
    if file.network and any(isinstance(term, Motion) and term.happens for term in declared):
        remedy = "remove [motion], and let [mixing] move individuals along the links"
        reader.mistakes.append(
            Mistake("motion", f"cannot move the patches of [network], which are fixed; {remedy}")
        )
    terms = Terms(() if reader.mistakes else tuple(declared))
    if not reader.mistakes:
        by_name = {term.variable.name: term.variable for term in terms.each(Change)}
        reader.space = replace(reader.space, variables=tuple(by_name[v.name] for v in reader.space.variables))
    has_ranges = axes is not None and bool(reader.network or not file.network)
    return _Model(fields, parameters, has_ranges, terms, observables)


def _terms_of(process: Process, keys: Keys, reader: Reader) -> list[Term]:
    return [replace(term, section=process.section) for term in process.read(keys, reader)]


def _idle_axes(file: ScenarioFile, reader: Reader, model: _Model, is_placed: bool) -> list[str]:
    """List the axes along which nothing changes, so that a table of starts need not give them."""
    terms, has_maps = model.terms, any(field.axes for field in model.fields.values())
    has_use = has_maps or "axes" in file.space.model_fields_set or terms.active(Motion)
    has_cells = is_placed and any(term.cell for term in terms.each(Interaction))
    return [name for name in reader.axes if not (has_use or has_cells or reader.uses(name))]


def columns_of(space: StateSpace, terms: Terms, observables: Collection[str]) -> dict[str, Formula]:
    """Return the columns of all processes. The later come first, which keeps the count of jumps last."""
    columns: dict[str, Formula] = {}
    for process in reversed(registered()):
        for name, formula in process.columns(space, terms).items():
            columns[unused_name(name, {*space.state_names, *observables, *columns})] = formula
    return columns


def _misspelt(added: Collection[str], file: ScenarioFile, reader: Reader) -> Iterator[Mistake]:
    known = [name for name in file.parameters if name not in added]
    otherwise = f"choose from {', '.join(known)}" if known else "use it in a formula, or do not set it"
    for name in (name for name in added if not reader.uses(name)):
        remedy = suggest(name, [*known, "run.agents", "run.duration"], otherwise)
        yield Mistake(f"parameters.{name}", f"the scenario has no such parameter; {remedy}")


def _unused(parameters: Collection[str], reader: Reader) -> Iterator[str]:
    built_in = (
        {"t": "the time"}
        | dict.fromkeys(reader.axes, "an axis")
        | dict.fromkeys(reader.strategies, "a strategy")
    )
    meanings = built_in | dict.fromkeys(parameters, "another parameter")
    in_use = {name.casefold(): name for name in meanings if reader.uses(name)}
    unused = [name for name in parameters if not reader.uses(name)]
    for name in unused[:MOST_MISTAKES]:
        twin = in_use.get(name.casefold())
        slip = (
            f', but a formula has "{twin}", which is {meanings[twin]}; if "{name}" was meant, write that'
            if twin
            else "; use it in a formula, or remove it"
        )
        yield f"parameters.{name}: nothing uses it{slip}"
    if len(unused) > MOST_MISTAKES:
        yield f"parameters: nothing uses {len(unused) - MOST_MISTAKES:,} more"


def _excess_operations(formulas: Iterable[Formula], scenario: Scenario) -> list[Mistake]:
    """Return a mistake if these formulas and the observables have too many operations."""
    seen: set[Node] = set()
    operations = 0
    for formula in (*formulas, *scenario.averaged.values()):
        new = list(walk([formula.node], skip=seen))
        seen.update(new)
        operations += sum(bool(node.args) and not node.is_constant for node in new)
        if operations > MAX_OPERATIONS:
            fault = f"with it the formulas have over {MAX_OPERATIONS:,} operations"
            return [Mistake(formula.key, f"{fault}; use a field for a map, or smaller groups")]
    return []
