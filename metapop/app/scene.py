"""What stage.vue shows at one moment: the time, the numbers, the plots and the main plot's options."""

import base64
import math
from dataclasses import replace
from typing import Any

from matplotlib.colors import to_hex

from metapop.app.board import Board, Picture
from metapop.app.drawings import DRAWINGS
from metapop.app.drawings.drawing import shortened
from metapop.app.drawings.screen import Screen, page_style
from metapop.app.drawings.view import WIDEST, View, curve_choices, held_ranges, held_step, variable_names
from metapop.app.session import PageModel
from metapop.app.subjects import Subject, main_and_others
from metapop.plots.base.style import colour
from metapop.plots.variables import values_of
from metapop.results.summary import can_leave, with_error
from metapop.scenario import Scenario
from metapop.wording import percent

_MOST_IN_THE_STATUS = 4


def scene_of(model: PageModel, view: View, screen: Screen | None, board: Board) -> dict[str, Any]:
    """Return what to show. It has no images until the browser has measured the room for this many plots."""
    scenario = model.spec
    subjects = main_and_others(scenario, view)
    with model.lock:
        is_measured = screen is not None and screen.plots == len(subjects)
        pictures = (
            board.pictures(model, view, screen) if screen and is_measured else [Picture(b"")] * len(subjects)
        )
        summary, warnings = model.summary, model.warnings
    is_open = can_leave(scenario)
    with page_style(bool(screen and screen.is_dark)):
        frequencies = _frequencies(scenario, summary)
    return {
        "time": f"t = {summary['time']:.4g} of {scenario.run.duration:g}",
        "progress": summary["time"] / scenario.run.duration,
        "frequencies": frequencies,
        "has_more": len(frequencies) < len(scenario.strategies),
        "outside": f"{percent(summary['outside'])} outside space.range"
        * (is_open and summary["outside"] > 0),
        "plots": [_plot(*pair) for pair in zip(subjects, pictures, strict=True)],
        "options": _options(subjects[0], scenario, replace(view, widening=board.widening), is_open),
        "failure": model.failure,
        "warnings": warnings,
    }


def _frequencies(scenario: Scenario, summary: dict[str, float]) -> list[dict[str, str]]:
    """Describe the frequencies of all strategies, or of the most frequent in each role."""
    names = scenario.strategies
    shown = list(names)
    if len(names) > _MOST_IN_THE_STATUS:
        roles = scenario.space.simplices[:_MOST_IN_THE_STATUS]
        each = max(1, (_MOST_IN_THE_STATUS - 1) // len(roles))
        shown = [n for own in roles for n in sorted(own, key=lambda name: -summary[f"{name}_mean"])[:each]]

    def value(mean: float, error: float) -> str:
        if scenario.is_random and not math.isnan(error) and error > 1e-12 * mean:
            return with_error(mean, error)
        return f"{mean:.3f}" if mean == 0 or mean >= 0.001 else f"{mean:.1e}"

    return [
        {
            "name": name,
            "label": shortened(name, 14),
            "value": value(summary[f"{name}_mean"], summary[f"{name}_se"]),
            "colour": to_hex(colour(names.index(name), len(names))),
        }
        for name in shown
    ]


def _plot(subject: Subject, picture: Picture) -> dict[str, Any]:
    return {
        "name": subject.name,
        "title": subject.title,
        "caption": subject.caption + picture.remark,
        "takes_clicks": DRAWINGS[subject.name].takes_clicks,
        "image": f"data:image/jpeg;base64,{base64.b64encode(picture.jpeg).decode()}" * bool(picture.jpeg),
        "fault": picture.fault,
    }


def _options(main: Subject, scenario: Scenario, view: View, is_open: bool) -> dict[str, Any]:
    options: dict[str, Any] = {}
    if "role" in main.options and len(roles := scenario.space.roles) > 1:
        options["role"] = {"choices": roles, "value": roles[view.role_in(scenario)]}
    if "strategy" in main.options:
        options["strategy"] = {"choices": scenario.strategies, "value": view.strategy_in(scenario)}
    if "curves" in main.options:
        options["curves"] = {"choices": list(curve_choices(scenario)), "value": view.curves_in(scenario)}
    if "variable" in main.options and len(names := variable_names(scenario)) > 1:
        options["variable"] = {"choices": names, "value": view.variable_in(scenario)}
    if "widening" in main.options and is_open:
        options["widening"] = {"value": view.widening, "most": WIDEST, "follows": view.follows}
    if "held" in main.options:
        place = view.place_in(scenario, main.name)
        options["held"] = [
            {"name": name, "min": low, "max": high, "step": held_step(low, high), "value": place[name]}
            | ({"choices": values} if (values := values_of(scenario, name)) else {})
            for name, (low, high) in held_ranges(scenario, main.name).items()
        ]
    return options
