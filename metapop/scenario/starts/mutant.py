"""One mutant in each metapopulation."""

from collections.abc import Sequence

import numpy as np

from metapop.scenario.base.terms import Mutant
from metapop.scenario.scenario import Scenario
from metapop.scenario.starts.uniforms import uniforms


def with_mutants(
    scenario: Scenario, rows: np.ndarray, seeds: Sequence[int], firsts: np.ndarray
) -> np.ndarray:
    """Turn one individual of one subpopulation, or all of an infinite one, within the mutant's role.

    The columns are those of several metapopulations of one size, each with its seed and its first ID.
    """
    if not (term := scenario.terms.one(Mutant)):
        return rows
    role, own = next((k, own) for k, own in enumerate(scenario.space.spans) if term.strategy in own)
    together, rows, pure = rows.shape[1] // len(firsts), rows.copy(), np.eye(len(own))
    where, who = (uniforms(seeds, 2 * firsts + k) for k in range(2))
    columns, x = (
        together * np.arange(len(firsts)) + (where * together).astype(int),
        rows[own.start : own.stop],
    )
    turned = pure[:, [own.index(term.strategy)]]
    if size := scenario.population and scenario.population.sizes[role]:
        counts = np.rint(x[:, columns] * size)
        former = (counts.cumsum(axis=0) <= np.floor(who * size)).sum(axis=0)
        turned = (counts + turned - pure[:, former]) / size
    x[:, columns] = turned
    return rows
