"""A formula may fail only in states that cannot be reached."""

from collections.abc import Callable, Iterator
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from metapop.dynamics.coefficients import fault_of
from metapop.errors import RunError
from metapop.formulas.arithmetic import Evaluator, constant_value
from metapop.scenario.workload import has_only_generations
from metapop.solvers.common.time_intervals import uses_time
from metapop.solvers.master.limits import population_of
from metapop.solvers.master.rates import Rates
from metapop.solvers.master.role_rates import RoleRates

# Less mass may be the rounding of a method.
_HELD = 1e-10
_TIMES_TRIED = 257
_IN_BOUNDS = "keep it in bounds with min(...), max(...) or where(...)"

# Where it is, by (chain, state), and its words from a chain and a state.
Fault = tuple[np.ndarray, Callable[[int, int], str]]


def check(rates: Rates, mass: np.ndarray, at_generation: bool = False) -> None:
    """Raise a fault in any state that the `mass` can reach: of a generation, or else of all other events."""
    roles = [own for own in rates.roles if own.has_generations == at_generation]
    faults = [fault for own in roles for fault in _of_role(rates, own)]
    faults += () if at_generation else _of_jumps(rates)
    if not (faults := [(where, words) for where, words in faults if where.any()]):
        return
    mass = mass.reshape(rates.shape)
    reached = mass > _HELD * mass.sum(axis=1, keepdims=True)
    is_sound = ~np.any([np.broadcast_to(where, rates.shape) for where, _ in faults], axis=0)
    while is_sound[reached].all():
        if np.array_equal(further := _onwards(rates, reached, is_sound), reached):
            return
        reached = further
    where, words = next((where & reached, words) for where, words in faults if (where & reached).any())
    # In the chain that holds the most.
    chain, state = np.unravel_index(np.argmax(where * (mass + mass.sum(axis=1, keepdims=True))), rates.shape)
    raise RunError(f"{rates.scenario.source}: {words(int(chain), int(state))}")


def check_resampling(rates: Rates, mass: np.ndarray, t: float) -> None:
    """Raise a fault of resampling in a state that holds mass at this time."""
    for fault, where in rates.resampling_faults.items():
        if (held := mass.reshape(rates.shape) * where).sum() > _HELD:
            chain, state = map(int, np.unravel_index(held.argmax(), rates.shape))
            when = f" by t = {t:.4g}" * (not uses_time(rates.scenario))
            raise RunError(
                f"{rates.scenario.source}: {fault} {_state(rates, chain, state)}{when}; {_IN_BOUNDS}"
            )


def _onwards(rates: Rates, reached: np.ndarray, is_sound: np.ndarray) -> np.ndarray:
    lattice, reached = rates.lattice, reached.copy()
    for jump in rates.jumps:
        old, new = jump.pair.source, jump.pair.target
        fraction = np.broadcast_to(jump.fraction, rates.shape)
        chains, states = np.nonzero(reached & is_sound & (jump.rate > 0) & (fraction > 0))
        # A jump runs along a line of states, which is known by its end.
        ends = lattice.moved(np.arange(lattice.states), old, new, lattice.counts[old])
        furthest = np.full(rates.shape, -1)
        counts = np.where(fraction[chains, states] < 1, lattice.counts[old, states], 0)
        np.maximum.at(furthest, (chains, ends[states]), counts)
        reached |= lattice.counts[old] <= furthest[:, ends]
    if rates.scenario.terms.has_generations:
        chains, states = np.nonzero(reached & is_sound)
        # The most that each strategy can have after a generation. A role that is not replaced has just that.
        most = [
            counts[:, states] if children is None else role.size * (children[:, chains, states] > 0)
            for (role, counts), children in zip(lattice.by_role(lattice.counts), rates.children, strict=True)
        ]
        for chain, *own in np.unique(np.vstack([chains, *most]), axis=1).T:
            reached[chain] |= (own >= lattice.counts.T).all(axis=1)
    if has_only_generations(rates.scenario):
        return reached
    source, target = lattice.moves[:2]
    chains, moves = np.nonzero((rates.of_moves > 0) & is_sound[:, source])
    # One more node leads to all that is reached already.
    root, first = reached.size, chains * lattice.states
    tails = np.append(first + source[moves], np.full(reached.sum(), root))
    heads = np.append(first + target[moves], np.flatnonzero(reached))
    graph = sparse.csr_array((np.ones(len(tails)), (tails, heads)), (root + 1, root + 1))
    reached.flat[breadth_first_order(graph, root, return_predecessors=False)[1:]] = True
    return reached


def _state(rates: Rates, chain: int, state: int) -> str:
    scenario = rates.scenario
    counts = zip(rates.lattice.counts[:, state], scenario.strategies, strict=True)
    places = zip(scenario.axis_names, rates.y[:, chain], strict=False)
    at = [f"{name} = {value:.4g}" for name, value in places] + [f"t = {rates.t:.4g}"] * uses_time(scenario)
    among = " and ".join(f"{count:,} {name}" for count, name in counts if count)
    return f"among {among}" + f" at {', '.join(at)}" * bool(at)


def _of_jumps(rates: Rates) -> Iterator[Fault]:
    def words(fault: str, chain: int, state: int) -> str:
        return f"{fault} {_state(rates, chain, state)}; {_IN_BOUNDS}"

    for jump in rates.jumps:
        yield from ((where, partial(words, fault)) for fault, where in jump.faults.items())


def _of_role(rates: Rates, own: RoleRates) -> Iterator[Fault]:
    yield np.asarray(~np.isfinite(own.readings).all(axis=(0, 1))), partial(_not_finite, rates, own)
    if own.picks_parents:
        yield np.asarray((own.fertilities < 0).any(axis=0)), partial(_infertile, rates, own)
        yield ~own.fertilities.any(axis=0) & own.is_mixed, partial(_infertile, rates, own)


def _not_finite(rates: Rates, own: RoleRates, chain: int, state: int) -> str:
    role, i = own.role, int(np.isfinite(own.readings[:, :, chain, state]).all(axis=1).argmin())
    formulas = list(role.formulas() if role.revises else role.entries_of(role.own[i]))
    tried = [*((formula, own.company(i)) for formula in formulas), (role.baseline, rates.lattice.x)]
    point = partial(Evaluator, y=list(rates.y[:, chain]), t=rates.t)
    formula = next(
        (f for f, x in tried if not np.isfinite(point(x=[xk[state] for xk in x])(f.node))), formulas[0]
    )
    name = rates.scenario.strategies[role.own[i]]
    return f"{fault_of(formula)} for {name} {_state(rates, chain, state)}; {_IN_BOUNDS}"


def _infertile(rates: Rates, own: RoleRates, chain: int, state: int) -> str:
    scenario, role, values = rates.scenario, own.role, own.fertilities[:, chain, state]
    name, w = scenario.strategies[role.own[values.argmin()]], population_of(scenario).intensity
    whose = f"{values.min():.3g} for {name}" if values.any() else "0 for all"
    by_role, baseline = _least_payoffs(rates), role.baseline
    least = by_role[rates.roles.index(own)]
    # With room to spare, since F must not be 0 for all either.
    lack = max(1 - 1 / w - least, 0) * 1.001 or 1
    if baseline.node.is_constant:
        setting = _three_digits(constant_value(baseline.node) + lack, ROUND_CEILING)
    else:
        setting = f'"({" ".join(baseline.text.split())}) + {_three_digits(lack, ROUND_CEILING)}"'
    return (
        f"population.intensity: F = 1 - w + w × payoff is {whose} {_state(rates, chain, state)}, "
        "so no parent can be picked in proportion to it; lower population.intensity to "
        f"{_three_digits(0.999 / (1 - by_role.min()), ROUND_FLOOR)}, or set {role.key}.baseline = {setting}"
    )


def _least_payoffs(rates: Rates) -> np.ndarray:
    """Return the least of each role that picks parents."""
    scenario, least = rates.scenario, np.full(len(rates.roles), np.inf)
    times = np.linspace(0, scenario.run.duration, _TIMES_TRIED * uses_time(scenario))
    for t in np.union1d(np.floor(times) if scenario.terms.has_generations else times, rates.t):
        for k, own in enumerate(Rates(scenario, rates.lattice, rates.y, t).roles):
            counts = np.isfinite(own.readings) & own.is_present[:, None, None] & own.picks_parents
            least[k] = own.readings.min(initial=least[k], where=counts)
    return least


def _three_digits(value: float, rounding: str) -> str:
    return f"{float(Context(prec=3, rounding=rounding).create_decimal(float(value))) + 0.0:.15g}"
