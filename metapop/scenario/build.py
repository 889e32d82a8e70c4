"""The keys of a scenario file to a Scenario."""

import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from metapop.errors import Mistake, scenario_error, suggest
from metapop.scenario.arithmetic import constant_value
from metapop.scenario.build_fields import build_fields, far_maps
from metapop.scenario.build_initial import build_initial
from metapop.scenario.build_schedule import build_record, build_run
from metapop.scenario.expression import ZERO, Formula, Node, walk
from metapop.scenario.names import name_mistakes
from metapop.scenario.reader import Reader, describe_entry, listed, square
from metapop.scenario.scenario import Game, Matrix, Mixing, Motion, Mutation, Pair, Scenario
from metapop.scenario.schema import GameSection, MixingSection, MutationSection, SpaceSection, check_keys
from metapop.scenario.sliders import build_sliders
from metapop.scenario.space import BOUNDARIES, Axis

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
    if in_names := list(name_mistakes(file)):
        raise scenario_error(source, mistakes + in_names)

    reader = Reader(file.game.strategies, file.space.axes)
    reader.mistakes += mistakes
    fields = build_fields(file.fields, file.parameters, reader, folder)
    parameters = reader.define(file.parameters)
    game = reader.attempt(_game, file.game, reader)
    axes = reader.attempt(_axes, file.space, reader)
    drift = reader.attempt(reader.per_axis, "motion.drift", file.motion.drift, reader.formula)
    diffusion = reader.attempt(_diffusion, file.motion.diffusion, reader)
    mutation = reader.attempt(_mutation, file.mutation, reader) if file.mutation else Mutation()
    mixing = reader.attempt(_mixing, file.mixing, reader, axes) if file.mixing and axes else None
    initial = reader.attempt(build_initial, file.initial, reader, axes, folder) if axes else None
    run = reader.attempt(build_run, file.run, reader, initial)
    record = reader.attempt(build_record, file.record, reader, run) if run else None
    observables = {
        label: reader.attempt(reader.formula, f"observables.{label}", entry, "mutations")
        for label, entry in file.observables.items()
    }
    if mixing and mixing.rate and run and run.tolerance:
        remedy = "remove it, and see `metapop sweep --replicates`"
        reader.mistakes.append(
            Mistake("run.tolerance", f"needs standard errors, which one run with mixing lacks; {remedy}")
        )
    for added in [] if reader.mistakes else added_parameters:
        if not reader.uses(added):
            known = [other for other in file.parameters if other not in added_parameters]
            remedy = suggest(added, known, "" if known else "use it in a formula, or do not set it")
            reader.mistakes.append(
                Mistake(f"parameters.{added}", f"the scenario has no such parameter; {remedy}")
            )
    sliders = {}
    if not reader.mistakes:
        fractions = {pair.fraction.node for pair in mutation.pairs}
        sliders = reader.attempt(build_sliders, file.sliders, reader, parameters, fractions)
    if reader.mistakes or not initial or not record:
        raise scenario_error(source, reader.mistakes)
    scenario = Scenario(
        name=name,
        description=file.description,
        strategies=tuple(file.game.strategies),
        axes=axes,
        parameters=parameters,
        game=game,
        motion=Motion(drift, diffusion),
        mutation=mutation,
        mixing=mixing,
        fields=fields,
        initial=initial,
        run=run,
        record=record,
        observables=observables,
        sliders=sliders,
        notes=(*notes, *reader.notes, *far_maps(fields, axes)),
        source=source,
        folder=folder,
        document=document,
    )
    _check_operations(scenario)
    return scenario


def _check_operations(scenario: Scenario) -> None:
    seen: set[Node] = set()
    operations = 0
    for formula in (*scenario.dynamic_formulas(), *scenario.observables.values()):
        new = list(walk([formula.node], skip=seen))
        seen.update(new)
        operations += sum(bool(node.args) and not node.is_constant for node in new)
        if operations > MAX_OPERATIONS:
            message = f"with it the formulas have over {MAX_OPERATIONS:,} operations; use a field for a map"
            raise scenario_error(scenario.source, [Mistake(formula.key, message)])


def formula_in(scenario: Scenario, key: str, text: str) -> Formula:
    """A further formula with this scenario's names, as an observable could have."""
    reader = Reader(scenario.strategies, scenario.axis_names)
    for name, field in scenario.fields.items():
        reader.add_field(name, field)
    reader.define(scenario.document.get("parameters", {}))
    formula = reader.attempt(reader.formula, key, text, "mutations")
    if reader.mistakes:
        raise scenario_error(scenario.source, reader.mistakes)
    return formula


def _game(section: GameSection, reader: Reader) -> Game:
    if section.fitness is None:
        if section.payoff is None:
            raise Mistake("game.payoff", "missing; give a row of payoffs per strategy, or game.fitness")
        return Game(square("game.payoff", section.payoff, section.strategies, reader.formula), ())
    if section.payoff is not None:
        raise Mistake("game.fitness", "and game.payoff both define the game; keep one")
    return Game((), listed("game.fitness", section.fitness, section.strategies, reader.formula))


def _axes(section: SpaceSection, reader: Reader) -> tuple[Axis, ...]:
    def window(key: str, entry: Any) -> tuple[float, ...]:
        low, high = listed(key, entry, ("low", "high"), reader.constant)
        if not 0 < high - low < math.inf:
            raise Mistake(key, f"is [{low:g}, {high:g}]; give a low end, then a higher one")
        return low, high

    def boundary(key: str, entry: Any) -> str:
        if entry not in BOUNDARIES:
            raise Mistake(key, f"{describe_entry(entry)} is not a choice; {suggest(str(entry), BOUNDARIES)}")
        return entry

    if _is_nested(section.range):
        windows = listed("space.range", section.range, section.axes, window)
    else:
        windows = (window("space.range", section.range),) * len(section.axes)
    boundaries = reader.per_axis("space.boundary", section.boundary, boundary)
    return tuple(
        Axis(name, low, high, kind)
        for name, (low, high), kind in zip(section.axes, windows, boundaries, strict=True)
    )


def _diffusion(entry: Any, reader: Reader) -> Matrix:
    key = "motion.diffusion"
    if _is_nested(entry):
        return square(key, entry, reader.axes, reader.formula)
    diagonal, zero = reader.per_axis(key, entry, reader.formula), Formula(key, "0", ZERO)
    return tuple(
        tuple(value if i == j else zero for j in range(len(diagonal))) for i, value in enumerate(diagonal)
    )


def _mutation(section: MutationSection, reader: Reader) -> Mutation:
    d = len(reader.strategies)
    links = [(i, j) for i in range(d) for j in range(d) if i != j]

    def per_link(key: str, entry: Any, most: float, allowed: str) -> list[Formula]:
        if isinstance(entry, list):
            cells = square(key, entry, reader.strategies, lambda key, cell: (key, cell))
            formulas = [reader.formula(*cells[i][j]) for i, j in links]
        else:
            formulas = [reader.formula(key, entry)] * len(links)
        for formula in dict.fromkeys(formulas):
            if formula.node.is_constant and not 0 <= (value := constant_value(formula.node)) <= most:
                raise Mistake(formula.key, f"is {value:g}; give {allowed}")
        return formulas

    rates = per_link("mutation.rate", section.rate, math.inf, "0 or more")
    fractions = per_link("mutation.fraction", section.fraction, 1, "a share from 0 to 1")
    pairs = [
        Pair(*link, rate, fraction) for link, rate, fraction in zip(links, rates, fractions, strict=True)
    ]
    return Mutation(
        tuple(pair for pair in pairs if pair.rate.node != ZERO), section.clock, section.negative_fitness
    )


def _mixing(section: MixingSection, reader: Reader, axes: tuple[Axis, ...]) -> Mixing:
    widths = reader.per_axis("mixing.cell", section.cell, reader.positive)
    for axis, width in zip(axes, widths, strict=True):
        if width < (least := 1e-12 * max(abs(axis.low), abs(axis.high))):
            raise Mistake(
                "mixing.cell", f"is {width:g}, finer than positions are stored; give {least:g} or more"
            )
    return Mixing(reader.non_negative("mixing.rate", section.rate), widths)


def _is_nested(entry: Any) -> bool:
    return isinstance(entry, list) and any(isinstance(item, list) for item in entry)
