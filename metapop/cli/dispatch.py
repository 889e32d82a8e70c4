"""Which command the words on the command line mean, and what to type where they mean none."""

import os
import re
from collections.abc import Collection
from typing import Any

import click

from metapop.errors import ScenarioError, suggest
from metapop.scenario.loading import find_scenario
from metapop.scenario.shipped import shipped_scenarios

_OWN_OPTIONS = {
    **dict.fromkeys(("help", "-h", "--help", "-help", "-?"), "--help"),
    **dict.fromkeys(("version", "-V", "--version", "-version"), "--version"),
}
# What other programs, and the Python functions, call them.
_OTHER_NAMES = {"simulate": "run", "init": "new", "create": "new", "validate": "check", "examples": "list"}


class RunByDefault(click.Group):
    def parse_args(self, context: click.Context, arguments: list[str]) -> list[str]:
        context.meta["metapop.arguments"] = arguments = self._spelt_out(context, arguments or ["--help"])
        return super().parse_args(context, list(arguments))

    def _spelt_out(self, context: click.Context, arguments: list[str]) -> list[str]:
        first, *rest = arguments
        if first in self.commands:
            return arguments
        if _is_scenario(first):
            return ["run", *arguments]
        if first == "help" and rest and rest[0] not in _OWN_OPTIONS:
            if rest[0] not in self.commands:
                raise self._no_command(context, rest[0])
            return [rest[0], "--help"]
        if first in _OWN_OPTIONS:
            return [_OWN_OPTIONS[first]]
        if first.isalpha() and not os.path.exists(first):  # noqa: PTH110 - Path raises on a name that is too long
            # Alone, it is a scenario's name unless a command's is nearer.
            nearest = suggest(first, [*self.commands, *_OTHER_NAMES, *_OWN_OPTIONS, *shipped_scenarios()])
            is_near_command = any(f'"{name}"' in nearest for name in [*self.commands, *_OTHER_NAMES, "help"])
            if is_near_command or (rest and not rest[0].startswith("-")):
                raise self._no_command(context, first)
        return ["run", *arguments]

    def _no_command(self, context: click.Context, word: str) -> click.UsageError:
        remedy = suggest(_OTHER_NAMES.get(word.lower(), word), [*self.commands, "help", "version"])
        return click.UsageError(f'no command or scenario "{word}"; {remedy}', context)

    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except click.UsageError as error:
            if remedy := _remedy(error, context.meta["metapop.arguments"], self.commands):
                raise click.UsageError(f"{error.format_message()} {remedy}", error.ctx) from None
            raise

    def format_epilog(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Shipped scenarios"):
            formatter.write_text(", ".join(shipped_scenarios()))


def _is_scenario(word: str) -> bool:
    try:
        return bool(find_scenario(word))
    except ScenarioError:
        return False


def _remedy(error: click.UsageError, arguments: list[str], commands: Collection[str]) -> str:
    """Return what to type in place of words that a command has no place for."""
    options = [name for option in error.ctx.command.params for name in option.opts] if error.ctx else []
    if "--set" not in options:
        return ""
    if isinstance(error, click.NoSuchOption):
        name = error.option_name
        given = re.search(rf"{re.escape(name)}[= ]([^-\s]\S*|-[\d.]\S*)", " ".join(arguments))
        return f"For a parameter or a key, write --set {name.lstrip('-')}={given.group(1)}" if given else ""
    if not (extra := re.search(r"extra arguments? \((.*)\)", error.message)):
        return ""
    first = extra.group(1).split(" ")[0]
    if first in commands:
        return f"Put the command first: metapop {first} SCENARIO"
    if "--data" in options and "=" not in first:
        return f"Give a table as --data {first}"
    if re.fullmatch(r"[^=]+=.+", first):
        return f"Give each change its own --set, as in --set {first}"
    return 'Write a change with no spaces, as in --set G=2, or put it in quotes: --set "G = 1 + y"'
