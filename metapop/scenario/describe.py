"""A scenario as it was understood, in plain lines."""

from collections.abc import Iterator, Sequence

from metapop.formulas.arithmetic import constant_value
from metapop.formulas.expression import ZERO, Formula
from metapop.scenario.scenario import Scenario
from metapop.scenario.sections.mixing import axes_to_fit
from metapop.scenario.sections.population import PROCESS_NAMES
from metapop.scenario.starts import laws
from metapop.scenario.starts.density import Density

_BOUNDARIES = {
    "open": "open, with the window",
    "reflect": "between walls,",
    "absorb": "between absorbing walls,",
    "periodic": "periodic on",
}


def describe(scenario: Scenario) -> dict[str, list[str]]:
    """Lines under headings. A heading with nothing to say is left out."""
    sections = {
        "Parameters": [f"{name} = {_shown(formula)}" for name, formula in scenario.parameters.items()],
        "Fields": [_field(scenario, name) for name in scenario.fields],
        "Game": list(_game(scenario)),
        "Population": list(_population(scenario)),
        "Space": [
            f"{a.name}: {_BOUNDARIES[a.boundary]} [{a.low:.10g}, {a.high:.10g}]" for a in scenario.axes
        ],
        "Motion": list(_motion(scenario)),
        "Mutation": list(_mutation(scenario)) or ["none"] * (not scenario.population),
        "Mixing": list(_mixing(scenario)),
        "Turnover": list(_turnover(scenario)),
        "Start": list(_start(scenario)),
        "Observables": list(_observables(scenario)),
        "Run": list(_run(scenario)),
        "Record": [_record(scenario)],
    }
    if not scenario.axes:
        del sections["Space"], sections["Motion"]
    return {heading: lines for heading, lines in sections.items() if lines}


def size_of_run(scenario: Scenario, is_one_path: bool) -> str:
    run = scenario.run
    steps = counted(run.steps or 0, f"{run.scheme} step")
    if is_one_path:
        return f"one path, since nothing is random; {steps}"
    parts = [subpopulations_of(scenario) + of_size(scenario), process_of(scenario)]
    parts += [steps * (not scenario.has_exact_steps), "Sobol points" * scenario.uses_sobol]
    parts.append(f"seed {run.seed}")
    return ", ".join(filter(None, parts))


def subpopulations_of(scenario: Scenario) -> str:
    run = scenario.run
    return f"{run.replicates:,} replicates of " * (run.replicates > 1) + counted(run.agents, "subpopulation")


def of_size(scenario: Scenario) -> str:
    """To follow the word "subpopulations"."""
    return f" of N = {scenario.population.size:,}" if scenario.population else ""


def process_of(scenario: Scenario) -> str:
    return f"{PROCESS_NAMES[scenario.population.process]} process" if scenario.population else ""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _run(scenario: Scenario) -> Iterator[str]:
    run = scenario.run
    if not scenario.is_random:
        yield f"one path to t = {run.duration:g}, since nothing is random; scheme {run.scheme}"
        return
    seed = "a new seed each time" if run.seed is None else f"seed {run.seed}"
    scheme = f" scheme {run.scheme};" * (not scenario.has_exact_steps)
    points = " Sobol points;" * scenario.uses_sobol
    yield f"{subpopulations_of(scenario)} to t = {run.duration:g};{scheme}{points} {seed}"
    if run.tolerance:
        fewer = "fewer replicates" if run.replicates > 1 else "fewer"
        yield f"{fewer}, if the standard errors at T fall below {run.tolerance}"


def _observables(scenario: Scenario) -> Iterator[str]:
    fixed = scenario.fixed_names
    yield from (f"{name} = {_shown(f)}" for name, f in scenario.observables.items() if name not in fixed)
    if fixed:
        listed = ", ".join(fixed) if len(fixed) <= 3 else f"{fixed[0]} to {fixed[-1]}"
        yield f"{listed}: whether all play that strategy"


def _record(scenario: Scenario) -> str:
    record = scenario.record
    parts = [f"{len(record.times):,} times"]
    if scenario.axes:
        parts.append(f"{record.x_bins} by {record.y_bins[0]} cells")
    elif scenario.is_random:
        parts.append(f"{counted(record.x_bins, 'cell')} per frequency")
    return "; ".join(parts + [f"{record.tracked:,} tracked"] * scenario.is_random)


def _shown(formula: Formula) -> str:
    """Its text, and its value if that is constant and not plain from the text."""
    text = " ".join(formula.text.split())
    if not formula.node.is_constant:
        return text
    try:
        return f"{float(text):.15g}"
    except ValueError:
        return f"{text} = {constant_value(formula.node):.6g}"


def _terms(formulas: Sequence[Formula], factors: Sequence[str]) -> str:
    def term(formula: Formula, factor: str) -> str:
        text = " ".join(formula.text.split())
        return f"{text} {factor}" if text.replace(".", "").isalnum() else f"({text}) {factor}"

    return (
        " + ".join(term(f, factor) for f, factor in zip(formulas, factors, strict=True) if f.node != ZERO)
        or "0"
    )


def _game(scenario: Scenario) -> Iterator[str]:
    names, game = scenario.strategies, scenario.game
    fitness = [_terms(row, names) for row in game.payoff] or map(_shown, game.fitness)
    yield from (f"fitness of {name} = {text}" for name, text in zip(names, fitness, strict=True))
    if game.baseline.node != ZERO:
        yield f"baseline, added to each: {_shown(game.baseline)}"


def _population(scenario: Scenario) -> Iterator[str]:
    if population := scenario.population:
        yield f"{population.size:,} individuals each, by the {process_of(scenario)}"
        yield f"intensity of selection {population.intensity:g}; chance of mutation {population.mutation:g}"
        yield "each also plays against itself" if population.self_interaction else "none plays against itself"


def _motion(scenario: Scenario) -> Iterator[str]:
    names, motion = scenario.axis_names, scenario.motion
    noises = ["dW"] if len(names) == 1 else [f"dW{k + 1}" for k in range(len(names))]
    for name, drift, row in zip(names, motion.drift, motion.diffusion, strict=True):
        yield f"d{name} = {_terms([drift, *row], ['dt', *noises])}"


def _mutation(scenario: Scenario) -> Iterator[str]:
    names, mutation = scenario.strategies, scenario.mutation
    links: dict[str, list[str]] = {}
    for pair in mutation.pairs:
        rule = f"rate ({_shown(pair.rate)}) * fitness, fraction {_shown(pair.fraction)}"
        links.setdefault(rule, []).append(f"{names[pair.source]} -> {names[pair.target]}")
    for rule, pairs in links.items():
        yield f"{'every pair' if len(pairs) == len(names) * (len(names) - 1) else ', '.join(pairs)}: {rule}"
    if links:
        on_negative = mutation.negative_fitness or "clip, for up to a tenth of the time"
        yield f"{mutation.clock} clock; on negative fitness: {on_negative}"


def _field(scenario: Scenario, name: str) -> str:
    field = scenario.fields[name]
    spans = (
        f"{len(points):,} points of {scenario.axis_names[axis]} from {points[0]:.10g} to {points[-1]:.10g}"
        for axis, points in zip(field.axes, field.points, strict=True)
    )
    how = "by the nearest of" if field.nearest else "on"
    return f"{name}: {field.values.min():g} to {field.values.max():g}, {how} {' by '.join(spans)}"


def _among_whom(scenario: Scenario, widths: tuple[float, ...] | None) -> str:
    if not widths:
        return "among all subpopulations"
    whole = " and ".join(scenario.axis_names[k] for k in axes_to_fit(scenario.axes, widths))
    cells = f"within cells of width {' by '.join(f'{width:g}' for width in widths)}"
    return cells + f", of which one must hold all along {whole}" * bool(whole)


def _mixing(scenario: Scenario) -> Iterator[str]:
    if mixing := scenario.mixing:
        yield f"rate {mixing.rate:g}, {_among_whom(scenario, mixing.cell)}"


def _turnover(scenario: Scenario) -> Iterator[str]:
    if turnover := scenario.turnover:
        colonisation, extinction = map(_shown, turnover.rates)
        yield f"colonisation at the rate {colonisation}; extinction at the rate {extinction}"
        how = counted(turnover.founders, "founder") if turnover.founders else "an exact copy"
        yield f"founded by {how}, {_among_whom(scenario, turnover.cell)}"


def _start(scenario: Scenario) -> Iterator[str]:
    initial = scenario.initial
    for weight, law in zip(initial.weights, initial.components, strict=True):
        if isinstance(law, laws.Composed):
            text = _part(law.x, scenario.strategies)
            text += f"; {_part(law.y, scenario.axis_names)}" * bool(scenario.axes)
        elif isinstance(law, Density):
            text = f"density proportional to {_shown(law.formula)}"
        else:
            assert isinstance(law, laws.Table)
            text = f"a table of {counted(law.rows, 'row')}"
        yield text if len(initial.weights) == 1 else f"with probability {weight:.4g}: {text}"


def _part(law: object, names: Sequence[str]) -> str:
    match law:
        case laws.Dirichlet(alpha):
            return f"{', '.join(names)} Dirichlet with alpha {', '.join(f'{value:g}' for value in alpha)}"
        case laws.Point(values):
            texts = [f"= {value:.6g}" for value in values]
        case laws.Profile(_, formulas):
            texts = [f"= {_shown(formula)}" for formula in formulas]
        case laws.Normal(means, sds):
            texts = [f"normal with mean {mean:g} and sd {sd:g}" for mean, sd in zip(means, sds, strict=True)]
        case laws.Uniform(lows, highs):
            texts = [f"uniform on [{low:g}, {high:g}]" for low, high in zip(lows, highs, strict=True)]
    return ", ".join(f"{name} {text}" for name, text in zip(names, texts, strict=True))
