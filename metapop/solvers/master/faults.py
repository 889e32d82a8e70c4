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
from metapop.solvers.common.time_intervals import uses_time
from metapop.solvers.master.rates import Rates

# Less mass may be the rounding of a method.
_HELD = 1e-10
_TIMES_TRIED = 257
_IN_BOUNDS = "keep it in bounds with min(...), max(...) or where(...)"

# Where it is, by (chain, state), and its words from a chain and a state.
Fault = tuple[np.ndarray, Callable[[int, int], str]]


def check(rates: Rates, mass: np.ndarray, births: bool, jumps: bool) -> None:
    """Raise a fault of the `births` or the `jumps` in any state that the `mass` can reach."""
    faults = [*(_of_births(rates) if births else ()), *(_of_jumps(rates) if jumps else ())]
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
    if rates.population.has_generations:
        chains, states = np.nonzero(reached & is_sound)
        for chain, *is_born in np.unique(
            np.vstack([chains, rates.children[:, chains, states] > 0]), axis=1
        ).T:
            reached[chain] |= ~lattice.is_present[np.equal(is_born, 0)].any(axis=0)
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


def _of_births(rates: Rates) -> Iterator[Fault]:
    yield np.asarray(~np.isfinite(rates.payoffs).all(axis=0)), partial(_not_finite, rates)
    if rates.population.process != "fermi":
        yield np.asarray((rates.fertilities < 0).any(axis=0)), partial(_infertile, rates)
        yield ~rates.fertilities.any(axis=0) & rates.lattice.is_mixed, partial(_infertile, rates)


def _not_finite(rates: Rates, chain: int, state: int) -> str:
    game, k = rates.scenario.terms.played_game, int(np.isfinite(rates.payoffs[:, chain, state]).argmin())
    formulas = game.payoff[k] if game.payoff else [game.fitness[k]]
    tried = [*((formula, rates.opponents(k)) for formula in formulas), (game.baseline, rates.lattice.x)]
    point = partial(Evaluator, y=list(rates.y[:, chain]), t=rates.t)
    formula = next(
        (f for f, x in tried if not np.isfinite(point(x=[xk[state] for xk in x])(f.node))), formulas[0]
    )
    return (
        f"{fault_of(formula)} for {rates.scenario.strategies[k]} {_state(rates, chain, state)}; {_IN_BOUNDS}"
    )


def _infertile(rates: Rates, chain: int, state: int) -> str:
    scenario, own, w = rates.scenario, rates.fertilities[:, chain, state], rates.population.intensity
    whose = f"{own.min():.3g} for {scenario.strategies[own.argmin()]}" if own.any() else "0 for all"
    least, baseline = _least_payoff(rates), scenario.game.baseline
    # With room to spare, since F must not be 0 for all either.
    lack = max(1 - 1 / w - least, 0) * 1.001 or 1
    if baseline.node.is_constant:
        setting = _three_digits(constant_value(baseline.node) + lack, ROUND_CEILING)
    else:
        setting = f'"({" ".join(baseline.text.split())}) + {_three_digits(lack, ROUND_CEILING)}"'
    return (
        f"population.intensity: F = 1 - w + w × payoff is {whose} {_state(rates, chain, state)}, "
        "so no parent can be picked in proportion to it; lower population.intensity to "
        f"{_three_digits(0.999 / (1 - least), ROUND_FLOOR)}, or set game.baseline = {setting}"
    )


def _least_payoff(rates: Rates) -> float:
    scenario, least = rates.scenario, np.inf
    times = np.linspace(0, scenario.run.duration, _TIMES_TRIED * uses_time(scenario))
    for t in np.union1d(np.floor(times) if rates.population.has_generations else times, rates.t):
        payoffs = Rates(scenario, rates.lattice, rates.y, t).payoffs
        least = payoffs.min(initial=least, where=np.isfinite(payoffs) & rates.lattice.is_present[:, None])
    return least


def _three_digits(value: float, rounding: str) -> str:
    return f"{float(Context(prec=3, rounding=rounding).create_decimal(float(value))) + 0.0:.15g}"
