"""The expected change at each state of the counts, and the long run, from the master equation's rates."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from metapop.analysis.equilibria.held import holding
from metapop.analysis.fixation.scope import fixation_uses, left_out
from metapop.errors import Mistake, mistakes_in
from metapop.scenario import Scenario
from metapop.scenario.workload import has_only_generations
from metapop.solvers.common.lattice import Lattice, count_of_joint_states, runs
from metapop.solvers.gradient.elimination import Chain, log_stationary
from metapop.solvers.gradient.roots import Roots, roots_of
from metapop.solvers.master.faults import check
from metapop.solvers.master.rates import Jump, Rates

# What is left of gains and losses that cancel on paper, as a share of their sum.
_ROUNDING = 1e-13
# Sources, targets, and the logs of their rates or chances.
Ways = tuple[np.ndarray, np.ndarray, np.ndarray]


class Limits(NamedTuple):
    # For the gradient: the states times the strategies.
    counts: int
    # For the distribution, by an estimate with no clock, so that all machines choose alike.
    seconds: float


# For one who asks for it, beside a portrait or chances of fixation, and among a run's figures.
ASKED, BESIDE, OF_A_RUN = Limits(2_100_000, 15), Limits(210_000, 3), Limits(50_000, 0.7)


class Field(NamedTuple):
    """Arrays are by (state, strategy)."""

    scenario: Scenario
    # What was given, and what the rates read.
    held: dict[str, float]
    counts: np.ndarray
    x: np.ndarray
    change: np.ndarray
    # None where the states lie neither on a line nor in a plane.
    roots: Roots | None
    log_law: np.ndarray | None
    # Why there is no law, and what else a reader should know.
    remarks: list[str]


def can_be_drawn(scenario: Scenario) -> bool:
    """Return whether the states lie on a line or in a plane."""
    return scenario.space.logits <= 2


def has_too_many_states(scenario: Scenario, limits: Limits) -> bool:
    assert scenario.population
    states = count_of_joint_states(scenario.population.sizes, scenario.space.spans)
    return states * len(scenario.strategies) > limits.counts


def free_rows(scenario: Scenario) -> list[int]:
    """Return the rows of x that settle the others."""
    return [rest.start for rest in scenario.space.rests]


def fields_to_draw(scenario: Scenario, places: Sequence[Mapping[str, float]], limits: Limits) -> list[Field]:
    if not (scenario.population and can_be_drawn(scenario)):
        return []
    return [field_of(scenario, at, limits._replace(seconds=limits.seconds / len(places))) for at in places]


def field_of(scenario: Scenario, at: Mapping[str, float] | None, limits: Limits) -> Field:
    with mistakes_in(scenario.source):
        scenario, held = holding(scenario, at)
        rates = _rates(scenario, held, limits)
    shown = {name: value for name, value in held.items() if name in fixation_uses(scenario)} | dict(at or {})
    counts, x, change = rates.lattice.counts.T, rates.lattice.x.T, _change(rates).T
    roots = roots_of(x, counts, change, free_rows(scenario)) if can_be_drawn(scenario) else None
    law, why = _long_run(rates, limits)
    remarks = [why] * bool(why)
    if others := left_out(scenario):
        remarks.append(f"This is one subpopulation alone. Left out: {', '.join(others)}.")
    if rates.is_clipped.any():
        remarks.append("No jump comes from a strategy while its fitness is negative.")
    return Field(scenario, shown, counts, x, change, roots, law, remarks)


def _rates(scenario: Scenario, held: Mapping[str, float], limits: Limits) -> Rates:
    if not scenario.population:
        raise Mistake(
            "population.size",
            "is infinite, and then `metapop portrait` draws the flow; "
            "for that of a finite size, add size = 100 under [population]",
        )
    scenario.check_runnable()
    if has_too_many_states(scenario, limits):
        most = limits.counts // len(scenario.strategies)
        raise Mistake(
            "population.size",
            f"gives over {most:,} states of the counts, too many for the gradient of selection; lower it",
        )
    *y, t = held.values()
    rates = Rates(scenario, Lattice.of(scenario), np.array(y)[:, None], t)
    for at_generation in (False, True):
        check(rates, np.ones(rates.shape), at_generation)
    if scenario.terms.jumps.negative_fitness == "error" and rates.is_clipped.any():
        raise Mistake(
            "mutation.negative_fitness",
            "a strategy that jumps has a negative fitness at some counts; "
            'raise game.baseline, or choose "clip" for a rate of 0',
        )
    return rates


def _change(rates: Rates) -> np.ndarray:
    """Return the expected change of x per generation, by (strategy, state)."""
    x, (gains, losses) = rates.lattice.x, np.zeros((2, *rates.lattice.x.shape))
    for old, new, rate in _turnings(rates):
        gains[new] += x[old] * rate
        losses[old] += x[old] * rate
    for own in (own for own in rates.roles if own.has_generations):
        gains[own.role.own] += own.children[:, 0]
        losses[own.role.own] += x[own.role.own]
    return np.where(np.abs(gains - losses) > _ROUNDING * (gains + losses), gains - losses, 0)


def _turnings(rates: Rates) -> Iterator[tuple[int, int, np.ndarray]]:
    """Yield the rates by state at which one individual changes, between the generations."""
    for own in (own for own in rates.roles if not own.has_generations):
        for i, old in enumerate(own.role.own):
            turning = zip(own.role.own, own.turning(i)[:, 0], strict=True)
            yield from ((old, new, rate) for new, rate in turning if new != old)
    for jump in rates.jumps:
        yield jump.pair.source, jump.pair.target, jump.rate[0] * jump.fraction[0]


def _long_run(rates: Rates, limits: Limits) -> tuple[np.ndarray | None, str]:
    """Return the log of the stationary law, or else why there is none."""
    lattice, has_generations = rates.lattice, rates.scenario.terms.has_generations
    if has_generations and (rates.jumps or not has_only_generations(rates.scenario)):
        return None, "No distribution is stationary, since jumps or revisions come between the generations."
    # With the role of the most states outermost, a move stays near in the order.
    numbers = np.arange(lattice.states).reshape(lattice.shape).transpose(np.argsort(lattice.shape)[::-1])
    places = np.argsort(numbers.ravel())
    if has_generations or rates.jumps:
        seconds = 2e-10 * lattice.states**3 + 3e-7 * lattice.states**2
    else:
        band = int(np.abs(places[lattice.moves.target] - places[lattice.moves.source]).max())
        seconds = lattice.states * (3e-5 + 7e-10 * band**2) * (band > 1)
    if seconds > limits.seconds:
        remedy = "metapop.gradient gives it" if seconds <= ASKED.seconds else "lower population.size"
        return None, f"The stationary distribution would be a long wait, and is left out; {remedy}."
    with np.errstate(divide="ignore"):
        ways = [_generation(rates)] if has_generations else list(_events(rates))
    sources, targets, log_rates = map(np.concatenate, zip(*ways, strict=True))
    if (law := log_stationary(Chain(lattice.states, places[sources], places[targets], log_rates))) is None:
        return None, (
            "The long run depends on the start, so there is no one stationary distribution; "
            "mutation between all strategies gives one."
        )
    return law[places], ""


def _events(rates: Rates) -> Iterator[Ways]:
    yield rates.lattice.moves.source, rates.lattice.moves.target, np.log(rates.of_moves[0])
    yield from (_jumps(rates.lattice, jump) for jump in rates.jumps)


def _jumps(lattice: Lattice, jump: Jump) -> Ways:
    """No tail of the binomial law is cut, since the rarest jump may be the likeliest way out of a basin."""
    counts = lattice.counts[jump.pair.source]
    states, offsets = runs(counts)
    moved, left, fraction = offsets + 1, counts[states] - offsets - 1, jump.fraction[0, states]
    orders = gammaln(moved + left + 1) - gammaln(moved + 1) - gammaln(left + 1)
    logs = np.log(jump.rate[0, states]) + orders + xlogy(moved, fraction) + xlog1py(left, -fraction)
    return states, lattice.moved(states, jump.pair.source, jump.pair.target, moved), logs


def _generation(rates: Rates) -> Ways:
    """Each role's children are drawn by the multinomial law."""
    states = np.arange(rates.lattice.states)
    logs = np.zeros((len(states), len(states)))
    for own, (role, counts) in zip(rates.roles, rates.lattice.by_role(rates.lattice.counts), strict=True):
        logs += gammaln(role.size + 1) - gammaln(counts + 1).sum(axis=0)
        for drawn, chances in zip(counts, own.children[:, 0], strict=True):
            logs += xlogy(drawn, chances[:, None])
    return states.repeat(len(states)), np.tile(states, len(states)), logs.ravel()
