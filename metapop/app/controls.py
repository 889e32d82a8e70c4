"""The sidebar's choice of scenario, and its numbers."""

from collections.abc import Callable
from typing import Any

import solara

from metapop.formulas.parser import names_in
from metapop.scenario import Scenario
from metapop.scenario.document.overrides import parse_value
from metapop.scenario.sections.sliders import Slider, default_slider

Change = Callable[[dict[str, Any]], None]


@solara.component
def Settings(
    choices: list[str],
    choice: str,
    base: Scenario,
    changes: dict[str, Any],
    on_choice: Callable[[str], None],
    on_change: Change,
) -> None:
    def shown(key: str, value: Any) -> Any:
        return changes.get(key, value)

    with solara.Card("Scenario", subtitle="A change starts the run again.", classes=["settings"]):
        solara.Select("Scenario", choices, choice, on_choice, dense=True)
        for name, slider in base.sliders.items():
            key = f"parameters.{name}"
            value = shown(key, base.parameters[name].node.value)
            Parameter(name, key, value, slider, on_change).key(f"{choice} {key}")
        if base.mixing and not base.parameters.keys() & names_in(str(base.document["mixing"]["rate"])):
            rate = shown("mixing.rate", base.mixing.rate)
            Parameter("mixing", "mixing.rate", rate, default_slider(base.mixing.rate), on_change).key(
                f"{choice} mixing"
            )
        with solara.Row():
            Entry("Subpopulations", "run.agents", shown("run.agents", base.run.agents), on_change)
            Entry("Seed", "run.seed", shown("run.seed", base.run.seed), on_change)


@solara.component
def Parameter(name: str, key: str, value: Any, slider: Slider, on_change: Change) -> None:
    position = value if isinstance(value, int | float) else slider.low
    with solara.Row(classes=["parameter"]):
        handle = solara.v.Slider(
            label=name,
            value=position,
            min=min(slider.low, position),
            max=max(slider.high, position),
            step=slider.step,
            thumb_label=True,
            hide_details=True,
            dense=True,
        )
        # On release, not at each point of a drag.
        solara.v.use_event(handle, "change", lambda widget, event, new: on_change({key: new}))
        Entry("", key, value, on_change)


@solara.component
def Entry(label: str, key: str, value: Any, on_change: Change) -> None:
    """Its text is read as `--set` reads it, so that a fault gets the scenario's own message."""
    text = f"{value:.12g}" if isinstance(value, float) else str(value)

    def enter(new: str) -> None:
        if new != text:
            on_change({key: parse_value(new.strip())})

    solara.InputText(label, text, enter, classes=[f"entry-{key.replace('.', '-')}"])
