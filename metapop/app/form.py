"""What settings.vue shows: the entries under headings, with their labels, hints and marks."""

from dataclasses import replace
from typing import Any

from metapop.app.entries import Entry, entries_of
from metapop.app.session import Session
from metapop.app.start import frequency_keys
from metapop.formulas.arithmetic import constant_value
from metapop.formulas.parser import names_in
from metapop.scenario import Scenario
from metapop.scenario.base.entries import is_infinite
from metapop.scenario.base.sliders import Slider
from metapop.scenario.describe import describe
from metapop.scenario.starts.laws import Table

_OF_CHANCE = ("run.agents", "run.seed")


def form_of(session: Session) -> dict[str, Any]:
    base, valid = session.base, session.scenario
    originals, present = entries_of(base, {}), entries_of(valid, {})
    sections = dict[str, list[dict[str, Any]]]()
    for key, entry in entries_of(base, session.changes).items():
        if entry.is_idle or (key in _OF_CHANCE and not valid.is_random and key not in session.changes):
            continue
        if key == "run.agents" and key not in session.changes and "agents" not in base.document["run"]:
            # The default follows the start, since a table has its own number of rows.
            entry = originals[key] = replace(entry, values=[valid.run.agents])
        shown = _boxes(entry, originals.get(key), session.refusal) | _words(entry, base)
        heading = entry.heading or key.partition(".")[0].capitalize()
        shown |= _slider(entry, base, valid, originals.get(key, entry), present.get(key, entry))
        sections.setdefault(heading, []).append(shown)
    return {
        "choices": list(session.choices),
        "choice": session.choice,
        "is_edited": bool(session.changes),
        "sections": [{"heading": heading, "entries": entries} for heading, entries in sections.items()],
    }


def _boxes(entry: Entry, original: Entry | None, refusal: str) -> dict[str, Any]:
    texts = entry.texts
    before = original.texts if original else [""] * len(texts)
    return {
        "key": entry.key,
        "rows": entry.rows,
        "columns": entry.columns,
        "texts": texts,
        "edited": [box for box, text in enumerate(texts) if text != before[box]],
        "faulty": entry.boxes_named(refusal),
        "relation": entry.relation,
        "wide": entry.is_wide,
        "together": entry.together,
    }


def _words(entry: Entry, base: Scenario) -> dict[str, Any]:
    if not entry.is_frequencies:
        return {"label": entry.label, "hint": entry.hint} | ({"menu": entry.menu} if entry.menu else {})
    empty, index = entry.values.count(None), frequency_keys(base).index(entry.key)
    whose = f" of {base.space.roles[index]}" * (len(base.space.roles) > 1)
    if empty < len(entry.values):
        words = {"label": f"Frequencies{whose}", "placeholder": "the rest" if empty == 1 else "0"}
    else:
        first, *others = base.initial.components
        is_shown_above = index or not (others or isinstance(first, Table))
        words = {"label": f"Or the same frequencies{whose} for all"}
        words["note"] = "" if is_shown_above else "\n".join(describe(base)["Start"])
    return words | {"hint": "They sum to 1. One that is left empty is the rest." * (len(entry.values) > 2)}


def _slider(entry: Entry, base: Scenario, valid: Scenario, original: Entry, present: Entry) -> dict[str, Any]:
    """Return any slider. Its range suits the file's value, and its handle is at the `present` one."""
    section, _, name = entry.key.partition(".")
    if section == "parameters" and name in base.sliders:
        slider, node = base.sliders[name], valid.parameters.get(name, base.parameters[name]).node
        value = constant_value(node) if node.is_constant else slider.low
    elif entry.slider and not _is_set_by_parameter(base, original):
        slider, value = entry.slider, _handle_of(present, entry.slider)
    else:
        return {}
    if not isinstance(value, int | float):
        # A formula needs the room.
        return {}
    ends = {"min": min(slider.low, value), "max": max(slider.high, value)}
    return {"slider": ends | {"step": slider.step, "value": value}}


def _handle_of(entry: Entry, slider: Slider) -> Any:
    """Return the value that its process gives, or else what its box holds. Infinity is the high end."""
    if entry.value is not None:
        return entry.value
    return slider.high if is_infinite(entry.values[0]) else entry.values[0]


def _is_set_by_parameter(base: Scenario, original: Entry) -> bool:
    """Return whether a parameter sets the key, and so has the slider."""
    return not base.parameters.keys().isdisjoint(names_in(str(original.values[0])))
