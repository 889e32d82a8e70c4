"""Whether one invader takes over a finite subpopulation, and who holds it in the long run."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from metapop import progress
from metapop.analysis.equilibria.held import held_text, holding
from metapop.analysis.fixation.along import Profile, affordable_places, profile_along
from metapop.analysis.fixation.log_chains import stationary
from metapop.analysis.fixation.mutants import has_own_rates
from metapop.analysis.fixation.pairs import Invasions, invasions
from metapop.analysis.fixation.pure_states import PureStates
from metapop.analysis.fixation.scope import fixation_uses, left_out
from metapop.errors import MetapopWarning, Mistake, mistakes_in, suggest
from metapop.results.fixation_tables import (
    log_ratios,
    long_run_table,
    pair_lines,
    pairs_table,
    power_text,
    share_lines,
)
from metapop.results.gradient_tables import setting_text
from metapop.results.joint_tables import held_remarks
from metapop.scenario import Scenario, load_scenario
from metapop.scenario.base.roles import RULE_NAMES
from metapop.scenario.base.terms import Population
from metapop.scenario.loading import ScenarioLike
from metapop.storage.study import Figures, Study, Table
from metapop.studies.gradient import Gradient, gradient_beside
from metapop.wording import unused_name

_MOST_PLACES, _MOST_STATES = 10_000, 1024
# In units of N generations: far beyond drift.
_LINGERING = 1000
# The share of a logarithm that rounding may have changed, and what that may do to a long-run share.
_ROUNDING, _TOLERATED = 1e-15, 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Fixation(Study):
    scenario: Scenario
    pairs: pd.DataFrame
    """A row per `invader` and `resident`, with its `probability`, and the mean `generations` if it fixes.

    With roles, the rows are also by the `role` that is invaded, and the `background` that the others play.
    """
    long_run: pd.DataFrame
    """A row per `strategy`, with its `share` of the time when mutations are rare.

    With roles, a row per combination, and a column per role.
    """
    axis: str | None
    """What `pairs_along` and `long_run_along` follow. None if all is the same everywhere."""
    places: int
    _held: dict[str, float]
    _states: PureStates
    warnings: Sequence[str] = ()

    command = "fixation"
    figure_formats = ("png", "pdf")

    @property
    def held(self) -> dict[str, float]:
        """Return the values of `t` and of the axes, where the payoffs or the jumps depend on them."""
        return {name: value for name, value in self._held.items() if name in fixation_uses(self.scenario)}

    @cached_property
    def pairs_along(self) -> pd.DataFrame | None:
        """Return `pairs` at each place, which is the first column. It is computed on first use."""
        return self._along(partial(pairs_table, self._states, self._population.sizes))

    @cached_property
    def long_run_along(self) -> pd.DataFrame | None:
        """Return `long_run` at each place."""
        return self._along(partial(long_run_table, self._states))

    def _along(self, table_of: Callable[[Invasions], pd.DataFrame]) -> pd.DataFrame | None:
        if not (self.axis and (profile := self._profile)):
            return None
        tables = list(map(table_of, profile.found))
        table = pd.concat(tables, ignore_index=True)
        table.insert(0, unused_name(self.axis, table.columns), profile.places.repeat(len(tables[0])))
        return table

    @cached_property
    def _profile(self) -> Profile | None:
        if not (self.axis and self.places):
            return None
        return profile_along(self.scenario, self._states, self.axis, self.places, self._held)

    @cached_property
    def _gradient(self) -> Gradient:
        return gradient_beside(self.scenario, [self.held])

    @property
    def _population(self) -> Population:
        assert self.scenario.population
        return self.scenario.population

    def _setting(self, free: str | None = None) -> str:
        held = {name: value for name, value in self.held.items() if name != free}
        return setting_text(self.scenario) + f", at {held_text(held)}" * bool(held)

    @property
    def title(self) -> str:
        return f"{self.scenario.name}: fixation of one invader; {self._setting()}"

    def findings(self) -> list[str | Table]:
        proportions = ", in the proportions of the scenario's rates" * has_own_rates(self.scenario)
        ratios = log_ratios(self._states, self._population.sizes, self.pairs)
        return [
            *Table(*pair_lines(self.pairs, ratios)).cut_short("pairs.csv"),
            f"In the long run, when mutations are rare{proportions}:",
            *Table(*share_lines(self._states, self.long_run)).cut_short("long_run.csv"),
            *self._on_slow_takeovers(),
            *_on_what_is_left_out(self.scenario, self.held),
            *self._on_the_axis(),
        ]

    def _on_slow_takeovers(self) -> list[str]:
        longest = self.pairs["log10_generations"].max()
        return [
            f"A mixture can last {power_text(longest, 2)} generations. "
            "These shares hold only if mutants seldom come while it does."
        ] * bool(longest > math.log10(_LINGERING * max(self._population.sizes)))

    def _on_the_axis(self) -> list[str]:
        if not (profile := self._profile):
            slow = f"The chances along {self.axis} would be a long wait, and are left out"
            return [f"{slow}; ask for --places 11."] * bool(self.axis)
        lines = [f"The chances at {self.places} places along {self.axis} are in pairs_along.csv."]
        for place, mistake in list(profile.mistakes.items())[:1]:
            count = len(profile.mistakes)
            lines.append(f"{count} of them are empty. At {self.axis} = {place:.7g}, {mistake}")
        return lines

    def tables(self) -> dict[str, pd.DataFrame]:
        names = ("pairs", "long_run", "pairs_along", "long_run_along")
        own = {name: table for name in names if (table := getattr(self, name)) is not None}
        return own | self._gradient.tables()

    def notes(self) -> dict[str, Any]:
        return {"held": self.held, "axis": self.axis}

    def figures(self) -> Figures:
        from metapop.plots.fixation_along import along_figure
        from metapop.plots.invasions import invasion_figure

        yield "invasions", invasion_figure(self.scenario, self._setting(), self.pairs, self.long_run)
        if self.axis and self.pairs_along is not None:
            tables = self.pairs_along, self.long_run_along
            yield "fixation", along_figure(self.scenario, self._setting(self.axis), self.axis, *tables)
        yield from self._gradient.figures()


def fixation(
    scenario: ScenarioLike,
    at: Mapping[str, float] | None = None,
    *,
    axis: str | None = None,
    places: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    **changes: Any,
) -> Fixation:
    """Compute the exact chance and time of fixation for each ordered pair, and the long-run shares.

    `at` holds axes, `t` or parameters; an axis is otherwise at the middle of its range, and `t` at 0.
    The tables along an `axis`, by default the first that a payoff or a jump reads, have so many `places`.
    """
    spec = load_scenario(scenario, overrides, **changes)
    with mistakes_in(spec.source):
        spec, held = holding(spec, at)
        _check_roles(spec)
        if not spec.population:
            raise Mistake(
                "population.size",
                "is infinite, and one invader cannot take over infinitely many; "
                "add size = 100 under [population], or --set population.size=100",
            )
        spec.check_runnable()
        axis, states = _axis(spec, axis), PureStates(spec.space)
        count = affordable_places(spec, states, held) if places is None else _places(places, axis)
        with progress.stage("fixation", len(states.contests)):
            found = invasions(spec, states, held)
    for message in (messages := _warnings(spec, states, found)):
        warnings.warn(message, MetapopWarning, stacklevel=2)
    pairs = pairs_table(states, spec.population.sizes, found)
    long_run = long_run_table(states, found)
    return Fixation(spec, pairs, long_run, axis, count, held, states, messages)


def _check_roles(scenario: Scenario) -> None:
    for role in (role for role in scenario.game.roles if role.revises):
        raise Mistake(
            f"{role.key}.dynamics",
            f"under {RULE_NAMES[role.dynamics]} players take up strategies that nobody plays, so an invader "
            "is neither lost nor fixed for good; for the long run of a finite size, take the stationary "
            'distribution from `metapop portrait` or metapop.gradient, or else set it to "replicator"',
        )
    if (count := math.prod(map(len, scenario.space.spans))) > _MOST_STATES:
        raise Mistake(
            "game",
            f"its roles have {count:,} pure combinations, and fixation takes {_MOST_STATES:,}; "
            "leave out some strategies, or simulate with `metapop run`",
        )


def _axis(scenario: Scenario, given: str | None) -> str | None:
    used = [name for name in (*scenario.axis_names, "t") if name in fixation_uses(scenario)]
    if given is None:
        return next((name for name in used if name != "t"), None)
    if given not in used:
        remedy = suggest(str(given), used) if used else "leave it out"
        raise Mistake("axis", f'"{given}" is not an axis, or t, that a payoff or a jump reads; {remedy}')
    return given


def _places(given: Any, axis: str | None) -> int:
    if not axis:
        raise Mistake("places", "is for an axis, and no payoff or jump depends on one; leave it out")
    if not (isinstance(given, Integral) and 2 <= int(given) <= _MOST_PLACES):
        raise Mistake("places", f"is {given!r}; give a whole number from 2 to {_MOST_PLACES:,}")
    return int(given)


def _on_what_is_left_out(scenario: Scenario, held: Mapping[str, float]) -> list[str]:
    lines = []
    if names := left_out(scenario):
        lines.append(f"This is one subpopulation under selection and drift. Left out: {', '.join(names)}.")
    lines += held_remarks(scenario, held)
    if "t" in held:
        lines.append(f"The formulas change with time, but are held as they are at t = {held['t']:.7g}.")
    return lines


def _warnings(scenario: Scenario, states: PureStates, found: Invasions) -> list[str]:
    shares, rates, messages = found.log_shares, found.log_rates, []
    if found.clipped:
        messages.append(
            f"mutation.negative_fitness: where all play {' or '.join(found.clipped)}, their fitness is "
            "negative, so the long-run shares have no jumps from there; raise game.baseline to allow them"
        )
    error = _ROUNDING * np.abs(rates[np.isfinite(rates)]).max(initial=0)
    if (is_open := np.isnan(shares)).any():
        names = ", ".join(name for name, flag in zip(states.names, is_open, strict=True) if flag)
        empty = f"so the long-run shares of {names} depend on the start, and are left empty"
        messages.append(
            f"population.intensity: invaders with F = 0 never spread, {empty}; "
            "lower it, or raise game.baseline"
            if np.isnan(stationary(found.log_chances)).any()
            else f"{_key_of_mutation(scenario, states, is_open)}: some strategies never turn into each "
            f"other, {empty}; give each a way to mutate, as one number for game.mutator does"
        )
    elif error > _TOLERATED and np.sort(shares)[-2] + error > math.log(_TOLERATED):
        messages.append(
            "population.intensity: selection is so strong that rounding in the payoffs can change the ratios "
            f"of the long-run shares by a factor of exp({error:.1g}); lower it"
        )
    return messages


def _key_of_mutation(scenario: Scenario, states: PureStates, is_open: np.ndarray) -> str:
    """Return the key that lacks a way between the open states: first, that of a role with none."""
    if not any(role.mutates for role in scenario.game.roles):
        return "mutation.rate"
    played = np.array(states.rows)[is_open]
    roles = [role for role, own in zip(scenario.game.roles, played.T, strict=True) if np.ptp(own)]
    return f"{min(roles, key=lambda role: role.mutates).key}.mutator"
