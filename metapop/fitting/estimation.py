"""A whole fit: the method that suits the model, the search, the checks, and the intervals."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from metapop import progress
from metapop.errors import Mistake
from metapop.fitting.design import Design, changes_only_at_whole_times
from metapop.fitting.forward import LEAST_CHANCE, Forward, has_few_states, keeps_tiny_chances
from metapop.fitting.identifiability import check_identifiable
from metapop.fitting.in_steps import InSteps, OnPatches
from metapop.fitting.intervals import Intervals, intervals_of
from metapop.fitting.likelihood import HiddenMarkov, LeastSquares, Likelihood, SimulatedLikelihood
from metapop.fitting.measurements import WithVariables
from metapop.fitting.monte_carlo import MonteCarlo, add_particles, choose_steps, error_at
from metapop.fitting.newton import Optimum, minimise, minimise_own
from metapop.fitting.particles import Particles
from metapop.fitting.paths import OnPaths
from metapop.fitting.profiles import BetterOptimum
from metapop.fitting.sampling import LEAST_LOG, Amounts
from metapop.fitting.search import all_optima, first_optima, in_whole_numbers
from metapop.fitting.unknowns import Unknowns, named_unknowns
from metapop.fitting.variables import check_variables
from metapop.fitting.variants import Variants
from metapop.fitting.widening import Widening
from metapop.scenario import Scenario
from metapop.scenario.base.terms import Interaction, Term
from metapop.scenario.starts.laws import Composed, Point
from metapop.scenario.workload import may_spiral_into_a_tie
from metapop.wording import listed

_RESTARTS, _MOST_STEPS, _MOST_ON_A_NETWORK = 4, 2**17, 500
_MOST_FILTERED = 2**22
# In standard errors: what halving equal steps may change.
_STEP_ERROR = 0.05
# Against a variable's size. Data with smaller errors are weighed as if they had these, which paths can meet.
_LEAST_SD, _MOST_REWEIGHINGS = 1e-4, 40


class Estimation(NamedTuple):
    likelihood: Likelihood
    optimum: Optimum
    widening: Widening
    intervals: Intervals
    monte_carlo: MonteCarlo | None

    @property
    def log_likelihood(self) -> float:
        if isinstance(self.likelihood, LeastSquares):
            return self.likelihood.design.sampling.log_likelihood(self.likelihood.logs_at(self.optimum.point))
        return self.monte_carlo.log_likelihood if self.monte_carlo else -self.optimum.loss


def estimate(design: Design, threads: int) -> Estimation:
    likelihood = likelihood_of(design, threads)
    optima, noise = find_optima(likelihood)
    every = likelihood.unknowns.every
    for restarts in reversed(range(_RESTARTS)):
        likelihood, optima = _reweighed(likelihood, optima)
        optima = in_whole_numbers(likelihood, optima)
        _check_possible(likelihood, optima[0])
        widening = Widening(likelihood, optima[0].point)
        _check_errors_show(design, widening)
        try:
            variances = noise.of_estimates**2 if noise else 0.0 * every
            found = intervals_of(likelihood, optima, widening, variances, may_restart=restarts > 0)
            break
        except BetterOptimum as better:
            optima.insert(0, minimise(likelihood, better.point, every))
    return Estimation(likelihood, optima[0], widening, found, noise)


def _reweighed(likelihood: Likelihood, optima: list[Optimum]) -> tuple[Likelihood, list[Optimum]]:
    """Fit each variable's variance and the rest in turn, which ends where the likelihood is greatest."""
    for _ in range(_MOST_REWEIGHINGS):
        design, sampling = likelihood.design, likelihood.design.sampling
        if not (isinstance(likelihood, LeastSquares) and isinstance(sampling, WithVariables)):
            break
        logs, ratios = likelihood.logs_at(optima[0].point), sampling.of_strategies
        # The residuals of amounts keep their unit, whatever their variance.
        scale = 1.0
        if design.has_amounts and isinstance(ratios, Amounts):
            sd = np.sqrt(ratios.variance(logs[:, : ratios.amounts.shape[1]]))
            scale = max(sd, _LEAST_SD) / Amounts.UNIT
        laws = tuple(
            replace(law, unit=max(sd, _LEAST_SD * law.size) / scale) if law.has_variance else law
            for law, sd in zip(design.laws, np.sqrt(sampling.variances(logs)), strict=True)
        )
        if np.allclose([law.unit for law in laws], [law.unit for law in design.laws], rtol=2e-3, atol=0):
            break
        likelihood = likelihood.on(replace(design, laws=laws))
        while True:
            optima = _again(likelihood, optima)
            if not (isinstance(likelihood.model, InSteps) and _has_step_error(likelihood, optima[0])):
                break
    return likelihood, optima


def _check_errors_show(design: Design, widening: Widening) -> None:
    if widening.has_own_scale and not widening.freedom:
        fault = "the fit passes through all amounts, so nothing shows their error"
        raise Mistake("fit.data", f"{fault}; give more samples")
    for name in (name for name, own in widening.of_variables.items() if not own.freedom):
        raise Mistake(
            "fit.data",
            f"the fit passes through all values of {name}, so nothing shows their error; give more of them. "
            f"If they are known starts, head them {name}0, a parameter, and set "
            f'variables.{name}.start = "{name}0"',
        )


def likelihood_of(design: Design, threads: int) -> Likelihood:
    variants, network = Variants(design), design.scenario.network
    if network:
        _check_network(design, network.size)
    named, general = named_unknowns(design, variants)
    check_variables(design, general)
    for term in () if network else general.terms.active(Interaction):
        raise Mistake(
            term.key,
            "makes each site depend on subpopulations that the data do not have, which cannot be fitted; "
            "remove it, or make the sites the patches of a [network]",
        )
    unknowns = Unknowns(design, variants, named, is_random := _is_random(general, design, variants))
    if unknowns.count > _MOST_ON_A_NETWORK:
        fault = (
            f"has {unknowns.count:,} numbers to fit, which all affect each other, and {_MOST_ON_A_NETWORK} "
            "is the most"
        )
        raise Mistake(
            "network",
            f'{fault}; set fit.start = "initial" with a formula for the start, or empty fit.per_site',
        )
    if not is_random:
        is_mixed = general.terms.has_generations and not changes_only_at_whole_times(general)
        kind = OnPatches if network else InSteps if is_mixed else OnPaths
        if kind is not OnPaths:
            _refuse_best_response(general, "on a network or beside generations, where steps are equal")
        return LeastSquares(kind(design, variants, threads), unknowns)
    if has_few_states(general) and not design.request.particles:
        return HiddenMarkov(Forward(design, variants, threads), unknowns)
    model = Particles(design, variants, threads)
    model.count = design.request.particles or model.count * min(general.space.logits, 4) ** 2
    model.seed = design.scenario.run.seed or 0
    if network and network.size * model.count > _MOST_FILTERED:
        fault = (
            f"{model.count:,} copies of {network.size:,} patches are over {_MOST_FILTERED:,} subpopulations"
        )
        raise Mistake("fit.particles", f"{fault}; lower it, or leave out what is random in the network")
    with progress.stage("choosing the steps"):
        choose_steps(model, unknowns, unknowns.guess)
    return SimulatedLikelihood(model, unknowns)


def _refuse_best_response(scenario: Scenario, where: str, other_remedy: str = "") -> None:
    for role in (role for role in scenario.game.roles if role.dynamics == "best-response"):
        raise Mistake(
            f"{role.key}.dynamics",
            f'"best-response" cannot be fitted {where}, since the likelihood is then too rough; use "logit" '
            f"with a high {role.key}.precision, whose limit it is{other_remedy}",
        )


def _check_clear_of_ties(likelihood: Likelihood, optimum: Optimum, is_final: bool) -> None:
    """Refuse an optimum whose paths were given up. After the search, all such paths fail."""
    if isinstance(model := likelihood.model, OnPaths) and may_spiral_into_a_tie(
        likelihood.example_at(optimum.point)
    ):
        model.holds_ties = False
        if np.isinf(likelihood.losses(likelihood.unknowns.columns_of(optimum.point)[None])).any():
            _refuse_best_response(
                likelihood.design.scenario,
                "where a path settles into a tie or switches very often, as the best one found does",
                ", or fit only the earlier samples. If the data do neither, mend the first guess",
            )
        model.holds_ties = not is_final


def _is_random(scenario: Scenario, design: Design, variants: Variants) -> bool:
    if any(term.is_random for term in scenario.terms.active(Term)):
        return True
    if not design.is_free:
        return scenario.initial.is_random
    if any(variable.start and variable.start.is_random for variable in scenario.space.variables):
        return True
    (law,) = scenario.initial.components
    return isinstance(law, Composed) and not (isinstance(law.y, Point) or variants.unplaced)


def _check_network(design: Design, size: int) -> None:
    if len(set(design.patches)) < design.sites:
        raise Mistake("fit.site", "two sites name the same patch of [network]; spell each patch one way")
    if design.sites < size:
        lack = f"but the data have only {design.sites:,} of the {size:,} patches"
        if design.is_free:
            raise Mistake(
                "fit.start", f'is "free", {lack}; set it to "initial", and give each patch a start there'
            )
        if design.request.per_site:
            raise Mistake(
                "fit.per_site", f"needs a value for each patch, {lack}; empty it, or add their rows"
            )
        if design.data.covariates:
            raise Mistake(
                "fit.data",
                f"sets {listed(design.data.covariates)} by site, {lack}; move that to network.patches",
            )


def find_optima(likelihood: Likelihood) -> tuple[list[Optimum], MonteCarlo | None]:
    """Return the optima that were found, the best first, and any Monte Carlo error of that."""
    model = likelihood.model
    with progress.stage("searching"):
        optima, noise = first_optima(likelihood), None
        if not np.isfinite((optimum := min(optima, key=lambda optimum: optimum.loss)).loss):
            why = str(model.fault).removeprefix(f"{likelihood.design.scenario.source}: ")
            raise Mistake(
                "fit.estimate",
                "the model fails at the first guess and all around it; mend the guess under [parameters]. "
                f"It says: {why}",
            )
        if isinstance(likelihood, LeastSquares):
            _check_clear_of_ties(likelihood, optimum, is_final=False)
            # What the data show depends on the point, so the best is needed first.
            optima = all_optima(likelihood, optima)
            _check_clear_of_ties(likelihood, optima[0], is_final=True)
            _check_possible(likelihood, optima[0])
            check_identifiable(likelihood, optima[0].point)
        else:
            check_identifiable(likelihood, optimum.point)
            optima = all_optima(likelihood, optima)
    with progress.stage("refining"):
        while isinstance(model, InSteps) and _has_step_error(likelihood, optima[0]):
            optima = _again(likelihood, optima)
        while isinstance(model, Particles):
            has_more_steps = choose_steps(model, likelihood.unknowns, optima[0].point)
            if not (
                add_particles(likelihood, noise := error_at(likelihood, optima[0].point)) or has_more_steps
            ):
                break
            optima = _again(likelihood, optima)
    return optima, noise


def _again(likelihood: Likelihood, optima: list[Optimum]) -> list[Optimum]:
    """Bring them up to date after the model was refined."""
    every = likelihood.unknowns.every
    return [
        minimise(likelihood, optima[0].point, every),
        *(minimise_own(likelihood, optimum.point, every) for optimum in optima[1:]),
    ]


def _has_step_error(likelihood: Likelihood, optimum: Optimum) -> bool:
    """Double the steps, and return whether that mattered."""
    model = likelihood.model
    assert isinstance(likelihood, LeastSquares) and isinstance(model, InSteps)
    columns = likelihood.unknowns.columns_of(optimum.point)[None]
    sampling = likelihood.design.sampling
    stepping = model.stepping
    coarse = sampling.residuals(likelihood.logs(columns))
    if model.double_steps() > _MOST_STEPS:
        raise Mistake(
            "network" if likelihood.design.scenario.network else "game",
            f"{_MOST_STEPS:,} steps do not follow it as closely as the data do; fit a shorter stretch with "
            "fit.select",
        )
    change = ((sampling.residuals(likelihood.logs(columns)) - coarse) ** 2).sum()
    if is_enough := change < _STEP_ERROR**2 * max(likelihood.scale(optimum.loss), 1e-3):
        model.stepping = stepping
    return not is_enough


def _check_possible(likelihood: Likelihood, optimum: Optimum) -> None:
    """Refuse a sample that the model cannot give, since the estimates would then follow from rounding."""
    design = likelihood.design
    if isinstance(likelihood, LeastSquares):
        is_logged = np.array([law.kind == "lognormal" for law in design.laws], bool)
        is_positive = np.hstack([design.data.amounts > 0, (design.data.values > 0) & is_logged])
        is_wrong = ((likelihood.logs_at(optimum.point) <= LEAST_LOG) & is_positive).any(axis=1)
        is_wrong &= design.sampling.freedom > 0
    else:
        assert isinstance(likelihood, HiddenMarkov)
        values = likelihood.unknowns.values_at(optimum.point)
        first = likelihood.example_at(optimum.point)
        is_rough = isinstance(likelihood.model, Forward) and not keeps_tiny_chances(first)
        best = 0.0 if design.has_amounts else _best_chances(design)
        least = np.log(LEAST_CHANCE) if is_rough else 0.8 * LEAST_LOG
        is_wrong = (likelihood.model.log_chances(values)[0] - best < least)[design.visit_of]
    if is_wrong.any():
        raise Mistake(
            "fit.data",
            f"{design.place(is_wrong.argmax())}: the model all but rules this sample out, even at its best; "
            "check the row, and that the model can get there: a strategy that is absent needs mutation or "
            "revision to appear",
        )


def _best_chances(design: Design) -> np.ndarray:
    """Return the log chance of each visit's counts at their own frequencies."""
    pooled = np.add.reduceat(design.data.amounts, design.first_samples) + 1e-300
    logs = np.log(pooled / (pooled @ design.sampling.same_role))[design.visit_of, :, None]
    return np.add.reduceat(
        design.sampling.of_strategies.log_chances(np.arange(len(logs)), logs, np.zeros(1))[:, 0],
        design.first_samples,
    )
