"""The initial law as chains: one law of the counts for each set of places that fare alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.special import logit

from metapop.dynamics.coefficients import shaping_formulas
from metapop.errors import Mistake
from metapop.formulas.expression import Formula, axes_read
from metapop.formulas.logits import frequencies_at
from metapop.scenario import Scenario
from metapop.scenario.starts import laws
from metapop.scenario.starts.density import Density
from metapop.solvers.common.lattice import Lattice, jointly
from metapop.solvers.common.lines import Rule
from metapop.solvers.common.solution import tallied_of
from metapop.solvers.common.spacing import thinned
from metapop.solvers.common.start import components_of, gauss_points, position_rule, profile_at
from metapop.solvers.master.limits import MOST_ENTRIES, MOST_STATES, SIMULATE, check_size
from metapop.solvers.master.quadrature import gauss_rules, halved
from metapop.solvers.master.rounding import parts_of_an_individual, rounded, rounded_dirichlet

_MOST_DIRICHLET_WORK, _MOST_DENSITY_POINTS = 3e11, 3e8
_AS_POINTS = f"give the start as points or a table, or {SIMULATE}"


@dataclass(frozen=True)
class Chains:
    # By (axis, place), and by place: its share of all subpopulations, and its chain.
    places: np.ndarray
    weights: np.ndarray
    chain_of: np.ndarray
    # By (axis, chain), one of its places; and by (chain, state), the share of all subpopulations.
    y: np.ndarray
    mass: np.ndarray


@dataclass(frozen=True)
class _Part:
    """One part of a mixture: weighted places, each with one row of `laws`."""

    places: np.ndarray
    weights: np.ndarray
    rows: np.ndarray
    laws: sparse.csr_array


def is_exact(scenario: Scenario) -> bool:
    """Return whether the start is a list of points, so that all levels are the same."""
    return all(
        isinstance(law, laws.Table)
        or (
            isinstance(law, laws.Composed)
            and not isinstance(law.x, laws.Dirichlet)
            and all(len(position_rule(law, k, 2)[0]) == 1 for k in range(len(law.axes)))
        )
        for _, law in components_of(scenario)
    )


def chains_of(scenario: Scenario, lattice: Lattice, level: int) -> Chains:
    """A continuous law is followed more closely at each `level`."""
    shares, parts = zip(
        *((weight, _part(scenario, lattice, law, level)) for weight, law in components_of(scenario)),
        strict=True,
    )
    places = np.hstack([part.places for part in parts])
    weights = np.concatenate([share * part.weights for share, part in zip(shares, parts, strict=True)])
    firsts = np.cumsum([0, *(part.laws.shape[0] for part in parts)])
    rows = np.concatenate([first + part.rows for first, part in zip(firsts, parts, strict=False)])
    places, rows, weights = places[:, weights > 0], rows[weights > 0], weights[weights > 0] / weights.sum()

    felt = sorted(axes_read(formula.node for formula in scenario.terms.formulas()))
    # Starts in one place need not be told apart.
    keys = np.vstack([rows * np.ptp(places, axis=1).any(), places[felt]])
    _, examples, chain_of = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    check_size(scenario, len(examples))
    of_both = [name for name, f in tallied_of(scenario).items() if {"x", "y"} <= f.node.uses]
    if of_both and len(weights) * lattice.states > MOST_ENTRIES:
        raise Mistake(
            f"observables.{of_both[0]}",
            f"is needed for {lattice.states:,} states at each of {len(weights):,} places, which is too many; "
            f"lower population.size or record.y_bins, or {SIMULATE}",
        )
    mixture = sparse.csr_array((weights, (chain_of, rows)), (len(examples), firsts[-1]))
    mass = (mixture @ sparse.vstack([part.laws for part in parts])).toarray()
    return Chains(places, weights, chain_of, places[:, examples], mass)


def _part(scenario: Scenario, lattice: Lattice, law: laws.Law, level: int) -> _Part:
    if isinstance(law, laws.Table):
        x, y = np.split(law.states, [lattice.strategies])
        places, rows, counts = np.unique(y, axis=1, return_inverse=True, return_counts=True)
        own = rounded(lattice, x, 1 / counts[rows], rows)
        return _Part(places, counts / law.rows, np.arange(len(counts)), own)
    if isinstance(law, Density):
        return _of_density(scenario, lattice, law, level)
    assert isinstance(law, laws.Composed)
    formulas = law.x.formulas if isinstance(law.x, laws.Profile) else ()
    places, weights = _places(scenario, law, formulas, level)
    rows = np.zeros(len(weights), int)
    if isinstance(law.x, laws.Dirichlet):
        return _Part(places, weights, rows, _of_dirichlet(lattice, law.x.alpha, level))
    if isinstance(law.x, laws.Profile):
        x, rows = np.unique(profile_at(law, places), axis=1, return_inverse=True)
    else:
        x = np.array(law.x.values)[:, None]
    return _Part(places, weights, rows, rounded(lattice, x, np.ones(x.shape[1]), np.arange(x.shape[1])))


def _places(
    scenario: Scenario,
    law: laws.Composed,
    formulas: Sequence[Formula],
    level: int,
    breaks: Sequence[np.ndarray] = (),
) -> Rule:
    every = [*formulas, *shaping_formulas(scenario), *tallied_of(scenario).values()]
    rules = gauss_rules(scenario, [position_rule(law, k) for k in range(len(law.axes))], every, level, breaks)
    if (count := math.prod(len(weights) for _, weights in rules)) > MOST_STATES:
        raise Mistake(
            "initial",
            f"its positions take {count:,} places, too many for the master equation; "
            f"lower record.y_bins, or {_AS_POINTS}",
        )
    return _product(rules)


def _product(rules: list[Rule]) -> Rule:
    places = np.array(np.meshgrid(*(places for places, _ in rules), indexing="ij"))
    weights = reduce(np.multiply.outer, (w for _, w in rules), np.ones(1)).ravel()
    return places.reshape(len(rules), len(weights)), weights


def _of_dirichlet(lattice: Lattice, alphas: Sequence[float], level: int) -> sparse.csr_array:
    of_roles = []
    for role, own in lattice.by_role(np.array(alphas)):
        parts = parts_of_an_individual(role, alpha := own.tolist(), level)
        work = role.states * parts**2 * (200 * len(alpha) + parts * (len(alpha) - 2))
        if work > _MOST_DIRICHLET_WORK or parts > 2048:
            raise Mistake("initial.x", f"this Dirichlet law is too costly to put on the counts; {_AS_POINTS}")
        of_roles.append(rounded_dirichlet(role, alpha, parts))
    return sparse.csr_array(reduce(jointly, of_roles)[None])


def _of_density(scenario: Scenario, lattice: Lattice, law: Density, level: int) -> _Part:
    axes, free = scenario.axes, lattice.dimensions
    window = laws.Uniform(tuple(axis.low for axis in axes), tuple(axis.high for axis in axes))
    even = laws.Composed(laws.Dirichlet((1.0,) * lattice.strategies, lattice.spans), window, axes)
    breaks = [law.breaks(free + k) for k in range(len(axes))]
    places, weights = _places(scenario, even, [law.formula], level, breaks)
    read = sorted(axes_read([law.formula.node]))
    keys = np.vstack([np.zeros(len(weights)), places[read]])
    _, examples, rows = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    check_size(scenario, len(examples))

    rules = [
        _shares(lattice, rest, thinned(law.breaks(k), round(4096 ** (1 / free))), level)
        for k, rest in enumerate(scenario.space.rests)
    ]
    count = math.prod(len(own) for _, own in rules)
    if count > 2 * MOST_STATES or count * len(examples) > _MOST_DENSITY_POINTS:
        raise Mistake(law.formula.key, f"takes too many points to be put on the counts; {_AS_POINTS}")
    shares, volumes = _product(rules)
    x = np.array(frequencies_at(list(logit(shares)), lattice.spans))
    onto = rounded(lattice, x, volumes, np.arange(count)).T
    values = (np.broadcast_to(law.at(list(x), list(y)), count) for y in places.T[examples])
    masses = np.array([onto @ np.where(np.isfinite(own), np.maximum(own, 0), 0) for own in values])
    totals = masses.sum(axis=1)
    if not 0 < (total := weights @ totals[rows]) < np.inf:
        raise Mistake(law.formula.key, f"is too narrow to be put on the counts; {_AS_POINTS}")
    own_laws = sparse.csr_array(masses / np.where(totals > 0, totals, 1)[:, None])
    return _Part(places, weights * totals[rows] / total, rows, own_laws)


def _shares(lattice: Lattice, rest: range, breaks: np.ndarray, level: int) -> Rule:
    """Return Gauss's two points between whole counts, for a strategy's share of itself and all later ones."""
    ends = halved(np.union1d(np.linspace(0, 1, lattice.sizes[rest.start, 0] + 1), breaks), level)
    return gauss_points(ends, 1, len(rest) - 2)
