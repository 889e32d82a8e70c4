"""`metapop sweep`, and its lists of values."""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
import numpy as np

from metapop.cli.options import (
    resume_option,
    scheduler_option,
    split_setting,
    takes_scenario,
    threads_option,
    writes_folder,
)
from metapop.cli.printing import print_warnings
from metapop.cli.writing import Output
from metapop.errors import Mistake, RunError, ScenarioError
from metapop.readers.text_files import Unreadable
from metapop.scenario import Scenario
from metapop.scenario.document.short_keys import full_key
from metapop.scenario.document.toml_text import parse_value

_MOST_IN_A_RANGE = 100_000
# As in 10,000 and 0,05. Neither is a list that anyone writes.
_COMMA_IN_A_NUMBER = re.compile(r"(?<![\d.])(?:0|[1-9]\d*),0\d+")


@click.command()
@takes_scenario
@click.option(
    "--vary", metavar="KEY=VALUES", multiple=True, help="V1,V2,... or START:STOP:COUNT. Repeatable."
)
@click.option(
    "--points",
    metavar="FILE",
    type=Path,
    help="In place of --vary: a table with a column per key, and a row per point.",
)
@click.option(
    "--replicates", metavar="R", type=click.IntRange(min=1), default=1, help="Independent runs of each point."
)
@click.option("--independent", is_flag=True, help="Give each point random numbers of its own.")
@threads_option
@resume_option
@scheduler_option
@writes_folder("NAME_sweep")
def sweep(
    scenario: Scenario,
    vary: tuple[str, ...],
    points: Path | None,
    replicates: int,
    independent: bool,
    threads: int | None,
    resume: bool,
    scheduler: str | None,
    output: Output,
) -> None:
    """Run a grid or a table of settings, and write sweep.csv."""
    if points and vary:
        raise click.UsageError(
            "--points and --vary both give the points; keep one, and use --set for the rest"
        )
    values: Any = _table_of_points(scenario, points) if points else {}
    for key, text in (split_setting(item, "--vary", "G=0.5,1,2") for item in vary):
        if key in values:
            raise click.BadParameter(
                f"{key} is given twice; list all its values at once", param_hint="--vary"
            )
        if grouped := _COMMA_IN_A_NUMBER.search(text):
            remedy = "write decimals with a point, thousands with no comma, and commas between values"
            raise click.BadParameter(
                f'{key}: "{grouped.group()}" is not two values; {remedy}', param_hint="--vary"
            )
        is_whole = _is_size(scenario, key)
        values[key] = [value for part in _split(text) for value in _values(key, part, is_whole)]
    from metapop.studies.sweep_grid import Grid

    grid = Grid.of(scenario, values, replicates, independent)
    with output.working(f"{scenario.name}_sweep"):
        from metapop.studies.sweep import sweep_grid

        found = sweep_grid(
            grid, threads, output.watched, output.folder, output.figures, resume, output.overwrite, scheduler
        )
        output.tell(found)
    if found.failures:
        raise RunError(
            f"{found.failures:,} of {len(grid):,} runs failed; the column error of sweep.csv says why"
        )


def _table_of_points(scenario: Scenario, path: Path) -> Any:
    import pandas as pd

    from metapop.readers.points import read_points

    try:
        columns, notes = read_points(path.expanduser(), list(scenario.parameters))
    except Unreadable as error:
        raise ScenarioError(f"{path}: {error}") from None
    print_warnings(f"{path}: {note}" for note in notes)
    return pd.DataFrame(
        {key: list(map(parse_value, row)) if isinstance(row, list) else row for key, row in columns.items()}
    )


def _is_size(scenario: Scenario, key: str) -> bool:
    """Return whether it is population.size, or the parameter that gives that."""
    written = str(scenario.document.get("population", {}).get("size")).strip()
    # A key that is wrong is reported with the others.
    with suppress(Mistake):
        return full_key(scenario.document, key, 0) in ("population.size", f"parameters.{written}")
    return False


def _split(text: str) -> list[str]:
    """Split at the commas that are in no brackets or quotes."""
    parts, depth, quote = [""], 0, ""
    for character in text:
        if character in "\"'" and quote in ("", character):
            quote = "" if quote else character
        elif not quote:
            depth += (character in "([{") - (character in ")]}")
        if character == "," and not depth and not quote:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts if part.strip()]


def _values(key: str, text: str, is_whole: bool = False) -> list[Any]:
    if not re.fullmatch(r"[-+.\d][^\"']*:[^\"']*", text):
        # TOML has no 01.
        return [float(text) if re.fullmatch(r"[-+]?0\d+\.?\d*", text) else parse_value(text)]
    try:
        start, stop, count = map(float, text.split(":"))
    except ValueError:
        start = stop = count = math.nan
    if not (math.isfinite(stop - start) and count.is_integer() and 2 <= count <= _MOST_IN_A_RANGE):
        remedy = f"write START:STOP:COUNT, with a whole COUNT from 2 to {_MOST_IN_A_RANGE:,}, as in 0:1:11"
        raise click.BadParameter(f'{key}: "{text}" is not a range; {remedy}', param_hint="--vary")
    if is_whole:
        return list(dict.fromkeys(map(round, np.linspace(start, stop, int(count)).tolist())))
    # Rounded, so that 0.3 is found as 0.3, and 0 as 0.
    decimals = 13 - math.floor(math.log10(max(abs(start), abs(stop), 1e-280)))
    return [
        start,
        *(round(value, decimals) + 0.0 for value in np.linspace(start, stop, int(count))[1:-1].tolist()),
        stop,
    ]
