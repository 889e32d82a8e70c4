"""The forward algorithm, for finite subpopulations that stay put."""

from functools import lru_cache

import numpy as np
from scipy.special import softmax

from metapop.fitting.models import Filter, Update
from metapop.fitting.variants import Setting
from metapop.scenario import Scenario
from metapop.scenario.starts import laws
from metapop.scenario.workload import has_only_generations
from metapop.solvers.common.lattice import Lattice, count_of_joint_states
from metapop.solvers.master.limits import population_of
from metapop.solvers.master.propagator import Propagator
from metapop.solvers.master.starts import Chains, chains_of

# With more states a particle filter is quicker: two strategies, those in generations, and more.
_MOST_ON_A_LINE, _MOST_GENERATIONS_ON_A_LINE, _MOST_STATES = 1_000_001, 20_001, 5200
_MOST_IN_FULL, _MOST_AT_ONCE = 2001, 2**17
_TOLERANCE = 1e-7
# But for a full matrix, smaller chances are rounding. So much mass is spread evenly, to drown it.
LEAST_CHANCE = 1e-11
# A continuous law of the start is followed this closely.
_LEVEL = 3
_lattice = lru_cache(maxsize=8)(Lattice)


def has_few_states(scenario: Scenario) -> bool:
    """Return whether each site is one small Markov chain."""
    if not (population := scenario.population) or scenario.motion.happens or scenario.network:
        return False
    if scenario.space.own_variables:
        # Its states have no room for them.
        return False
    d, places = len(scenario.strategies), {getattr(law, "y", None) for law in scenario.initial.components}
    on_a_line = _MOST_GENERATIONS_ON_A_LINE if population.has_generations else _MOST_ON_A_LINE
    most = on_a_line if d == 2 else _MOST_STATES
    if scenario.terms.has_jumps or (d > 3 and population.has_generations):
        most = _MOST_IN_FULL
    is_placed = not scenario.axes or (len(places) == 1 and isinstance(places.pop(), laws.Point))
    return is_placed and count_of_joint_states(population.sizes, scenario.space.spans) <= most


def keeps_tiny_chances(scenario: Scenario) -> bool:
    population = population_of(scenario)
    is_small = count_of_joint_states(population.sizes, scenario.space.spans) <= _MOST_IN_FULL
    return is_small and has_only_generations(scenario)


class Forward(Filter):
    method = "the forward algorithm on the states of the master equation"

    def _filter(self, setting: Setting, sites: np.ndarray, update: Update) -> None:
        design, scenario = self.design, self.variants.at(setting)
        lattice = _lattice(population_of(scenario).sizes, scenario.space.spans)
        if design.is_free:
            y = scenario.initial.starts(0, np.array([1]))[lattice.strategies :]
            start = np.full(lattice.states, 1 / lattice.states)
        else:
            chains = chains_of(scenario, lattice, _LEVEL)
            y, start = chains.y[:, :1], chains.mass.sum(axis=0)
        in_full, propagators = keeps_tiny_chances(scenario), dict[int, Propagator]()
        floor = 1e-280 if in_full else LEAST_CHANCE / lattice.states

        def carried(mass: np.ndarray, earlier: float, later: float) -> np.ndarray:
            if (count := len(mass)) not in propagators:
                chains = Chains(y, np.ones(1), np.zeros(1, int), y.repeat(count, axis=1), mass)
                propagators[count] = Propagator(scenario, lattice, chains, _TOLERANCE, in_full)
            return np.maximum(propagators[count].carried(mass, earlier, later), 0)

        def follow(start: np.ndarray, update: Update) -> np.ndarray:
            """Return each site's log-likelihood."""
            for batch in design.in_batches(sites):
                for some in np.array_split(batch, 1 + (len(batch) - 1) * lattice.states // _MOST_AT_ONCE):
                    visits = design.visits_of(some)
                    # Sites that are seen once can share one chain, since nothing follows from their samples.
                    is_shared = len(visits) == len(some)
                    mass, now = np.tile(start, (1 if is_shared else len(some), 1)), 0.0
                    for time in np.unique(design.ages[visits]).tolist():
                        mass, now = carried(mass, now, time) if time else mass, time
                        due = visits[design.ages[visits] == time]
                        if is_shared:
                            update(due, lattice.x[None], mass + floor)
                        else:
                            rows = np.searchsorted(some, design.site_of[due])
                            mass[rows] = update(due, lattice.x[None], mass[rows] + floor)
            visits = design.visits_of(sites)
            return np.bincount(design.site_of[visits], update.log_chances[visits])[sites]

        if update.forecasts and design.is_free:
            # A start's mean is in proportion to the likelihood under a law that is weighted by it.
            logs = [follow(start * x, update._replace(forecasts=None)) for x in lattice.x]
            for own in lattice.spans:
                rows = slice(own.start, own.stop)
                update.forecasts.starts[sites, rows] = softmax(logs[rows], axis=0).T
        follow(start, update)
