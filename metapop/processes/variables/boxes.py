"""What the browser page can edit of each variable."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from metapop.scenario.base.process import Box

_START = 'A number, a formula, or a law such as {distribution = "uniform"'


def boxes_of_variable(name: str, in_file: Mapping[str, Any], written: Mapping[str, Any]) -> Iterator[Box]:
    """The file's section decides the shapes of the boxes, and the edited one what they hold."""
    boxes = _switching(in_file, written) if "values" in in_file else _continuous(name, written)
    return (replace(box, key=f"variables.{name}.{box.key}", heading=f"Variable: {name}") for box in boxes)


def _continuous(name: str, written: Mapping[str, Any]) -> Iterator[Box]:
    yield Box("start", [written.get("start")], label="start", hint=f"{_START}, low = 0, high = 1}}")
    for key in ("change", "noise"):
        yield Box(key, [written.get(key, 0)], label=key, hint=f"d{name} = change dt + noise dW")


def _switching(in_file: Mapping[str, Any], written: Mapping[str, Any]) -> Iterator[Box]:
    yield Box("start", [written.get("start")], label="start", hint=f"{_START}}}")
    places = tuple(f"no. {k + 1}" for k in range(len(in_file["values"])))
    yield Box("values", written["values"], places, label="values", together=True)
    if isinstance(in_file["switching"], list):
        rates, values = (
            [rate for row in written["switching"] for rate in row],
            (*map(str, written["values"]),),
        )
        hint = "The rate at which it goes from the row's value to the column's."
        yield Box("switching", rates, values, values, label="switching", hint=hint, relation="to")
    else:
        hint = "The rate at which it goes to each other value"
        yield Box("switching", [written["switching"]], label="switching", hint=hint)
