"""Every ordered pair of a game at one place and time."""

import math
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from metapop.analysis.fixation.birth_death import birth_death
from metapop.analysis.fixation.contest import Contest, NoParents
from metapop.analysis.fixation.log_chains import stationary
from metapop.analysis.fixation.mutants import mutants_at
from metapop.analysis.fixation.pure_states import PureStates
from metapop.analysis.fixation.wright_fisher import SMALL, wright_fisher
from metapop.errors import Mistake
from metapop.formulas.arithmetic import constant_value
from metapop.scenario import Scenario


class Invasions(NamedTuple):
    """Chances, times and rates are by (state before, state after)."""

    log_chances: np.ndarray
    log_times: np.ndarray
    log_shares: np.ndarray
    # Of takeovers, when mutations are rare.
    log_rates: np.ndarray
    # The states from which a jump is missing because its source has a negative fitness.
    clipped: Sequence[str] = ()


def invasions(scenario: Scenario, states: PureStates, held: Mapping[str, float]) -> Invasions:
    """Solve every contest. Progress advances by 1 for each."""
    mutants, shape = mutants_at(scenario, states, held), (len(states), len(states))
    chances, times, of_jumps = (np.full(shape, value) for value in (-np.inf, np.nan, -np.inf))
    ways = [((link.before, link.after), (link.after, link.before)) for link in states.contests]
    contests = [
        Contest(scenario, link, held, mutants.fractions[both].tolist())
        for link, both in zip(states.contests, ways, strict=True)
    ]
    for both, contest in zip(ways, contests, strict=True):
        solve = wright_fisher if contest.population.has_generations else birth_death
        try:
            chances[both], times[both], of_jumps[both] = solve(contest)
        except NoParents:
            raise _no_parents(contests, contest) from None
    with np.errstate(divide="ignore"):
        rates = np.logaddexp(np.log(mutants.single_rates) + chances, np.log(mutants.jump_rates) + of_jumps)
    return Invasions(np.minimum(chances, 0), times, stationary(rates), rates, mutants.clipped)


def rough_seconds(scenario: Scenario, states: PureStates, held: Mapping[str, float]) -> float:
    """Estimate how long `invasions` takes, with no clock, so that all machines choose alike."""
    seconds = 1e-8 * len(states) ** 3
    for _, of_role in groupby(states.contests, lambda link: link.role):
        contest = Contest(scenario, (links := list(of_role))[0], held)
        size = contest.size
        if not contest.population.has_generations:
            solving = (1e-3 + 3e-7 * size) * (1 + scenario.terms.jumps.happens)
        else:
            solving = 2e-3 + 1e-8 * size**3 if size <= SMALL else 0.01 * math.sqrt(size)
        seconds += len(links) * (solving + contest.operations * (5e-6 + 2e-9 * size))
    return seconds


def _no_parents(contests: Sequence[Contest], failed: Contest) -> Mistake:
    """Word the mistake, with remedies that do for every pair."""
    (least, side, count), worst = min(
        ((min(contest.lowest_payoffs()), contest) for contest in contests), key=lambda found: found[0]
    )
    w, baseline = failed.population.intensity, worst.role.baseline.node
    fertility = 1 - w + w * least
    if fertility < -1e-14 * max(1, w):
        state = worst.state_text(count)
        fault = f"{fertility:.3g} for {worst.names[side]}, which earns {least:.4g} among {state}"
    else:
        fault = f"0 for both {' and '.join(failed.names)} at once, so that no parent can be picked"
    lacking = max(0, -fertility / w)
    # With several roles, another may need its own.
    key = f"{worst.role.key}.baseline"
    if baseline.is_constant:
        raising = f"set {key} = {_just_past(constant_value(baseline), lacking)}"
    else:
        raising = f"add {_just_past(0, lacking)} to {key}"
    most = 1 / (1 - least) if least < 1 else w
    unit = 10.0 ** (math.floor(math.log10(most * (1 - 1e-9))) - 1)
    return Mistake(
        "population.intensity",
        f"is {w:g}, so F = 1 − w + wπ is {fault}; "
        f"lower it to {(math.ceil(most / unit - 1e-6) - 1) * unit:.2g}, or {raising}",
    )


def _just_past(value: float, lacking: float) -> str:
    """Return a round number above their sum, so that F is not 0 either."""
    unit = 10.0 ** (math.floor(math.log10(lacking)) - 1) if lacking > 1e-12 else 1
    return f"{(math.floor((value + lacking) / unit + 1e-6) + 1) * unit:.15g}"
