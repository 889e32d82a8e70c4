"""The commands that look at selection alone."""

import click

from metapop.cli.options import held_once, held_values, number_or_text, takes_scenario, writes_folder
from metapop.cli.writing import Output
from metapop.scenario import Scenario


@click.command()
@takes_scenario
@click.option(
    "--at",
    "held",
    metavar="NAME=VALUE",
    multiple=True,
    help="Hold an axis, t or a parameter there. Repeat a name for a panel each. [default: a few places]",
)
@writes_folder("NAME_portrait")
def portrait(scenario: Scenario, held: tuple[str, ...], output: Output) -> None:
    """Draw the phase portrait, and list its rest points."""
    with output.working(f"{scenario.name}_portrait"):
        from metapop.studies.portrait import portrait

        output.finish(portrait(scenario, held_values(held)))


@click.command()
@takes_scenario
@click.option("--axis", metavar="NAME", help="An axis, a parameter, or t. [default: the first axis]")
@click.option(
    "--range", "span", metavar="LOW,HIGH", help="[default: the axis's, or the parameter's slider's]"
)
@click.option(
    "--at",
    "held",
    metavar="NAME=VALUE",
    multiple=True,
    help="Hold another axis, t or a parameter there. Give each name once.",
)
@writes_folder("NAME_equilibria")
def equilibria(
    scenario: Scenario, axis: str | None, span: str | None, held: tuple[str, ...], output: Output
) -> None:
    """Find rest points along an axis or over a parameter."""
    at = held_once(held, "vary it with --axis {0}, or give the same options to `metapop portrait`")
    ends = None if span is None else [number_or_text(end) for end in span.strip("[]() ").split(",")]
    with output.working(f"{scenario.name}_equilibria"):
        from metapop.studies.equilibria import equilibria

        output.finish(equilibria(scenario, axis, range=ends, at=at))


COMMANDS = (portrait, equilibria)
