"""The options that commands share."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from metapop.cli.writing import Output
from metapop.scenario import load_scenario
from metapop.scenario.document.toml_text import parse_value

threads_option = click.option(
    "--threads",
    metavar="K",
    type=click.IntRange(min=1),
    help="Threads to use. The result is the same. [default: all cores]",
)
resume_option = click.option("--resume", is_flag=True, help="Go on from where the same command was stopped.")
scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."
)
# `takes_scenario` applies it.
replicates_option = click.option(
    "--replicates",
    "run_replicates",
    metavar="R",
    help="Independent metapopulations to pool. With mixing or turnover they give the standard errors.",
)
quiet_option = click.option("--quiet", "-q", is_flag=True, help="Print only warnings and errors.")


def takes_scenario(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command its SCENARIO, loaded, with --set, --agents and --seed applied."""

    @click.argument("scenario")
    @click.option(
        "--set",
        "settings",
        metavar="KEY=VALUE",
        multiple=True,
        help="As in G=2 for a parameter, or motion.drift=0. Repeatable.",
    )
    @click.option("--agents", metavar="N", help="Number of subpopulations.")
    @click.option("--seed", metavar="S", help="Random seed.")
    @wraps(command)
    def loaded(
        scenario: str, settings: tuple[str, ...], agents: str | None, seed: str | None, **rest: Any
    ) -> None:
        pairs = [*map(split_setting, settings), ("run.agents", agents), ("run.seed", seed)]
        pairs.append(("run.replicates", rest.pop("run_replicates", None)))
        command(
            load_scenario(scenario, {key: parse_value(text) for key, text in pairs if text is not None}),
            **rest,
        )

    return loaded


def writes_folder(default: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command its `output`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @click.option(
            "--out", metavar="DIR", type=click.Path(path_type=Path), help=f"[default: outputs/{default}]"
        )
        @click.option("--no-figures", is_flag=True, help="Write the data only.")
        @click.option(
            "--overwrite",
            is_flag=True,
            help="Delete an earlier result, which otherwise moves to DIR.earlier-K.",
        )
        @quiet_option
        @wraps(command)
        def writing(
            *arguments: Any, out: Path | None, no_figures: bool, overwrite: bool, quiet: bool, **rest: Any
        ) -> None:
            command(*arguments, output=Output(out, not no_figures, overwrite, quiet), **rest)

        return writing

    return decorate


def split_setting(setting: str, option: str = "--set", example: str = "G=2") -> tuple[str, str]:
    key, equals, value = setting.partition("=")
    if not equals or not key.strip():
        raise click.BadParameter(f'"{setting}" needs a key and a value, as in {example}', param_hint=option)
    return key.strip(), value.strip()
