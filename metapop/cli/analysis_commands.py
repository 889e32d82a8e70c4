"""The commands that analyse the game at fixed places: its rest points, and fixation."""

from collections.abc import Callable
from typing import Any

import click

from metapop.cli.options import split_setting, takes_scenario, writes_folder
from metapop.cli.writing import Output
from metapop.scenario import Scenario
from metapop.scenario.document.toml_text import parse_value


def _at_option(meaning: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option("--at", "held", metavar="NAME=VALUE", multiple=True, help=meaning)


@click.command()
@takes_scenario
@_at_option("Hold an axis, variable, t or parameter. Repeat a name for a panel each. [default: a few places]")
@writes_folder("NAME_portrait")
def portrait(scenario: Scenario, held: tuple[str, ...], output: Output) -> None:
    """Draw the phase portrait or plane, and list its rest points."""
    with output.working(f"{scenario.name}_portrait"):
        from metapop.studies.portrait import portrait

        output.finish(portrait(scenario, _held_values(held)))


@click.command()
@takes_scenario
@click.option(
    "--axis",
    metavar="NAME",
    help="An axis, a variable, a parameter, t, precision or mutator. [default: the first axis]",
)
@click.option(
    "--range", "span", metavar="LOW,HIGH", help="[default: the axis's, or the parameter's slider's]"
)
@_at_option("Hold another axis, a variable, t or a parameter there. Give each name once.")
@writes_folder("NAME_equilibria")
def equilibria(
    scenario: Scenario, axis: str | None, span: str | None, held: tuple[str, ...], output: Output
) -> None:
    """Find rest points along an axis or over a parameter."""
    at = _held_once(held, "vary it with --axis {0}, or give the same options to `metapop portrait`")
    ends = None if span is None else [_number_or_text(end) for end in span.strip("[]() ").split(",")]
    with output.working(f"{scenario.name}_equilibria"):
        from metapop.studies.equilibria import equilibria

        output.finish(equilibria(scenario, axis, range=ends, at=at))


@click.command()
@takes_scenario
@_at_option("Hold an axis, a variable, t or a parameter there. [default: mid-range, its start, and t = 0]")
@click.option(
    "--axis", metavar="NAME", help="Also follow this axis, or t. [default: the first in a payoff or a jump]"
)
@click.option("--places", metavar="K", type=int, help="Along that axis. [default: 101, or fewer if slow]")
@writes_folder("NAME_fixation")
def fixation(
    scenario: Scenario, held: tuple[str, ...], axis: str | None, places: int | None, output: Output
) -> None:
    """Give the chance that one invader takes over."""
    at = _held_once(held, "follow an axis or t with --axis")
    with output.working(f"{scenario.name}_fixation"):
        from metapop.studies.fixation import fixation

        output.finish(fixation(scenario, at, axis=axis, places=places))


COMMANDS = (portrait, equilibria, fixation)


def _held_values(items: tuple[str, ...]) -> dict[str, list[Any]]:
    """Return the values of --at, by name."""
    held: dict[str, list[Any]] = {}
    for name, text in (split_setting(item, "--at", "y=2") for item in items):
        if "," in text:
            remedy = f"write a decimal point, or repeat the option, as in --at {name}=1 --at {name}=2"
            raise click.BadParameter(f'"{text}" has a comma; {remedy}', param_hint="--at")
        held.setdefault(name, []).append(_number_or_text(text))
    return held


def _held_once(items: tuple[str, ...], instead: str) -> dict[str, Any]:
    """Read --at for a command that looks at one place. `instead` says how to see several values of {0}."""
    held = _held_values(items)
    for name in (name for name, values in held.items() if len(values) > 1):
        remedy = f"give one value for each run, or {instead.format(name)}"
        raise click.BadParameter(f"{name} is given more than once; {remedy}", param_hint="--at")
    return {name: values[0] for name, values in held.items()}


def _number_or_text(text: str) -> Any:
    """Pass on what is no number, so that it is refused with the scenario's name."""
    try:
        return float(text)
    except ValueError:
        return parse_value(text)
