"""The command for fixation in finite subpopulations."""

import click

from metapop.cli.options import held_once, takes_scenario, writes_folder
from metapop.cli.writing import Output
from metapop.scenario import Scenario


@click.command()
@takes_scenario
@click.option(
    "--at",
    "held",
    metavar="NAME=VALUE",
    multiple=True,
    help="Hold an axis, t or a parameter there. [default: the middle of each range, and t = 0]",
)
@click.option(
    "--axis", metavar="NAME", help="Also follow this axis, or t. [default: the first in a payoff or a jump]"
)
@click.option("--places", metavar="K", type=int, help="Along that axis. [default: 101, or fewer if slow]")
@writes_folder("NAME_fixation")
def fixation(
    scenario: Scenario, held: tuple[str, ...], axis: str | None, places: int | None, output: Output
) -> None:
    """Give the chance that one invader takes over."""
    at = held_once(held, "follow an axis or t with --axis")
    with output.working(f"{scenario.name}_fixation"):
        from metapop.studies.fixation import fixation

        output.finish(fixation(scenario, at, axis=axis, places=places))
