"""The frequencies that a few founders bring, from those of their source."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.special import expit

from metapop.errors import Mistake
from metapop.formulas.logits import places_of
from metapop.scenario import Scenario
from metapop.solvers.common.lattice import Lattice, chances_of, count_of_joint_states, runs
from metapop.solvers.common.mesh import Mesh, tensor_product

# The sets of founders that are told apart, and the entries of a table of their chances.
_MOST_SETS, MOST_CHANCES = 20_000, 5e7


# From the masses of the sources by (frequencies, column), those of what they found.
Founding = Callable[[np.ndarray], np.ndarray]


def founders_of(scenario: Scenario) -> Lattice | None:
    """Return all the sets of founders, or None for an exact copy."""
    if not ((term := scenario.terms.resampling) and (count := term.founders)):
        return None
    sizes, spans = (count,) * len(scenario.space.spans), scenario.space.spans
    if count_of_joint_states(sizes, spans) > _MOST_SETS:
        raise _too_many(scenario, count)
    return Lattice(sizes, spans)


def _too_many(scenario: Scenario, count: int) -> Mistake:
    return Mistake(
        f"{scenario.interaction}.founders",
        f"{count:,} founders can be drawn in too many ways for the equations; lower it, leave it out for "
        "an exact copy, or simulate with `metapop run`",
    )


def founded_places(scenario: Scenario, coordinate: int) -> np.ndarray:
    """Return the places that founders can bring, on one coordinate of a mesh."""
    founders = founders_of(scenario)
    if not founders or coordinate >= founders.dimensions:
        return np.zeros(0)
    return np.unique(_places(founders)[coordinate])


def _places(founders: Lattice) -> list[np.ndarray]:
    # In lowest terms, so that equal ratios are one place.
    counts = founders.counts
    pairs = [(counts[k], counts[k + 1 : own.stop].sum(axis=0)) for own in founders.spans for k in own[:-1]]
    return [places_of(np.array(pair) / np.maximum(np.gcd(*pair), 1), [range(2)])[0] for pair in pairs]


def _left_to_draw(founders: Lattice) -> Iterator[np.ndarray]:
    """Yield for each line of a mesh how many are still to be drawn, by the counts on the earlier lines."""
    left = np.zeros(1, int)
    for role in founders.roles:
        left = np.full(len(left), role.size)
        for _ in range(role.strategies - 1):
            yield left
            earlier, own = runs(left + 1)
            left = left[earlier] - own


def chances_on(mesh: Mesh) -> int:
    """Return how many chances `OnMesh` keeps."""
    if not (founders := founders_of(mesh.scenario)):
        return 0
    pairs = zip(_left_to_draw(founders), mesh.lines, strict=False)
    return sum(len(left) * (founders.sizes.max() + 1) * len(line) for left, line in pairs)


class OnMesh:
    """A line of a mesh is one strategy's share of itself and all later ones, so each is a binomial draw."""

    def __init__(self, mesh: Mesh, founders: Lattice) -> None:
        lines, counts = mesh.lines[: mesh.first_axis], np.arange(founders.sizes.max() + 1)
        # For each line: chances by (earlier counts, own count, node), and the pairs of those that can occur.
        self._draws = []
        for line, left in zip(lines, _left_to_draw(founders), strict=True):
            rarer, is_low = expit(-np.abs(line.places)), line.places < 0
            successes = np.where(is_low, counts[:, None], left[:, None, None] - counts[:, None])
            is_possible = counts <= left[:, None]
            self._draws.append((chances_of(successes, left[:, None, None], rarer), is_possible))
        stencils = [line.shares(places) for line, places in zip(lines, _places(founders), strict=True)]
        nodes, shares = map(np.array, zip(*tensor_product(stencils, list(map(len, lines))), strict=True))
        sets = np.broadcast_to(np.arange(founders.states), nodes.shape)
        shape = math.prod(map(len, lines)), founders.states
        self._onto_nodes = sparse.csr_array((shares.ravel(), (nodes.ravel(), sets.ravel())), shape)

    def __call__(self, sources: np.ndarray) -> np.ndarray:
        drawn = sources[None]
        for chances, is_possible in self._draws:
            drawn = (chances @ drawn.reshape(len(chances), chances.shape[2], -1))[is_possible]
        return self._onto_nodes @ drawn


def on_counts(scenario: Scenario, lattice: Lattice, founders: Lattice) -> Founding:
    """The founders are drawn from the source, and then all individuals from them."""
    if 2 * lattice.states * founders.states > MOST_CHANCES:
        raise _too_many(scenario, founders.sizes.max())
    drawn, filled = founders.multinomial(lattice.x).T, lattice.multinomial(founders.x).T
    return lambda sources: filled @ (drawn @ sources)
