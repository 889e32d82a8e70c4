"""The commands that solve equations, or study several runs."""

from pathlib import Path

import click

from metapop import progress
from metapop.cli.options import replicates_option, takes_scenario, threads_option, writes_folder
from metapop.cli.writing import Output
from metapop.scenario import Scenario
from metapop.scenario.document.toml_text import parse_value
from metapop.solvers import EQUATIONS, equation_for


@click.command()
@takes_scenario
@click.option(
    "--equation",
    type=click.Choice(EQUATIONS, case_sensitive=False),
    default=EQUATIONS[0],
    help="[default: fokker-planck, or master for finite subpopulations]",
)
@click.option(
    "--tolerance",
    type=float,
    help="Refine the mesh until the errors are below this. [default: 1% of each spread]",
)
@click.option(
    "--resolution",
    metavar="N",
    type=int,
    help="Use this mesh: about 2N nodes per strategy, and 2.5N per axis.",
)
@threads_option
@writes_folder("NAME_EQUATION")
def solve(
    scenario: Scenario,
    equation: str,
    tolerance: float | None,
    resolution: int | None,
    threads: int | None,
    output: Output,
) -> None:
    """Solve one of the model's equations, without sampling."""
    equation = equation_for(equation, scenario.population is not None)
    with output.working(f"{scenario.name}_{equation}"), output.assisted(threads, to_compile=None):
        with progress.stage("starting"):
            from metapop.studies.solving import solve

        beside = output.figures and equation == "replicator-mutator" and scenario.terms.jumps.happens
        output.finish(
            solve(
                scenario,
                equation,
                tolerance=tolerance,
                resolution=resolution,
                beside_jumps=beside,
                progress=output.watched,
            )
        )


@click.command()
@takes_scenario
@click.option(
    "--tolerance", type=float, default=1e-3, show_default=True, help="The error that the advice aims for."
)
@click.option("--repeats", metavar="R", type=int, default=8, show_default=True, help="Of the study of sizes.")
@replicates_option
@threads_option
@writes_folder("NAME_converge")
def converge(scenario: Scenario, tolerance: float, repeats: int, threads: int | None, output: Output) -> None:
    """Measure the error against size and against steps."""
    with output.working(f"{scenario.name}_converge"):
        from metapop.studies.convergence import converge

        output.finish(
            converge(scenario, tolerance=tolerance, repeats=repeats, threads=threads, progress=output.watched)
        )


@click.command()
@click.argument("a", type=click.Path(path_type=Path))
@click.argument("b", type=click.Path(path_type=Path))
@writes_folder("A_vs_B")
def compare(a: Path, b: Path, output: Output) -> None:
    """Set two result folders side by side."""
    with output.working(f"{a.resolve().name[:100]}_vs_{b.resolve().name[:100]}"):
        if output.folder.expanduser().resolve() in (a.expanduser().resolve(), b.expanduser().resolve()):
            raise click.BadParameter("is one of the two results, which it would replace", param_hint="--out")
        from metapop.studies.comparison import compare

        output.finish(compare(a, b))


@click.command()
@click.option(
    "--agents", metavar="N", default="1000000", show_default=True, help="Subpopulations per experiment."
)
@click.option("--seed", metavar="S", default="1", show_default=True)
@threads_option
@writes_folder("paper")
def paper(agents: str, seed: str, threads: int | None, output: Output) -> None:
    """Compute the paper's figures and claims again."""
    with output.working("paper"):
        from metapop.studies.paper import reproduce_paper

        output.finish(reproduce_paper(parse_value(agents), parse_value(seed), threads, output.watched))


@click.command()
@takes_scenario
@click.option("--data", metavar="FILE", help="The table to fit. [default: fit.data]")
@threads_option
@writes_folder("NAME_fit")
def fit(scenario: Scenario, data: str | None, threads: int | None, output: Output) -> None:
    """Estimate parameters from data, with intervals."""
    with output.working(f"{scenario.name}_fit"):
        from metapop.studies.fit import fit

        output.finish(fit(scenario, data, threads=threads))


COMMANDS = (solve, converge, compare, fit, paper)
