"""Rest points as tables: whole, and in a line for each branch, with the remarks that they need."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from metapop.analysis.equilibria.branches import branch_numbers
from metapop.analysis.equilibria.kinks import UNDETERMINED
from metapop.analysis.equilibria.scan import APART, Pattern, Scan
from metapop.analysis.joint.bifurcations import EXCHANGE, bifurcations
from metapop.analysis.joint.stretches import AT_HIGH, AT_LOW, AT_ZERO
from metapop.scenario import Scenario
from metapop.scenario.base.axes import Axis
from metapop.scenario.base.roles import RULE_NAMES
from metapop.scenario.base.terms import PROCESS_NAMES
from metapop.wording import unused_name

_SETS = {0: "", 1: " line", 2: " surface"}
_FIRST_ORDER = (
    "Classes are those of the linearised dynamics. Near a neutral point, orbits may still creep in or out"
)
_OF_RULES = {
    "Classes and growth rates are those of whole generations, which can overshoot even an ESS.": ["discrete"],
    "A logit equilibrium is in general no Nash equilibrium, since players also take the worse choices.": [
        "logit"
    ],
    "This rule is not smooth, so there are no growth rates, and an unstable point may attract some orbits.": [
        "best-response",
        "smith",
        "bnn",
    ],
}
_LARGE_LIMITS = {
    "fermi": "At large N, that has these rest points, but strong selection can change classes and add more.",
    "moran": "At large N, that has these orbits at another speed.",
    "wright-fisher": "At large N, that has these rest points, but whole generations can make them unstable.",
}


def _face_name(strategies: Sequence[str], face: int) -> str:
    return " + ".join(name for k, name in enumerate(strategies) if face >> k & 1)


def _ends_named(free: Sequence[Axis], bits: int) -> str:
    ends = (
        {AT_ZERO: 0, AT_LOW: axis.low, AT_HIGH: axis.high}.get(bits >> 2 * k & 3)
        for k, axis in enumerate(free)
    )
    named = [f"{axis.name} = {end:.7g}" for axis, end in zip(free, ends, strict=True) if end is not None]
    return f" ({', '.join(named)})" * bool(named)


def points_table(
    strategies: Sequence[str], axis: str, scan: Scan, variables: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """`variables` has the values of each, as a column or as one number."""
    found = scan.found
    state = {axis: scan.places[found.place], **dict(zip(strategies, found.x.T, strict=True))}
    state |= variables or {}
    columns = {
        "present": [_face_name(strategies, face) for face in found.face.tolist()],
        "stability": found.stability,
        "growth_rate": found.growth,
        "isolated": found.dimension == 0,
        "branch": branch_numbers(scan.places, found),
        "nash": found.is_nash,
        "ess": found.is_ess,
        "dimension": found.dimension,
    }
    if found.y.shape[1]:
        order = np.lexsort((-found.turns, -found.rates))
        parts = np.take_along_axis(np.array([found.rates, found.turns]), order[None], axis=2)
        parts[:, np.isnan(found.growth)] = np.nan
        for k, (real, imag) in enumerate(parts.transpose(2, 0, 1) + 0.0, 1):
            columns |= {f"real_{k}": real, f"imag_{k}": imag}
    return pd.DataFrame(state | {unused_name(name, state): values for name, values in columns.items()})


def changes_table(scenario: Scenario, axis: str, scan: Scan, free: Sequence[Axis] = ()) -> pd.DataFrame:
    """Tabulate where the dynamics change. A point that only becomes an ESS starts a branch, but no row."""
    strategies = scenario.strategies

    def only(one: Pattern, other: Pattern) -> str:
        mine, its = (Counter((*kind[:3], kind.growing) for kind in side) for side in (one, other))
        return "; ".join(
            f"{_face_name(strategies, face)}{_ends_named(free, face >> len(strategies))} "
            f"{stability}{_SETS.get(dimension, ' set')}"
            for face, stability, dimension, _ in sorted((mine - its).elements())
        )

    rows = [[place, only(below, above), only(above, below)] for place, below, above in scan.changes]
    if free:
        for row, name in zip(rows, bifurcations(scan, scenario.terms.has_generations), strict=True):
            row.append(name)
    names = ["below", "above", *["bifurcation"] * bool(free)]
    return pd.DataFrame(
        [
            [place, *(text or "none" for text in texts)]
            for place, *texts in rows
            if any(texts[:2]) or EXCHANGE in texts
        ],
        columns=pd.Index([axis, *(unused_name(name, [axis, *strategies]) for name in names)]),
    )


def plainly_headed(points: pd.DataFrame, strategies: Sequence[str]) -> pd.DataFrame:
    """Head the axis "place" and number the strategies, with any variables, so that none needs a mark."""
    others = [heading.rstrip("_") for heading in points.columns[1 + len(strategies) :]]
    return points.set_axis(["place", *range(len(strategies)), *others], axis=1)


def branch_lines(
    points: pd.DataFrame, strategies: Sequence[str], changes: np.ndarray, free: Sequence[str] = ()
) -> tuple[list[str], list[list[str]]]:
    """Return the headings, and a row of text for each branch."""
    table, rows = plainly_headed(points, [*strategies, *free]), []
    unit = np.ptp(table["place"].to_numpy())
    with_place, tests = bool(unit), {} if free else {"nash": "Nash", "ess": "ESS"}
    with_eigenvalues = bool(free and not with_place and table["growth_rate"].notna().any())

    def end_text(place: float) -> str:
        """Write a branch's end as the change at which it ends, since its last row lies just short of it."""
        gaps = np.abs(changes - place)
        return place_text(changes[gaps.argmin()] if gaps.min(initial=unit) < APART * unit else place, unit)

    for _, branch in table.groupby("branch"):
        first, places = branch.iloc[0], branch["place"].to_numpy()
        is_set = first["dimension"] > 0
        course = _extent if is_set and (first["dimension"] > 1 or np.ptp(places) > 0) else _course
        rows.append(
            [" to ".join(dict.fromkeys(map(end_text, places[[0, -1]])))] * with_place
            + [first["present"], first["stability"] + _SETS.get(first["dimension"], " set")]
            + ["yes" if first[test] else "no" for test in tests]
            + [course(branch[k].to_numpy(), _shown) for k in range(len(strategies))]
            + [course(branch[k].to_numpy(), _amount(branch[k])) for k, _ in enumerate(free, len(strategies))]
            + ["" if is_set else _eigenvalues(first)] * with_eigenvalues
        )
    headings = ["Present", "Class", *tests.values(), *strategies, *free, *["Eigenvalues"] * with_eigenvalues]
    return [points.columns[0]] * with_place + headings, rows


def _eigenvalues(point: pd.Series) -> str:
    """A pair is written once. So is a multiplier's logarithm, whose imaginary part may be a lone π."""
    parts = zip(*(point.filter(regex=rf"^{part}_\d+$") for part in ("real", "imag")), strict=True)
    values = (f"{real:.4g}" + f" ± {imag:.4g}i" * bool(imag) for real, imag in parts if imag >= 0)
    return ", ".join(values).replace("infi", "inf i")


def remarks_on(points: pd.DataFrame, strategies: Sequence[str], free: Sequence[str] = ()) -> list[str]:
    table = plainly_headed(points, [*strategies, *free])
    is_smooth = table["growth_rate"].notna()
    steep = "a rate" if free else "the fitness"
    remarks = {
        "A line or a surface is a continuum of rest points, cut where its class changes.": ~table["isolated"],
        _FIRST_ORDER + ("." if free else "; an ESS always attracts."): table["isolated"]
        & (table["stability"] == "neutral")
        & is_smooth,
        "A class is undetermined where neither theory nor the orbits near by settle it.": table["stability"]
        == UNDETERMINED,
        f"An infinite growth rate is that of a jump or a pole in {steep}.": np.isinf(table["growth_rate"]),
    }
    return [remark for remark, rows in remarks.items() if rows.any()]


def place_text(place: float, unit: float) -> str:
    """Write a place to a ten-millionth of the `unit`, about as well as a change is known."""
    return f"{round(place, 7 - int(np.floor(np.log10(unit or 1)))) + 0:.7g}"


def _shown(value: float) -> str:
    return f"{value:.3f}"


def _amount(values: pd.Series) -> Callable[[float], str]:
    """Return how to write a variable on one branch, whose last row may lie just short of 0."""
    least = APART * values.abs().median()
    return lambda value: "0" if abs(value) <= least < np.inf else f"{value:.4g}"


def _extent(values: np.ndarray, shown: Callable[[float], str]) -> str:
    return " to ".join(dict.fromkeys(map(shown, (values.min(), values.max()))))


def _course(values: np.ndarray, shown: Callable[[float], str]) -> str:
    """Write the values from one end to the other, by way of the least and the greatest."""
    texts = list(map(shown, values[np.sort([0, values.argmin(), values.argmax(), len(values) - 1])]))
    text = " to ".join(text for k, text in enumerate(texts) if not k or text != texts[k - 1])
    # A rare strategy that is present must not read as absent.
    return f"{values.max():.1e}" if text == "0.000" and values.any() else text


def dynamics_name(scenario: Scenario) -> str:
    """Return what the rest points are of, for a title."""
    game = scenario.terms.infinite_game
    rules = " and ".join(dict.fromkeys(RULE_NAMES[role.dynamics] for role in game.roles))
    return "selection" if game.is_plain else rules + " with mutation" * any(r.mutator for r in game.roles)


def rule_remarks(scenario: Scenario) -> list[str]:
    rules = {role.dynamics for role in scenario.terms.infinite_game.roles}
    return [remark for remark, of in _OF_RULES.items() if not rules.isdisjoint(of)]


def finite_caption(scenario: Scenario) -> str:
    """Return the sentence to append where subpopulations are finite."""
    if not (population := scenario.population):
        return ""
    game, sizes = (
        scenario.terms.infinite_game,
        " and ".join(f"{n:,}" for n in dict.fromkeys(population.sizes)),
    )
    infinite = "the replicator equation" if game.is_plain else "the infinite game"
    is_revised = any(role.revises for role in game.roles)
    finite = "subpopulations" if is_revised else f"the {PROCESS_NAMES[population.process]} process"
    return f" This is {infinite}, not the flow of {finite} with N = {sizes}."


def finite_remarks(scenario: Scenario) -> list[str]:
    if not (population := scenario.population):
        return []
    game, limit = scenario.terms.infinite_game, _LARGE_LIMITS[population.process]
    if len(game.roles) > 1:
        limit = "At large N, that has these rest points, but their classes may differ."
    omitted = ["population.mutation plays no part here; game.mutator, in its place, would."]
    return [finite_caption(scenario).strip(), *[limit] * game.is_plain, *omitted * bool(population.mutation)]
