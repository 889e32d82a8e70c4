"""What settings.vue shows: the entries under headings, with their labels, hints and marks."""

from typing import Any

from metapop.app.entries import Entry, entries_of
from metapop.app.session import Session
from metapop.app.start import FREQUENCIES
from metapop.formulas.arithmetic import constant_value
from metapop.formulas.parser import names_in
from metapop.scenario import Scenario
from metapop.scenario.describe import describe
from metapop.scenario.sections.population import PROCESS_NAMES
from metapop.scenario.sections.sliders import Slider, count_slider, default_slider, size_slider

_HEADINGS = {
    "game": "Game",
    "parameters": "Parameters",
    "mixing": "Parameters",
    "turnover": "Turnover",
    "population": "Population",
    "initial": "Start",
    "run": "Run",
}
# A label, and what the entry means.
_WORDS = {
    "game.payoff": ("", "What the row's strategy earns against the column's: a number or a formula."),
    "game.fitness": ("", "Each strategy's fitness. In a formula, a name stands for its frequency."),
    "game.baseline": ("baseline", "Added to every fitness"),
    "mixing.rate": ("mixing", "The rate at which frequencies move towards the mean of their neighbours"),
    "turnover.colonisation": ("colonisation", "The rate at which a subpopulation's copy replaces another"),
    "turnover.extinction": ("extinction", "The rate at which a subpopulation dies out, and is founded again"),
    "turnover.founders": ("founders", "How many individuals found a subpopulation; inf for an exact copy"),
    "population.size": ("size", "N, the individuals in each subpopulation; inf for the replicator equation"),
    "population.process": ("process", "How individuals are replaced"),
    "population.intensity": ("intensity", "The intensity of selection. At 0 only chance acts"),
    "population.mutation": ("mutation", "The chance that a new individual takes another strategy"),
    "population.self_interaction": ("self-play", "Whether an individual also plays against itself"),
    "initial.density": ("density", "The starts are drawn in proportion to this formula"),
    "initial.x.alpha": ("Frequencies: Dirichlet, with alpha", ""),
    "initial.y": ("Position", ""),
    "initial.y.low": ("Position: uniform, from", ""),
    "initial.y.high": ("to", ""),
    "initial.y.mean": ("Position: normal, with mean", ""),
    "initial.y.sd": ("and standard deviation", ""),
    "run.duration": ("duration", "The time at which the run ends"),
    "run.steps": ("steps", "The file fixes the number of steps, so a longer run needs more"),
    "run.agents": ("subpopulations", "How many are simulated. More give smaller errors, and play slower"),
    "run.sampling": ("sampling", "Sobol points give smaller errors than as many independent paths"),
    "run.seed": ("seed", "The same seed gives the same random numbers"),
}
_OF_CHANCE = ("run.agents", "run.seed")
_FEW_FOUNDERS = 5
# What a menu shows, by the text that it enters.
_MENUS = {
    "population.process": PROCESS_NAMES,
    "population.self_interaction": {"false": "no", "true": "yes"},
    "run.sampling": {"random": "random", "sobol": "Sobol"},
}


def form_of(session: Session) -> dict[str, Any]:
    base, valid = session.base, session.scenario
    originals, sections = entries_of(base, {}), dict[str, list[dict[str, Any]]]()
    for key, entry in entries_of(base, session.changes).items():
        if key in _OF_CHANCE and not valid.is_random and key not in session.changes:
            continue
        if key == "run.agents" and key not in session.changes and "agents" not in base.document["run"]:
            # The default follows the start, since a table has its own number of rows.
            entry = originals[key] = Entry(key, [valid.run.agents])
        shown = _boxes(entry, originals.get(key), session.refusal) | _words(entry, base)
        sections.setdefault(_HEADINGS[key.split(".")[0]], []).append(shown | _slider(key, base, valid))
    return {
        "choices": list(session.choices),
        "choice": session.choice,
        "is_edited": bool(session.changes),
        "sections": [{"heading": heading, "entries": entries} for heading, entries in sections.items()],
    }


def _boxes(entry: Entry, original: Entry | None, refusal: str) -> dict[str, Any]:
    texts, keys = entry.texts, entry.box_keys
    before = original.texts if original else [""] * len(texts)
    return {
        "key": entry.key,
        "rows": entry.rows,
        "columns": entry.columns,
        "texts": texts,
        "edited": [box for box, text in enumerate(texts) if text != before[box]],
        "faulty": [
            box for box, key in enumerate(keys) if _is_named(key, refusal) or _is_named(entry.key, refusal)
        ],
    }


def _is_named(key: str, refusal: str) -> bool:
    # A list that is given by names has them after a dot.
    return any(f": {form}: " in refusal for form in (key, key.replace("[", ".").removesuffix("]")))


def _words(entry: Entry, base: Scenario) -> dict[str, Any]:
    if entry.key != FREQUENCIES:
        name = entry.key.partition(".")[2]
        label, hint = _WORDS.get(entry.key, (name, f"The parameter {name}: a number or a formula"))
        return {"label": label, "hint": hint} | ({"menu": _MENUS[entry.key]} if entry.key in _MENUS else {})
    empty = entry.values.count(None)
    if empty < len(entry.values):
        words = {"label": "Frequencies", "placeholder": "the rest" if empty == 1 else "0"}
    else:
        is_shown_above = len(base.initial.components) == 1 and not base.initial.table
        words = {"label": "Or the same frequencies for all"}
        words["note"] = "" if is_shown_above else "\n".join(describe(base)["Start"])
    hint = "They sum to 1. One that is left empty is the rest." * (len(entry.values) > 2)
    # They are valid only as a whole, so they are sent when the last has been typed.
    return words | {"hint": hint, "together": True}


def _slider(key: str, base: Scenario, valid: Scenario) -> dict[str, Any]:
    section, _, name = key.partition(".")
    if section == "mixing" and base.mixing:
        slider, value = default_slider(base.mixing.rate), (valid.mixing or base.mixing).rate
    elif section == "parameters" and name in base.sliders:
        node = valid.parameters.get(name, base.parameters[name]).node
        slider = base.sliders[name]
        value = constant_value(node) if node.is_constant else slider.low
    elif section in _SLIDERS and (found := _SLIDERS[section](name, base, valid)):
        slider, value = found
    else:
        return {}
    ends = {"min": min(slider.low, value), "max": max(slider.high, value)}
    return {"slider": ends | {"step": slider.step, "value": value}}


def _is_set_by_parameter(base: Scenario, section: str, name: str) -> bool:
    return not base.parameters.keys().isdisjoint(names_in(str(base.document[section].get(name, 0))))


def _turnover_slider(name: str, base: Scenario, valid: Scenario) -> tuple[Slider, float] | None:
    """With its value. None for a formula, which needs the room, and whose parameters have sliders."""
    usual, present = base.turnover, valid.turnover or base.turnover
    if not (usual and present) or _is_set_by_parameter(base, "turnover", name):
        return None
    if name == "founders":
        slider = count_slider(usual.founders or _FEW_FOUNDERS)
        return slider, present.founders or slider.high
    nodes = [getattr(turnover, name).node for turnover in (usual, present)]
    if not all(node.is_constant for node in nodes):
        return None
    return default_slider(constant_value(nodes[0])), constant_value(nodes[1])


def _population_slider(name: str, base: Scenario, valid: Scenario) -> tuple[Slider, float] | None:
    """With its value. None where a parameter's slider does the job."""
    if not base.population or name not in ("size", "intensity", "mutation"):
        return None
    if _is_set_by_parameter(base, "population", name):
        return None
    usual = getattr(base.population, name)
    if name == "size":
        slider = size_slider(usual)
        return slider, valid.population.size if valid.population else slider.high
    slider = default_slider(usual)
    if name == "mutation":
        slider = default_slider(min(usual, 0.25) or 0.025)
    return slider, getattr(valid.population or base.population, name)


_SLIDERS = {"population": _population_slider, "turnover": _turnover_slider}
