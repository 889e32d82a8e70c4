"""Rest points as tables: whole, and in a line for each branch, with the remarks that they need."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from metapop.analysis.equilibria.branches import branch_numbers
from metapop.analysis.equilibria.kinks import UNDETERMINED
from metapop.analysis.equilibria.scan import APART, Pattern, Scan
from metapop.scenario import Scenario
from metapop.scenario.base.roles import RULE_NAMES
from metapop.scenario.base.terms import PROCESS_NAMES
from metapop.wording import unused_name

_SETS = {0: "", 1: " line", 2: " surface"}
_FIRST_ORDER = (
    "Classes are those of the linearised dynamics. Near a neutral point, orbits may still creep in or out; "
    "an ESS always attracts."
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


def points_table(strategies: Sequence[str], axis: str, scan: Scan) -> pd.DataFrame:
    found = scan.found
    state = {axis: scan.places[found.place], **dict(zip(strategies, found.x.T, strict=True))}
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
    return pd.DataFrame(state | {unused_name(name, state): values for name, values in columns.items()})


def changes_table(strategies: Sequence[str], axis: str, scan: Scan) -> pd.DataFrame:
    """Tabulate where the dynamics change. A point that only becomes an ESS starts a branch, but no row."""

    def only(one: Pattern, other: Pattern) -> str:
        kinds = Counter(kind[:3] for kind in one) - Counter(kind[:3] for kind in other)
        return "; ".join(
            f"{_face_name(strategies, face)} {stability}{_SETS.get(dimension, ' set')}"
            for face, stability, dimension in sorted(kinds.elements())
        )

    rows = [(place, only(below, above), only(above, below)) for place, below, above in scan.changes]
    return pd.DataFrame(
        [(place, below or "none", above or "none") for place, below, above in rows if below or above],
        columns=pd.Index([axis, *(unused_name(name, [axis, *strategies]) for name in ("below", "above"))]),
    )


def plainly_headed(points: pd.DataFrame, strategies: Sequence[str]) -> pd.DataFrame:
    """Head the axis "place" and number the strategies, so that no heading needs a mark."""
    others = [heading.rstrip("_") for heading in points.columns[1 + len(strategies) :]]
    return points.set_axis(["place", *range(len(strategies)), *others], axis=1)


def branch_lines(
    points: pd.DataFrame, strategies: Sequence[str], changes: np.ndarray
) -> tuple[list[str], list[list[str]]]:
    """Return the headings, and a row of text for each branch."""
    table, rows = plainly_headed(points, strategies), []
    unit = np.ptp(table["place"].to_numpy())
    with_place = bool(unit)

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
            + ["yes" if first[test] else "no" for test in ("nash", "ess")]
            + [course(branch[k].to_numpy()) for k in range(len(strategies))]
        )
    return [points.columns[0]] * with_place + ["Present", "Class", "Nash", "ESS", *strategies], rows


def remarks_on(points: pd.DataFrame, strategies: Sequence[str]) -> list[str]:
    table = plainly_headed(points, strategies)
    is_smooth = table["growth_rate"].notna()
    remarks = {
        "A line or a surface is a continuum of rest points, cut where its class changes.": ~table["isolated"],
        _FIRST_ORDER: table["isolated"] & (table["stability"] == "neutral") & is_smooth,
        "A class is undetermined where neither theory nor the orbits near by settle it.": table["stability"]
        == UNDETERMINED,
        "An infinite growth rate is that of a jump or a pole in the fitness.": np.isinf(table["growth_rate"]),
    }
    return [remark for remark, rows in remarks.items() if rows.any()]


def place_text(place: float, unit: float) -> str:
    """Write a place to a ten-millionth of the `unit`, about as well as a change is known."""
    return f"{round(place, 7 - int(np.floor(np.log10(unit or 1)))) + 0:.7g}"


def _shown(value: float) -> str:
    return f"{value:.3f}"


def _extent(values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(map(_shown, (values.min(), values.max()))))


def _course(values: np.ndarray) -> str:
    """Write the values from one end to the other, by way of the least and the greatest."""
    texts = list(map(_shown, values[np.sort([0, values.argmin(), values.argmax(), len(values) - 1])]))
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
