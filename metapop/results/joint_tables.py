"""What joint rest points need beside the tables of `rest_tables`: their remarks."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from metapop.results.rest_tables import plainly_headed
from metapop.scenario import Scenario
from metapop.scenario.base.entries import is_zero
from metapop.wording import listed


def held_remarks(scenario: Scenario, held: Mapping[str, float], chosen: Collection[str] = ()) -> list[str]:
    """Say which variables are held though they change in a run. The user has `chosen` the values of some."""
    lines, motion = [], scenario.unshared.motion
    for k, variable in enumerate(scenario.space.own_variables, len(scenario.axes)):
        is_still = is_zero(motion.drift[k]) and is_zero(motion.diffusion[k][k]) and not variable.values
        if variable.name in held and not is_still:
            name, values = variable.name, ", ".join(f"{value:.7g}" for value in variable.values)
            law = f"switches among {values}" if values else "changes"
            other = f"; --at {name}=VALUE gives another" * (name not in chosen)
            lines.append(f"In a run {name} {law}. Here it is held at {held[name]:.7g}{other}.")
    return lines


def joint_remarks(scenario: Scenario, free: Sequence[str], points: pd.DataFrame) -> list[str]:
    table, names = plainly_headed(points, [*scenario.strategies, *free]), scenario.space.coordinate_names
    noisy = [n for n in free if not all(map(is_zero, scenario.unshared.motion.diffusion[names.index(n)]))]
    rates = table.filter(regex=r"^real_\d+$").to_numpy()
    remarks = {
        f"The noise of {listed(noisy or free)} is left out.": noisy,
        "An eigenvalue of -inf is that of an end of a range against which the change presses.": (
            table["place"].nunique() == 1 and (rates == -np.inf).any()
        ),
        "Where no rest point is stable, orbits may cycle, or a variable grow without bound.": (
            not table["stability"]
            .isin(["stable", "neutral", "undetermined"])
            .groupby(table["place"])
            .any()
            .all()
            and set(free).isdisjoint(scenario.axis_names)
        ),
    }
    return [remark for remark, applies in remarks.items() if applies]
