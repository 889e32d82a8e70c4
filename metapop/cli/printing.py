"""What the commands print."""

import logging
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, cast

import click

from metapop.results.labels import with_role
from metapop.results.step_error import step_error_text
from metapop.results.summary import (
    FIXED_HEADING,
    closing_remarks,
    error_name,
    error_of,
    fixed_strategies,
    has_errors,
    how_computed,
    is_one_path,
    own_names,
    with_error,
)
from metapop.scenario import Scenario
from metapop.scenario.describe import counted, describe
from metapop.scenario.workload import has_exact_steps, has_only_generations, updates_of

if TYPE_CHECKING:
    from metapop.runs.cost import Cost
    from metapop.storage.result import Result
    from metapop.storage.study import Study

_MOST_SUMMARY_LINES = 12
# By logger.
_NOTICES = {
    "metapop.compiler": "Compiling kernels. They are kept, so the next run starts at once.",
    "metapop.accuracy": "Checking the error of the steps, which takes a while for this model.",
}


def say(text: str, err: bool = False) -> None:
    """Print text. Control characters from a user's file are escaped, so they do not steer the terminal."""
    click.echo("".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text), err=err)


def on_terminal() -> bool:
    return sys.stderr.isatty()


class _SayOnce(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._unsaid = dict(_NOTICES)

    def emit(self, record: logging.LogRecord) -> None:
        if notice := self._unsaid.pop(record.name, None):
            say(notice, err=True)


@contextmanager
def notices_of_waits(wanted: bool) -> Iterator[None]:
    loggers, handler = [logging.getLogger(name) for name in _NOTICES], _SayOnce()
    for logger in loggers if wanted else ():
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeHandler(handler)


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"Warning: {warning}", err=True)


def print_outcome(outcome: "Result | Study") -> None:
    if hasattr(outcome, "summary"):
        _print_summary(cast("Result", outcome))
    else:
        say(repr(outcome))


def _print_summary(result: "Result") -> None:
    scenario, last = result.scenario, result.summary.iloc[-1]
    seconds = result.info["timings"]["solve" if result.equation else "simulate"]
    say(f"{scenario.name}: {how_computed(scenario, result.info)}, {seconds:.2f} s")
    errors = f", ± {error_name(result.info)}" * has_errors(scenario, result.info)
    say(f"{'At' if is_one_path(scenario, result.info) else 'Means at'} t = {last['time']:g}{errors}:")
    names, fixed = own_names(scenario, last), fixed_strategies(scenario, result.summary)
    _print_means(result, names)
    if fixed:
        say(FIXED_HEADING)
        is_cut = len(fixed) > _MOST_SUMMARY_LINES
        _print_means(result, sorted(fixed, key=lambda name: -last[f"{name}_mean"]) if is_cut else fixed)
    for remark in closing_remarks(scenario, result.summary, result.info):
        say(remark)


def _print_means(result: "Result", names: list[str]) -> None:
    shown, last = names[:_MOST_SUMMARY_LINES], result.summary.iloc[-1]
    labels = [with_role(result.scenario, name) for name in shown]
    width = max(map(len, labels))
    means = [with_error(last[f"{name}_mean"], error_of(last, name)) for name in shown]
    for name, label, mean in zip(shown, labels, means, strict=True):
        from_steps = step_error_text(result.scenario, result.info, name, last)
        beside = f"{mean:<{max(map(len, means))}}  step error {from_steps}" if from_steps else mean
        say(f"  {label:<{width}}  {beside}")
    if len(names) > len(shown):
        say(f"  and {len(names) - len(shown)} more in summary.csv")


def _print_section(heading: str, lines: list[str]) -> None:
    for k, line in enumerate(lines):
        say(f"{'' if k else heading:<13}{line}")


def print_model(scenario: Scenario) -> None:
    say(f"{scenario.source}: {scenario.description}" if scenario.description else scenario.source)
    for heading, lines in describe(scenario).items():
        _print_section(heading, lines)


def print_cost(scenario: Scenario, cost: "Cost") -> None:
    plan, run = cost.plan, scenario.run
    length = f"{plan.steps:,} of length {run.duration / plan.steps:.3g}" if plan.steps else "adaptive"
    steps = [f"{length}: {plan.reason}"]
    steps += ["each taken in substeps where the coefficients are rough"] * plan.setup.in_substeps(plan.steps)
    is_exact = has_exact_steps(scenario)
    _print_section("Steps", ["no error: each event is at its exact time"] if is_exact else steps)
    if scenario.terms.jumps.happens:
        proven = plan.bound and f"at most {plan.bound.total:.4g}, proven for the whole run"
        _print_section("Jump rate", [proven or "bounded step by step"])
    work = f"{run.pooled_agents * plan.steps:,} agent-steps" if plan.steps else f"{run.pooled_agents:,} paths"
    work = work if scenario.has_spread else "one path"
    if scenario.population:
        kind = "generations" if has_only_generations(scenario) else "updates"
        work = (
            f"{work} and " * (not is_exact) + f"up to {run.pooled_agents * updates_of(scenario):,.0f} {kind}"
        )
    time = f"about {_duration(cost.seconds)} on {counted(cost.threads, 'thread')}"
    _print_section("Cost", [f"{work}: {time}, and {cost.memory / 1e6:,.0f} MB for its arrays"])


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 0.1):.{int(seconds < 10)}f} s"
