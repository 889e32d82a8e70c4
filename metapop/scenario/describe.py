"""A scenario as it was understood, in plain lines."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby

from metapop.formulas.arithmetic import constant_value
from metapop.formulas.expression import ZERO, Formula
from metapop.scenario.base.process import registered
from metapop.scenario.base.roles import RULE_NAMES
from metapop.scenario.base.terms import PROCESS_NAMES, Mutant
from metapop.scenario.network.describing import describe_network
from metapop.scenario.scenario import Scenario
from metapop.scenario.starts import laws
from metapop.scenario.starts.density import Density
from metapop.scenario.workload import distinct_replicates, has_exact_steps, is_adaptive, uses_sobol
from metapop.wording import listed

_BOUNDARIES = {
    "open": "open, with the window",
    "reflect": "between walls,",
    "absorb": "between absorbing walls,",
    "periodic": "periodic on",
}
_BETWEEN_TIMES = {"linear": "linear between", "nearest": "by the nearest of", "previous": "held from each of"}


def describe(scenario: Scenario) -> dict[str, list[str]]:
    """Return lines under headings. A heading with nothing to say is left out."""
    game, *others = ((p.section.capitalize(), list(p.describe(scenario))) for p in registered())
    sections = {
        "Parameters": [f"{name} = {shown(formula)}" for name, formula in scenario.parameters.items()],
        "Fields": [_field(scenario, name) for name in scenario.fields],
        game[0]: game[1],
        "Space": [
            f"{a.name}: {_BOUNDARIES[a.boundary]} [{a.low:.10g}, {a.high:.10g}]" for a in scenario.axes
        ],
        "Network": list(describe_network(scenario.network)) if scenario.network else [],
        **dict(others),
        "Start": list(_start(scenario)),
        "Observables": list(_observables(scenario)),
        "Run": list(_run(scenario)),
        "Record": [_record(scenario)],
        "Fit": list(_estimated(scenario)),
    }
    # A fit may leave these out.
    if "initial" not in scenario.document:
        del sections["Start"]
    if "duration" not in scenario.document.get("run", {}):
        del sections["Run"], sections["Record"]
    return {heading: lines for heading, lines in sections.items() if lines}


def _estimated(scenario: Scenario) -> Iterator[str]:
    if not (fit := scenario.fit):
        return
    for name, (low, high) in fit.bounds.items():
        each = " for each site" * (name in fit.per_site)
        yield f"estimates {name}{each}" + f", from {low:g} to {high:g}" * (
            math.isfinite(low) or math.isfinite(high)
        )


def size_of_run(scenario: Scenario, is_one_path: bool) -> str:
    run = scenario.run
    steps = "adaptive steps" if is_adaptive(scenario) else counted(run.steps or 0, f"{run.scheme} step")
    if is_one_path:
        steps = counted(math.floor(run.duration), "generation") if has_exact_steps(scenario) else steps
        return f"one path, since nothing is random; {steps}"
    parts = [subpopulations_of(scenario) + of_size(scenario), process_of(scenario)]
    parts += [steps * (not has_exact_steps(scenario)), "Sobol points" * uses_sobol(scenario)]
    parts.append(f"seed {run.seed}" if scenario.is_random else "nothing random")
    return ", ".join(filter(None, parts))


def subpopulations_of(scenario: Scenario) -> str:
    run = scenario.run
    each = (
        f"{run.agents:,} patch{'es' * (run.agents != 1)}"
        if scenario.network
        else counted(run.agents, "subpopulation")
    )
    return f"{run.replicates:,} replicates of " * (distinct_replicates(scenario) > 1) + each


def of_size(scenario: Scenario) -> str:
    """Return the size of subpopulations, as words to follow "subpopulations"."""
    return f" of N = {sizes_of(scenario)}" if scenario.population else ""


def sizes_of(scenario: Scenario) -> str:
    """Return "20", or with roles "4 (she) and 6 (he)"."""
    assert scenario.population
    sizes, roles = scenario.population.sizes, scenario.space.roles
    if len(set(sizes)) == 1:
        return f"{sizes[0]:,}" + " per role" * (len(sizes) > 1)
    return listed(f"{size:,} ({role})" for size, role in zip(sizes, roles, strict=True))


def process_of(scenario: Scenario) -> str:
    """Return what changes the individuals of finite subpopulations."""
    if not (population := scenario.population):
        return ""
    process = f"{PROCESS_NAMES[population.process]} process"
    rules = (RULE_NAMES[role.dynamics] if role.revises else process for role in scenario.game.roles)
    return listed(dict.fromkeys(rules))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _run(scenario: Scenario) -> Iterator[str]:
    run = scenario.run
    if not scenario.has_spread:
        scheme = f"; scheme {run.scheme}" * (not is_adaptive(scenario))
        yield f"one path to t = {run.duration:g}, since nothing is random{scheme}"
        return
    seed = "a new seed each time" if run.seed is None else f"seed {run.seed}"
    seed = seed if scenario.is_random else "nothing is random"
    scheme = f" scheme {run.scheme};" * (not (has_exact_steps(scenario) or is_adaptive(scenario)))
    points = " Sobol points;" * uses_sobol(scenario)
    yield f"{subpopulations_of(scenario)} to t = {run.duration:g};{scheme}{points} {seed}"
    if run.tolerance:
        fewer = "fewer replicates" if run.replicates > 1 else "fewer"
        yield f"{fewer}, if the standard errors at T fall below {run.tolerance}"


def _observables(scenario: Scenario) -> Iterator[str]:
    yield from (f"{name} = {shown(formula)}" for name, formula in scenario.observables.items())
    for meaning, group in groupby(scenario.columns, lambda name: scenario.columns[name].text):
        if names := list(group) * bool(meaning):
            yield f"{', '.join(names) if len(names) <= 3 else f'{names[0]} to {names[-1]}'}: {meaning}"


def _record(scenario: Scenario) -> str:
    record = scenario.record
    parts, x_bins = (
        [f"{len(record.times):,} times"],
        " or ".join(f"{n:,}" for n in dict.fromkeys(record.x_bins)),
    )
    if scenario.network:
        parts.append("each patch")
    elif scenario.axes:
        parts.append(f"{x_bins} by {record.y_bins[0]} cells")
    elif scenario.has_spread:
        parts.append(f"{x_bins} cell{'s' * (x_bins != '1')} per frequency")
    return "; ".join(parts + [f"{record.tracked:,} tracked"] * scenario.has_spread)


def shown(formula: Formula) -> str:
    """Return its text, and its value if that is constant and not plain from the text."""
    text = " ".join(formula.text.split())
    if not formula.node.is_constant:
        return text
    try:
        return f"{float(text):.15g}"
    except ValueError:
        return f"{text} = {constant_value(formula.node):.6g}"


def weighted_sum(formulas: Sequence[Formula], factors: Sequence[str]) -> str:
    def term(formula: Formula, factor: str) -> str:
        text = " ".join(formula.text.split())
        return f"{text} {factor}" if text.replace(".", "").isalnum() else f"({text}) {factor}"

    return (
        " + ".join(term(f, factor) for f, factor in zip(formulas, factors, strict=True) if f.node != ZERO)
        or "0"
    )


def _field(scenario: Scenario, name: str) -> str:
    field = scenario.fields[name]
    spans = " by ".join(
        f"{len(points):,} points of {scenario.axis_names[axis]} from {points[0]:.10g} to {points[-1]:.10g}"
        for axis, points in zip(field.axes, field.places, strict=True)
    )
    parts = [f"{'by the nearest of' if field.nearest else 'on'} {spans}"] * bool(spans)
    if clock := field.clock:
        times, how = clock.times, _BETWEEN_TIMES[clock.interpolation]
        parts.append(f"{how} {len(times):,} times from t = {times[0]:.10g} to {times[-1]:.10g}")
    return f"{name}: {field.values.min():g} to {field.values.max():g}, {', '.join(parts)}"


def _start(scenario: Scenario) -> Iterator[str]:
    initial = scenario.initial
    for weight, law in zip(initial.weights, initial.components, strict=True):
        if isinstance(law, laws.Composed):
            text = _part(law.x, scenario.strategies)
            text += f"; {_part(law.y, scenario.axis_names)}" if law.axes else ""
        elif isinstance(law, Density):
            text = f"density proportional to {shown(law.formula)}"
        else:
            assert isinstance(law, laws.Table)
            text = f"a table of {counted(law.rows, 'row')}"
        yield text if len(initial.weights) == 1 else f"with probability {weight:.4g}: {text}"
    for mutant in scenario.terms.each(Mutant):
        whole = (
            "one individual of one random subpopulation"
            if scenario.population
            else "one random subpopulation"
        )
        whole += ", within its role," * (len(scenario.game.roles) > 1)
        yield f"then {whole} becomes {scenario.strategies[mutant.strategy]}"


def _part(law: object, names: Sequence[str]) -> str:
    match law:
        case laws.Dirichlet(alpha):
            return f"{', '.join(names)} Dirichlet with alpha {', '.join(f'{value:g}' for value in alpha)}"
        case laws.Point(values):
            texts = [f"= {value:.6g}" for value in values]
        case laws.Profile(_, formulas):
            texts = [f"= {shown(formula)}" for formula in formulas]
        case laws.Normal(means, sds):
            texts = [f"normal with mean {mean:g} and sd {sd:g}" for mean, sd in zip(means, sds, strict=True)]
        case laws.Uniform(lows, highs):
            texts = [f"uniform on [{low:g}, {high:g}]" for low, high in zip(lows, highs, strict=True)]
    return ", ".join(f"{name} {text}" for name, text in zip(names, texts, strict=True))
