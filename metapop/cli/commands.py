"""The commands. Each imports Mesa, numba and the rest only once its input has proved sound."""

import json
import threading
import warnings
import webbrowser
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from pathlib import Path

import click

from metapop import progress
from metapop.cli import analysis_commands, printing, study_commands
from metapop.cli.dispatch import RunByDefault
from metapop.cli.options import (
    quiet_option,
    replicates_option,
    resume_option,
    scheduler_option,
    takes_scenario,
    threads_option,
    writes_folder,
)
from metapop.cli.sweep_command import sweep
from metapop.cli.watching import watching
from metapop.cli.writing import Output
from metapop.errors import MetapopWarning, suggest
from metapop.results.summary import run_notes
from metapop.scenario import Scenario
from metapop.scenario.document.json_schema import json_schema
from metapop.scenario.shipped import copy_shipped, shipped_document, shipped_scenarios
from metapop.version import __version__


@click.group(cls=RunByDefault, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="metapop", message="%(prog)s %(version)s")
def metapop() -> None:
    """Simulate evolutionary games with rare mutations in a varied environment.

    "metapop SCENARIO" is short for "metapop run SCENARIO". SCENARIO is a file, or the name of a shipped one.
    """


for command in (*analysis_commands.COMMANDS, *study_commands.COMMANDS, sweep):
    metapop.add_command(command)


@metapop.command()
@takes_scenario
@replicates_option
@threads_option
@resume_option
@scheduler_option
@writes_folder("NAME")
def run(scenario: Scenario, threads: int | None, resume: bool, scheduler: str | None, output: Output) -> None:
    """Simulate a scenario, and write its result folder."""
    with output.working(scenario.name), _assisted(scenario, threads, resume, scheduler, output):
        with progress.stage("starting"):
            # Mesa first: it searches all loaded modules, once for each import that is under way.
            import_module("mesa")
            from metapop.runs.simulation import simulate

        result = simulate(
            scenario,
            threads=threads,
            progress=output.watched,
            out=output.folder,
            figures=output.figures,
            resume=resume,
            overwrite=output.overwrite,
            scheduler=scheduler,
        )
        output.tell(result)


def _assisted(
    scenario: Scenario, threads: int | None, resume: bool, scheduler: str | None, output: Output
) -> AbstractContextManager[None]:
    if resume:
        from metapop.runs.checkpoints import identity_of, seems_finished

        if seems_finished(output.folder, identity_of(scenario), output.figures):
            return nullcontext()
    return output.assisted(threads, None if scheduler else scenario)


@metapop.command()
@takes_scenario
@replicates_option
@threads_option
@quiet_option
def check(scenario: Scenario, threads: int | None, quiet: bool) -> None:
    """Validate a scenario; print the model and its cost."""
    if not quiet:
        printing.print_model(scenario)
    if scenario.fit and scenario.fit.keys.data is not None:
        from metapop.studies.fit import describe_data

        line, notes = describe_data(scenario)
        if not quiet:
            printing.say(line)
        printing.print_warnings(notes)
        if scenario.refusals:
            return
    from metapop.runs.cost import estimate_cost

    with watching(printing.on_terminal() and not quiet), progress.stage("choosing and timing the steps"):
        cost = estimate_cost(scenario, threads)
    if not quiet:
        printing.print_cost(scenario, cost)
    printing.print_warnings([*run_notes(scenario), *cost.plan.warnings])


@metapop.command()
@takes_scenario
@click.option(
    "--port", type=click.IntRange(0, 65535), default=8765, show_default=True, help="0 picks a free one."
)
@click.option("--no-browser", is_flag=True, help="Only print the address.")
def viz(scenario: Scenario, port: int, no_browser: bool) -> None:
    """Explore a scenario in the browser, served on 127.0.0.1."""
    from metapop.app import server

    def on_ready(address: str) -> None:
        printing.say(f"The page is at {address}. Ctrl-C stops it.")
        if not no_browser:
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()

    server.require_packages()
    # The page shows a model's warnings itself.
    with server.listen(port) as listener, warnings.catch_warnings(action="ignore", category=MetapopWarning):
        from metapop.model import MetapopModel

        # A scenario that cannot start fails here, and the first tab does not wait for the compiler.
        with printing.notices_of_waits(True):
            MetapopModel(scenario)
        server.start = scenario
        server.serve(listener, on_ready)


@metapop.command()
@click.argument("folder", metavar="RESULT", type=click.Path(path_type=Path))
@click.option(
    "--format",
    "suffix",
    type=click.Choice(["png", "pdf", "svg"], case_sensitive=False),
    default="png",
    show_default=True,
)
@click.option("--animate", is_flag=True, help="Also write the density or patches in time, as density.gif.")
@click.option("--out", metavar="DIR", type=click.Path(path_type=Path), help="[default: RESULT/figures]")
@quiet_option
def plot(folder: Path, suffix: str, animate: bool, out: Path | None, quiet: bool) -> None:
    """Draw the figures of a saved run again."""
    from metapop.storage.redraw import redraw

    with (
        watching(printing.on_terminal() and not quiet),
        progress.stage("drawing"),
        warnings.catch_warnings(record=True, action="always", category=MetapopWarning) as caught,
    ):
        paths = redraw(folder, suffix, animate, out)
    printing.print_warnings(str(w.message) for w in caught if w.category is MetapopWarning)
    for path in [] if quiet else paths:
        printing.say(f"Wrote {path}")


@metapop.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--from", "template", metavar="NAME", default="plain", show_default=True, help="A shipped scenario."
)
@quiet_option
def new(file: Path, template: str, quiet: bool) -> None:
    """Write a commented scenario to start from."""
    shipped = shipped_scenarios()
    if template not in shipped:
        raise click.BadParameter(
            f'"{template}" is not shipped; {suggest(template, shipped)}', param_hint="--from"
        )
    written = " and ".join(map(str, copy_shipped(template, file)[::-1]))
    if not quiet:
        use = (
            f"fit it with `metapop fit {file}`"
            if "fit" in shipped_document(template)
            else f"run it with `metapop {file}`"
        )
        printing.say(f"Wrote {written}. Edit it, try it with `metapop check {file}`, and {use}.")


@metapop.command("list")
def list_shipped() -> None:
    """List the shipped scenarios."""
    width = max(map(len, shipped_scenarios()))
    for name in shipped_scenarios():
        printing.say(f"{name:<{width}}  {shipped_document(name)['description']}")


@metapop.command()
def schema() -> None:
    """Print a JSON Schema of scenario files, for editors."""
    printing.say(json.dumps(json_schema(), indent=2))
