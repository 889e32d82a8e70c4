"""[sliders]: the range over which the browser page varies each numeric parameter."""

import math
from collections.abc import Mapping
from typing import Any

from metapop.errors import Mistake, suggest
from metapop.formulas.expression import Formula
from metapop.formulas.groups import MAX_SIZE
from metapop.formulas.parser import names_in
from metapop.scenario.base.entries import Reader
from metapop.scenario.base.generator import Terms
from metapop.scenario.base.keys import Keys, One, declare
from metapop.scenario.base.process import Process
from metapop.scenario.base.sliders import Slider, default_slider, round_number_from


class SliderKeys(Keys):
    min: One = declare("Its low end", None)
    max: One = declare("Its high end", None)
    step: One = declare("Its step", None)


def build_sliders(
    entries: Mapping[str, Any],
    reader: Reader,
    parameters: Mapping[str, Formula],
    sections: Mapping[Process, Keys],
    terms: Terms,
) -> dict[str, Slider]:
    """Return a slider for each parameter that is a plain number. A process may suggest its range."""
    free = {
        name: formula.node
        for name, formula in parameters.items()
        if formula.node.is_constant and parameters.keys().isdisjoint(names_in(formula.text))
    }
    for name in entries:
        if name not in free:
            remedy = suggest(name, free, "name a parameter that is a number")
            raise Mistake(f"sliders.{name}", f"is not a numeric parameter; {remedy}")
    sliders = {}
    for name, node in free.items():
        offered = (process.slider_of_parameter(keys, terms, node) for process, keys in sections.items())
        usual = max(filter(None, offered), key=lambda s: s.is_whole, default=default_slider(node.value))
        if name in reader.whole_parameters and node.value.is_integer():
            usual = _for_group_size(node.value)
        sliders[name] = _slider(f"sliders.{name}", entries.get(name, {}), reader, usual)
    return sliders


def _for_group_size(value: float) -> Slider:
    return Slider(min(2.0, value), max(value, min(default_slider(max(value, 2)).high, MAX_SIZE)), 1.0, True)


def _slider(key: str, entry: Any, reader: Reader, usual: Slider) -> Slider:
    if not isinstance(entry, dict):
        raise Mistake(key, "must be a table, such as { min = 0, max = 5, step = 0.1 }")
    SliderKeys.refuse_unknown(key, entry)
    low = reader.constant(f"{key}.min", entry.get("min", usual.low))
    high = reader.constant(f"{key}.max", entry.get("max", usual.high))
    if not 0 < high - low < math.inf:
        raise Mistake(key, f"runs from {low:g} to {high:g}; give a min, and a max above it")
    usual_step = 1 if usual.is_whole else round_number_from((high - low) / 100)
    step = reader.positive(f"{key}.step", entry.get("step", usual_step))
    return Slider(low, high, step)
