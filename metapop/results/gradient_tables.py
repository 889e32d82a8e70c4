"""The gradient of selection, its roots and the stationary distribution, as tables and as text."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from metapop.scenario import Scenario
from metapop.scenario.describe import process_of, sizes_of
from metapop.solvers.gradient.chain import Field
from metapop.wording import unused_name


def setting_text(scenario: Scenario) -> str:
    """Return the process with its numbers."""
    population = scenario.population
    assert population
    feels_intensity = not all(role.revises for role in scenario.game.roles)
    return (
        f"{process_of(scenario)}, N = {sizes_of(scenario)}"
        + f", w = {population.intensity:g}" * feels_intensity
        + ", with self-interaction" * population.self_interaction
    )


def states_table(field: Field) -> pd.DataFrame:
    """Return a row for each state. Without a stationary distribution, its columns are empty."""
    names, logs = field.scenario.strategies, np.nan if field.log_law is None else field.log_law
    columns = {f"{name}_count": own for name, own in zip(names, field.counts.T, strict=True)}
    columns |= {f"{name}_gradient": own for name, own in zip(names, field.change.T, strict=True)}
    return _beside(
        names, field.x, columns | {"probability": np.exp(logs), "log10_probability": logs / math.log(10)}
    )


def roots_table(field: Field) -> pd.DataFrame | None:
    if field.roots is None:
        return None
    return _beside(field.scenario.strategies, field.roots.x, {"stability": field.roots.stability})


def _beside(names: Sequence[str], x: np.ndarray, columns: dict[str, Any]) -> pd.DataFrame:
    own = {unused_name(heading, names): values for heading, values in columns.items()}
    return pd.DataFrame(dict(zip(names, x.T, strict=True)) | own)


def root_lines(field: Field) -> tuple[list[str], list[list[str]]]:
    """Return the headings, a row of text for each isolated root, and then one for each set of roots."""
    assert field.roots
    x, kinds, sets = field.roots
    rows = [[str(kinds[k]), *map(_share_text, x[k])] for k in np.flatnonzero(sets < 0)]
    for own in (sets == number for number in np.unique(sets[sets >= 0])):
        classes = ", ".join(f"{n:,} {kind}" for kind, n in Counter(kinds[own].tolist()).most_common())
        ends = zip(x[own].min(axis=0), x[own].max(axis=0), strict=True)
        rows.append([f"set of {classes}", *(" to ".join(dict.fromkeys(map(_share_text, e))) for e in ends)])
    return ["Class", *field.scenario.strategies], rows


def _share_text(share: float) -> str:
    """A rare strategy that is present must not read as absent."""
    return f"{share:.1e}" if 0 < share < 5e-4 else f"{share:.3f}"


def mean_text(field: Field) -> str:
    """Return the mean frequencies of the stationary distribution, as a sentence."""
    assert field.log_law is not None
    means = zip(field.scenario.strategies, np.exp(field.log_law) @ field.x, strict=True)
    return f"In the long run the mean frequencies are {', '.join(f'{name} {x:.4g}' for name, x in means)}."
