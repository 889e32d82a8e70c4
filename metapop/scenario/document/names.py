"""Which names a scenario may give to its strategies, axes, parameters and observables."""

from collections.abc import Iterator

from metapop.errors import Mistake
from metapop.formulas.parser import KEYWORDS, NAME
from metapop.scenario.base.state_space import StateSpace
from metapop.scenario.document.normalising import normalised_key
from metapop.scenario.document.schema import ScenarioFile
from metapop.scenario.sections.space import MAX_AXES

MAX_STRATEGIES, MAX_NAME_LENGTH = 64, 50
_MOST_ENTRIES = {"parameters": 10_000, "observables": 1000, "fields": 100, "variables": 64, "initial": 1000}

_DEFAULT_AXIS = 'the axis of space, unless axes = ["position"] under [space] names another'
_IN_FORMULAS = KEYWORDS | {"t", "pi"}
_IN_RESULTS = frozenset(
    {"time", "mutations", "density", "occupancy", "simplex", "outside", "Step", "AgentID"}
)


def name_mistakes(file: ScenarioFile, space: StateSpace) -> Iterator[Mistake]:
    yield from _role_mistakes(space)
    if not 1 <= len(file.space.axes) <= MAX_AXES:
        yield Mistake("space.axes", f"has {len(file.space.axes)}; give 1 to {MAX_AXES} names")
    for key, most in _MOST_ENTRIES.items():
        if (count := len(getattr(file, key))) > most:
            yield Mistake(key, f"has {count:,} entries, and may have {most:,}; give fewer")
            return

    taken: dict[str, str] = {"patch": "the name of a patch in results"} if file.network else {}
    of_roles = {"joint", *(f"simplex_{role}" for role in space.roles)} if len(space.roles) > 1 else set()
    reserved = _IN_FORMULAS | _IN_RESULTS | of_roles
    for key, kind, names in (
        ("space.axes", "an axis", [axis.name for axis in space.axes]),
        *((f"{space.key_of_role(k)}.strategies", "a strategy", own) for k, own in enumerate(space.simplices)),
        *(
            (f"{p.section}.{name}" if p.is_named else p.section, "a variable", [name])
            for p, keys in file.of_processes().items()
            for name in p.variables(keys)
        ),
        ("network.patches", "a column", [v.name for v in space.variables if v.is_column]),
    ):
        for name in names:
            if fault := _fault(name, taken, reserved, is_label=kind == "a strategy"):
                yield Mistake(key, fault)
            is_default = kind == "an axis" and "axes" not in file.space.model_fields_set
            taken[name] = _DEFAULT_AXIS if is_default else f"{kind} ({key})"
    for name in taken:
        for grid in (f"density_{name}", f"mean_{name}"):
            if grid in taken:
                yield Mistake(
                    "game.strategies", f'"{grid}" is the name of a grid of "{name}"; rename one of them'
                )
    for name in file.fields:
        others = taken | dict.fromkeys(file.parameters, "a parameter")
        if fault := _fault(name, others, _IN_FORMULAS | {"mutations"}, is_label=False):
            yield Mistake(f"fields.{name}", fault)
    for name in file.parameters:
        if fault := _fault(name, taken, _IN_FORMULAS, is_label=False):
            yield Mistake(f"parameters.{name}", fault)
    for name in file.observables:
        if fault := _fault(
            name, taken, frozenset({"mutations", *["F_ST"] * bool(file.network)}), is_label=True
        ):
            yield Mistake(f"observables.{name}", fault)


def _role_mistakes(space: StateSpace) -> Iterator[Mistake]:
    if not space.roles:
        yield Mistake("game", "has no section; give it strategies and payoff")
    elif len(space.roles) > 1 and (count := len(space.strategies)) > MAX_STRATEGIES:
        yield Mistake("game", f"its roles have {count:,} strategies; give {MAX_STRATEGIES} or fewer in all")
        return
    for k, (role, count) in enumerate(zip(space.roles, map(len, space.simplices), strict=True)):
        if not 2 <= count <= MAX_STRATEGIES:
            yield Mistake(
                f"{space.key_of_role(k)}.strategies", f"has {count}; give 2 to {MAX_STRATEGIES} names"
            )
        if len(space.roles) == 1:
            continue
        earlier = dict.fromkeys(
            (normalised_key((), other) for other in space.roles[:k]), "the name of a role"
        )
        if not role:
            yield Mistake(f"game[{k + 1}].name", 'missing; give each [[game]] a name, such as name = "host"')
        elif fault := _fault(normalised_key((), role), earlier, frozenset(), is_label=True):
            yield Mistake(f"game[{k + 1}].name", fault)
        elif set(role) & set(".[]") or role.isdecimal():
            yield Mistake(
                f"game[{k + 1}].name", f'"{role}" cannot stand in a key; use a word with no . [ or ]'
            )


def _fault(name: str, taken: dict[str, str], reserved: frozenset[str], is_label: bool) -> str | None:
    """Say what is wrong with a name. A label need not suit formulas, but must suit CSV and NetCDF."""
    if name in taken:
        return f'"{name}" is already {taken[name]}; rename one of them'
    if name in reserved:
        other = next(word for word in (name.swapcase()[0] + name[1:], f"{name}_") if word not in reserved)
        meaning = (
            "is the time in formulas" if name == "t" else "has a meaning of its own in formulas or results"
        )
        return f'"{name}" {meaning}; choose another name, such as "{other}"'
    if len(name) > MAX_NAME_LENGTH:
        return f'"{name[:20]}..." is too long; use at most {MAX_NAME_LENGTH} characters'
    if not is_label and not NAME.fullmatch(name):
        return f'"{name}" cannot be used in a formula; use letters, digits and _, and start with a letter'
    starts_well = name[:1].isalnum() or name[:1] == "_"
    if not starts_well or not name.isprintable() or "/" in name or name.endswith(" "):
        return f'{name!r} cannot head a column; start with a letter or digit, without "/" or a last space'
    return None
