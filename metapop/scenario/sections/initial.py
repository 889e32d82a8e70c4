"""[initial]: the start, or a mixture of starts."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np

from metapop.errors import Mistake, suggest
from metapop.formulas.arithmetic import constant_value
from metapop.formulas.expression import Formula, Node
from metapop.readers.given import Given, located
from metapop.readers.names import which
from metapop.scenario.base.entries import Reader, is_nested, listed
from metapop.scenario.base.keys import (
    File,
    Keys,
    Number,
    One,
    OneOrRow,
    Shape,
    choices_in,
    declare,
    tables_in,
)
from metapop.scenario.base.terms import Mutant
from metapop.scenario.starts import laws
from metapop.scenario.starts.density import Density
from metapop.scenario.starts.laws import Unit
from metapop.scenario.starts.patches import OnPatches

_OF_TABLES = ("unit", "columns", "select", "doubtful_rows")
# Of strategies, or of roles.
_ByName = dict[str, Number | list[Number] | dict[str, Number]]


class DirichletKeys(Keys):
    distribution: Literal["dirichlet"] = declare("The law")
    alpha: Annotated[Any, Shape(Number | list[Number] | list[list[Number]])] = declare("Per strategy")


class NormalKeys(Keys):
    distribution: Literal["normal"] = declare("The law")
    mean: OneOrRow = declare("Per axis")
    sd: OneOrRow = declare("Per axis")


class UniformKeys(Keys):
    distribution: Literal["uniform"] = declare("The law")
    low: OneOrRow = declare("Per axis")
    high: OneOrRow = declare("Per axis")


class InitialSection(Keys):
    x: Annotated[Any, Shape(list[Number] | list[list[Number]] | DirichletKeys | _ByName)] = declare(
        "A frequency per strategy, in order or by name, which may depend on the axes; or a law", None
    )
    y: Annotated[Any, Shape(Number | list[Number] | NormalKeys | UniformKeys)] = declare(
        "A position, or a law; 0 by default", None
    )
    density: One = declare("In place of x and y: a formula of the strategies and axes, 0 or more", None)
    file: File | None = declare("In place of x and y: a table with a row per subpopulation", None)
    unit: Unit | None = declare("What the table gives of each strategy, if its numbers do not show it", None)
    columns: dict[str, str] | None = declare(
        'The table\'s heading for a strategy, an axis, or site, time, total, strategy or count; "" for none',
        None,
    )
    select: dict[str, Any] | None = declare("By heading, the value or values of the rows to read", None)
    doubtful_rows: Literal["totals", "sites"] | None = declare(
        "What rows are whose label or numbers, but not both, are those of a total", None
    )
    mutant: str | None = declare(
        "A strategy, of which each replicate gets one mutant in a random place", None
    )
    weight: One = declare("This part's weight in a mixture", None)

    rivals = ({"x", "y"}, {"density"}, {"file", *_OF_TABLES})


def build_initial(sections: list[InitialSection], reader: Reader, idle: Collection[str]) -> laws.InitialLaw:
    """Read the initial law. `idle` names the axes that a table may leave out."""
    keys = [f"initial[{k + 1}]" for k in range(len(sections))] if len(sections) != 1 else ["initial"]
    weighted = any(section.weight is not None for section in sections)
    components, weights = [], []
    for key, section in zip(keys, sections, strict=True):
        if weighted and section.weight is None:
            raise Mistake(f"{key}.weight", "missing; give every part of the mixture a weight")
        weights.append(reader.non_negative(f"{key}.weight", section.weight) if weighted else 1.0)
        components.append(_component(key, section, reader, idle))
    if not 0 < sum(weights) < np.inf:
        raise Mistake("initial", "has no part with a weight above 0; give it one")
    parts = tuple(components), tuple(weight / sum(weights) for weight in weights)
    if not (network := reader.network):
        return laws.InitialLaw(*parts)
    own = np.full(network.size, np.nan)
    rows = [
        own if y in reader.space.own_variables else network.numbers(y.name) for y in reader.space.coordinates
    ]
    law = OnPatches(*parts, np.reshape(rows, (-1, network.size)), space=reader.space)
    assert law.frequencies  # meets a faulty x₀(y) now rather than in the run
    return law


def with_variables(initial: laws.InitialLaw, reader: Reader) -> laws.InitialLaw:
    """Give the law the starts of the variables. A column of its table takes the place of one's `start`."""
    initial, table = replace(initial, space=reader.space), initial.table
    for name in (name for law in initial.components if isinstance(law, laws.Table) for name in law.variables):
        if not table:
            remedy = f"make the table the whole start, or remove the column and give variables.{name}.start"
            raise Mistake("initial.file", f"has a column for the variable {name}, in a mixture; {remedy}")
    for variable in reader.space.own_variables:
        key, has_column = f"variables.{variable.name}.start", table and variable.name in table.variables
        if has_column and variable.start:
            reader.notes.append(f"{key}: is idle, since the table of starts has a column {variable.name}")
        elif not (has_column or variable.start):
            raise Mistake(key, "missing; give a number, a formula or a distribution")
    if reader.space.own_variables:
        # It meets a faulty start now rather than in the run.
        initial.starts(
            0, np.arange(reader.network.size if reader.network else 1 if initial.is_point else laws.BATCH) + 1
        )
    return initial


def build_mutant(sections: list[InitialSection], reader: Reader) -> list[Mutant]:
    names = {section.mutant for section in sections if section.mutant is not None}
    if len(names) > 1:
        raise Mistake("initial.mutant", "differs between the parts of the mixture; give it once")
    for name in names:
        if (k := which(name, reader.strategies)) < 0:
            raise Mistake(
                "initial.mutant",
                f'"{name}" is not one of game.strategies; {suggest(name, reader.strategies)}',
            )
        return [Mutant(k, section="initial.mutant")]
    return []


def _component(key: str, section: InitialSection, reader: Reader, idle: Collection[str]) -> laws.Law:
    given = [name for name in ("density", "file", "x", "y") if getattr(section, name) is not None]
    if len(given) > 1 and given != ["x", "y"]:
        raise Mistake(f"{key}.{given[0]}", f"gives the whole start, so {key}.{given[1]} cannot; remove one")
    for name in {"y", "density"}.intersection(given) if reader.network else ():
        raise Mistake(
            f"{key}.{name}", "cannot place the patches of [network], which are fixed; give x or a file"
        )
    if section.file is not None or isinstance(section.x, Given):
        return _table(key, section, reader, idle)
    for name in _OF_TABLES:
        if getattr(section, name):
            raise Mistake(f"{key}.{name}", f"is for a table, and {key}.file names none; remove it")
    if section.density is not None:
        density = _without_variables(reader.formula(f"{key}.density", section.density), reader)
        return Density(density, reader.space)
    if section.x is None:
        raise Mistake(f"{key}.x", "missing; give one frequency per strategy, or a density or a file")
    if reader.network:
        return laws.Composed(_frequencies(f"{key}.x", section.x, reader), laws.Point(()), ())
    position = _position(f"{key}.y", 0 if section.y is None else section.y, reader)
    law = laws.Composed(_frequencies(f"{key}.x", section.x, reader), position, reader.space.axes)
    if isinstance(law.x, laws.Profile):
        law.draw(np.random.default_rng(0), laws.BATCH)  # meets a faulty x₀(y) now rather than in the run
    return law


def formulas_of_a_point(section: Any, reader: Reader) -> tuple[list[Node], list[Node]]:
    """Return x and y as they are written, for a valid section that gives one point."""
    keys = section[0] if isinstance(section, list) else section
    x = _by_strategy("initial.x", keys["x"], reader)
    y = reader.per_axis("initial.y", keys.get("y", 0), reader.formula)
    return [reader.formula("initial.x", entry).node for entry in x], [formula.node for formula in y]


def _without_variables(formula: Formula, reader: Reader) -> Formula:
    """Refuse a formula that reads a variable, since variables are no part of the initial law."""
    if name := reader.variable_in(formula.node):
        raise Mistake(formula.key, f'"{formula.text}" depends on the variable {name}; write it without that')
    return formula


def _table(key: str, section: InitialSection, reader: Reader, idle: Collection[str]) -> laws.Table:
    # Here, since it imports pyarrow, which is slow.
    from metapop.readers.samples.reading import Choices
    from metapop.scenario.starts.table import read_table

    of, source = ("x", section.x) if section.file is None else ("file", located(section.file, reader.folder))
    y = None if section.y is None else _rows_of_positions(f"{key}.y", section.y, reader)
    choices = Choices(section.columns or {}, section.select or {}, section.doubtful_rows)
    patches = reader.network.names if reader.network else None
    table, notes = read_table(f"{key}.{of}", source, reader.space, idle, section.unit, choices, y, patches)
    reader.notes += notes
    return table


def _rows_of_positions(key: str, entry: Any, reader: Reader) -> np.ndarray:
    """Return the positions by (axis, row), with one row if it serves for all."""
    try:
        if isinstance(entry, dict) and len(reader.axes) == 1:  # A Series, with the sites' names.
            rows = np.array(list(entry.values()), float)
        elif isinstance(entry, Given):
            rows = entry.content
            named = entry.kind == "DataFrame" and set(reader.axes) <= set(rows.columns)
            rows = np.array(rows[list(reader.axes)] if named else rows, float)
        elif isinstance(entry, list) and len(reader.axes) == 1 < len(entry):
            rows = np.array(entry, float)
        else:
            rows = np.array([reader.per_axis(key, entry, reader.constant)])
    except (TypeError, ValueError):
        rows = np.array(np.nan)
    if not np.isfinite(rows).all() or rows.shape[1:] not in [
        (len(reader.axes),),
        *[()] * (len(reader.axes) == 1),
    ]:
        raise Mistake(
            key,
            f"must be finite numbers, with a row per subpopulation and the columns {', '.join(reader.axes)}",
        )
    return rows.reshape(-1, len(reader.axes)).T


def _frequencies(key: str, entry: Any, reader: Reader) -> laws.Point | laws.Dirichlet | laws.Profile:
    spans = reader.space.spans
    if isinstance(entry, dict) and not _is_by_name(entry, reader):
        _check_distribution(key, entry, "x")
        alpha = (
            entry["alpha"] if isinstance(entry["alpha"], list) else [entry["alpha"]] * len(reader.strategies)
        )
        alpha = _by_strategy(f"{key}.alpha", alpha, reader)
        return laws.Dirichlet(listed(f"{key}.alpha", alpha, reader.strategies, reader.positive), spans)
    formulas = listed(key, _by_strategy(key, entry, reader), reader.strategies, reader.formula)
    for formula in formulas:
        if "x" in _without_variables(formula, reader).node.uses:
            raise Mistake(
                formula.key, f'"{formula.text}" depends on a strategy; write it with the axes alone'
            )
    if not all(formula.node.is_constant for formula in formulas):
        return laws.Profile(key, formulas, spans)
    x = np.array([constant_value(formula.node) for formula in formulas])
    for role, own in zip(reader.space.roles, spans, strict=True):
        of_role = f"{key}[{role}]" if len(spans) > 1 else key
        if laws.off_simplex(x[own]):
            raise Mistake(of_role, laws.simplex_fault(x[own]))
        if abs((total := x[own].sum()) - 1) > 1e-9:
            reader.notes.append(
                f"{of_role}: the frequencies sum to {total:.10g}, and were scaled to sum to 1"
            )
    return laws.Point(tuple(laws.onto_simplices(x, spans).tolist()))


def _by_strategy(key: str, entry: Any, reader: Reader) -> Any:
    """Make one list of what is given by name, or in a list for each role."""
    space = reader.space
    if isinstance(entry, dict):
        return _in_order(key, _named(key, entry, reader), reader)
    if len(space.roles) == 1 or not is_nested(entry):
        return entry
    parts = listed(key, entry, space.roles, lambda key, part: (key, part))
    rows = (
        listed(*part, own, lambda _, item: item) for part, own in zip(parts, space.simplices, strict=True)
    )
    return [item for row in rows for item in row]


def _is_by_name(entry: dict[str, Any], reader: Reader) -> bool:
    own = {name.casefold() for name in (*reader.strategies, *reader.space.roles)}
    return (
        entry.get("distribution") != "dirichlet"
        and not (entry.keys() - own) & DirichletKeys.model_fields.keys()
    )


def _named(key: str, entry: dict[str, Any], reader: Reader) -> Iterator[tuple[str, int, Any]]:
    """Yield the key, the strategy and the entry of each frequency. A role's name has a list or a table."""
    space = reader.space
    for label, item in entry.items():
        own_key, role = f"{key}.{label}", which(label, space.roles)
        is_one = not isinstance(item, list | dict)
        if role < 0 or (is_one and which(label, space.strategies) >= 0):
            roles = [] if is_one else list(filter(None, space.roles))
            yield own_key, _position_among(own_key, label, space.strategies, "game", roles), item
        elif not isinstance(item, dict):
            items = listed(own_key, item, space.simplices[role], lambda _, item: item)
            yield from ((own_key, k, one) for k, one in zip(space.spans[role], items, strict=True))
        elif not _is_by_name(item, reader):
            remedy = f'give it for all, as in {key} = {{ distribution = "dirichlet", alpha = 1 }}'
            raise Mistake(own_key, f"is a law for one role; {remedy}")
        else:
            for name, one in item.items():
                k = _position_among(f"{own_key}.{name}", name, space.simplices[role], space.key_of_role(role))
                yield f"{own_key}.{name}", space.spans[role][k], one


def _position_among(key: str, label: str, names: Sequence[str], game: str, roles: Sequence[str] = ()) -> int:
    if (k := which(label, names)) < 0:
        kind = "the name of a role" if roles else f"one of {game}.strategies"
        raise Mistake(key, f"is not {kind}; {suggest(label, roles or names)}")
    return k


def _in_order(key: str, named: Iterable[tuple[str, int, Any]], reader: Reader) -> list[Any]:
    """List the frequencies by strategy. One that its role leaves out is the rest. Several are 0."""
    names, found = reader.strategies, {}
    for own_key, k, item in named:
        if k in found:
            raise Mistake(own_key, f"gives {names[k]} twice; keep one")
        found[k] = item
    for role, own in zip(reader.space.roles, reader.space.spans, strict=True):
        formulas = [reader.formula(f"{key}.{names[k]}", item) for k, item in found.items() if k in own]
        if not formulas and len(own) < len(names):
            remedy = (
                f"give the frequency of {' or '.join(names[k] for k in own)}, or a list by the role's name"
            )
            raise Mistake(key, f"leaves out the role {role}; {remedy}")
        rest: float | str = 0
        if len(formulas) == len(own) - 1:
            rest = f"max(0, 1 - {' - '.join(f'({formula.text})' for formula in formulas)})"
            if all(formula.node.uses == {"number"} for formula in formulas):
                rest = max(0.0, 1 - sum(constant_value(formula.node) for formula in formulas))
        found = dict.fromkeys(own, rest) | found
    return [found[k] for k in range(len(names))]


def _position(key: str, entry: Any, reader: Reader) -> laws.Point | laws.Normal | laws.Uniform:
    def place(key: str, entry: Any) -> tuple[float, ...]:
        values = reader.per_axis(key, entry, reader.constant)
        for axis, value in zip(reader.space.axes, values, strict=True):
            if axis.walls_exclude(value):
                walls = f"the walls at {axis.low:g} and {axis.high:g}"
                raise Mistake(
                    key, f"{axis.name} = {value:g} is beyond {walls}; move it, or widen space.range"
                )
        return values

    if not isinstance(entry, dict):
        return laws.Point(place(key, entry))
    _check_distribution(key, entry, "y")
    if entry["distribution"] == "normal":
        sd = reader.per_axis(f"{key}.sd", entry["sd"], reader.non_negative)
        return laws.Normal(place(f"{key}.mean", entry["mean"]), sd)
    low, high = place(f"{key}.low", entry["low"]), place(f"{key}.high", entry["high"])
    if any(a > b for a, b in zip(low, high, strict=True)):
        raise Mistake(f"{key}.low", f"is above {key}.high; swap them")
    return laws.Uniform(low, high)


def _check_distribution(key: str, entry: dict[str, Any], of: str) -> None:
    choices = {name: table for table in tables_in(InitialSection, of) for _, name in choices_in(table)}
    name = entry.get("distribution")
    if not isinstance(name, str) or name not in choices:
        fault = "missing" if name is None else f'"{name}" is not a choice'
        raise Mistake(f"{key}.distribution", f"{fault}; {suggest(str(name), choices)}")
    choices[name].refuse_unknown(key, entry)
    needed = [word for word in choices[name].model_fields if word != "distribution"]
    for word in needed:
        if word not in entry:
            raise Mistake(f"{key}.{word}", f"missing; a {name} distribution needs {' and '.join(needed)}")
