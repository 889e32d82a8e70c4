"""The keys of a scenario file to a Scenario."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from metapop.errors import MOST_MISTAKES, Mistake, scenario_error, suggest
from metapop.formulas.expression import Formula, Node, walk
from metapop.formulas.interpolation import Field
from metapop.scenario.document.key_mistakes import check_keys
from metapop.scenario.document.names import name_mistakes, with_free_axis
from metapop.scenario.document.schema import ScenarioFile
from metapop.scenario.entries import Reader
from metapop.scenario.rereading import on_counts, pool_of, reader_for, with_exact_counts
from metapop.scenario.scenario import Scenario
from metapop.scenario.sections.fields import build_fields, maps_off_window
from metapop.scenario.sections.game import build_game
from metapop.scenario.sections.initial import build_initial
from metapop.scenario.sections.mixing import build_mixing
from metapop.scenario.sections.motion import Motion, build_motion
from metapop.scenario.sections.mutation import Mutation, build_mutation
from metapop.scenario.sections.population import build_population, fixed_observables
from metapop.scenario.sections.record import build_record
from metapop.scenario.sections.run import build_run
from metapop.scenario.sections.sliders import build_sliders
from metapop.scenario.sections.space import build_axes
from metapop.scenario.sections.turnover import build_turnover, counting_observable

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
    """`added_parameters` came from overrides: one that nothing uses is a misspelling."""
    file, mistakes = check_keys(document, source)
    is_declared = file.model_fields_set & {"space", "motion", "fields"}
    file = file if is_declared else with_free_axis(file)
    if in_names := list(name_mistakes(file)):
        raise scenario_error(source, mistakes + in_names)

    reader = Reader(file.game.strategies, file.space.axes, document)
    reader.mistakes += mistakes
    fields = _fields(file, reader, folder)
    parameters = reader.define(file.parameters)
    game = reader.attempt(build_game, file.game, reader, folder)
    axes = reader.attempt(build_axes, file.space, reader)
    motion = build_motion(file.motion, reader)
    mutation = reader.attempt(build_mutation, file.mutation, reader) if file.mutation else Mutation()
    population = reader.attempt(build_population, file.population, reader) if file.population else None
    mixing = reader.attempt(build_mixing, file.mixing, reader, axes) if file.mixing and axes else None
    turnover = reader.attempt(build_turnover, file.turnover, reader, axes) if file.turnover and axes else None
    observables = {
        label: reader.attempt(reader.formula, f"observables.{label}", entry, "mutations")
        for label, entry in file.observables.items()
    }
    if turnover:
        observables |= counting_observable({*reader.strategies, *reader.axes, *observables})
    if population:
        observables |= fixed_observables(reader.strategies, {*reader.strategies, *reader.axes, *observables})
    # A table of starts need not give a position that changes nothing.
    has_use = bool(file.fields) or "axes" in file.space.model_fields_set or _moves(motion)
    has_cells = is_declared and ((mixing and mixing.cell) or (turnover and turnover.cell))
    idle = [name for name in reader.axes if not (has_use or has_cells or reader.uses(name))]
    initial = reader.attempt(build_initial, file.initial, reader, axes, idle, folder) if axes else None
    run = reader.attempt(build_run, file.run, reader, initial)
    record = reader.attempt(build_record, file.record, reader, run, population) if run else None
    interaction = "turnover" if turnover and turnover.happens else "mixing" if mixing and mixing.rate else ""
    if interaction and run and run.tolerance and run.replicates == 1:
        message = (
            f"needs standard errors, which one replicate with {interaction} lacks; "
            "set run.replicates to the most that may be run, such as 100"
        )
        reader.mistakes.append(Mistake("run.tolerance", message))
    for added in [] if reader.mistakes else added_parameters:
        if not reader.uses(added):
            known = [other for other in file.parameters if other not in added_parameters]
            otherwise = (
                f"choose from {', '.join(known)}" if known else "use it in a formula, or do not set it"
            )
            remedy = suggest(added, [*known, "run.agents", "run.duration"], otherwise)
            reader.mistakes.append(
                Mistake(f"parameters.{added}", f"the scenario has no such parameter; {remedy}")
            )
    sliders = {}
    if not reader.mistakes:
        fractions = {pair.fraction.node for pair in mutation.pairs}
        size = str(file.population.size).strip() if file.population and population else ""
        founders = str(file.turnover.founders) if file.turnover and turnover and turnover.founders else ""
        sliders = reader.attempt(build_sliders, file.sliders, reader, parameters, fractions, size, founders)
    if reader.mistakes or not initial or not record:
        raise scenario_error(source, reader.mistakes)
    scenario = Scenario(
        name=name,
        description=file.description,
        strategies=tuple(file.game.strategies),
        axes=axes,
        parameters=parameters,
        whole_parameters=frozenset(reader.whole_parameters),
        game=game,
        played_game=game,
        infinite_game=game,
        motion=motion,
        mutation=mutation,
        mixing=mixing,
        fields=fields,
        initial=initial,
        run=run,
        record=record,
        observables=observables,
        sliders=sliders,
        notes=(*notes, *reader.notes, *_unused(parameters, reader), *maps_off_window(fields, axes)),
        source=source,
        folder=folder,
        document=document,
        population=population,
        turnover=turnover,
    )
    is_placed = any(part.y is not None for part in file.initial) or not initial.is_at_origin
    if not (is_declared or is_placed or any(map(reader.uses, reader.axes))):
        scenario = _without_space(scenario)
    if excess := _excess_operations(scenario.dynamic_formulas(), scenario):
        raise scenario_error(source, excess)
    if not population:
        return scenario
    scenario = on_counts(scenario)
    excess = _excess_operations(scenario.played_game.entries(), scenario)
    return replace(scenario, refusals=(*scenario.refusals, *map(str, excess)))


def _without_space(scenario: Scenario) -> Scenario:
    """Take away the default axis, which formulas and tables might have used and did not."""
    return replace(
        scenario,
        axes=(),
        motion=Motion((), ()),
        initial=scenario.initial.without_axis(),
        record=replace(scenario.record, y_bins=()),
        mixing=scenario.mixing and replace(scenario.mixing, cell=None),
        turnover=scenario.turnover and replace(scenario.turnover, cell=None),
    )


def _fields(file: ScenarioFile, reader: Reader, folder: Path) -> dict[str, Field]:
    if not file.fields:
        return {}
    # Parameters may use the fields, so what the fields need is read with those that do not.
    constants = Reader(reader.strategies, reader.axes)
    constants.define(file.parameters)
    axes = constants.attempt(build_axes, file.space, constants) or ()
    fields = build_fields(file.fields, constants, axes, reader, folder)
    reader.adopt_uses(constants)
    return fields


def _moves(motion: Motion) -> bool:
    """A part with a mistake is None."""
    return not (motion.drift and motion.diffusion) or motion.happens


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
    """Of these formulas and the observables."""
    seen: set[Node] = set()
    operations = 0
    for formula in (*formulas, *scenario.observables.values()):
        new = list(walk([formula.node], skip=seen))
        seen.update(new)
        operations += sum(bool(node.args) and not node.is_constant for node in new)
        if operations > MAX_OPERATIONS:
            remedy = "use a field for a map, or smaller groups"
            return [
                Mistake(
                    formula.key, f"with it the formulas have over {MAX_OPERATIONS:,} operations; {remedy}"
                )
            ]
    return []


def formula_in(scenario: Scenario, key: str, text: str) -> Formula:
    """A further formula with this scenario's names, as an observable could have."""
    pool = pool_of(scenario)
    reader = reader_for(scenario, [text], pool)
    if (counted := scenario.replacements_name) and counted not in {*scenario.fields, *scenario.parameters}:
        reader.add_name(counted, scenario.observables[counted].node)
    formula = reader.attempt(reader.formula, key, text, "mutations")
    if mistakes := reader.mistakes + (pool.refusals if pool else []):
        raise scenario_error(scenario.source, mistakes)
    return with_exact_counts(formula) if scenario.population else formula
