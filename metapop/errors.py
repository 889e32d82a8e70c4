"""What metapop raises, and how it words a near miss."""

from collections.abc import Iterable
from difflib import get_close_matches


class MetapopError(Exception):
    """A fault with a message meant for the user."""


class ScenarioError(MetapopError, ValueError):
    """Bad input: one line per mistake, each naming the file and the key."""


class RunError(MetapopError, RuntimeError):
    """A run could not go on."""


class ResultError(MetapopError):
    """A result folder cannot be read, or must not be replaced."""


class MetapopWarning(UserWarning):
    """Something about a finished run that bears on its numbers."""


class Mistake(Exception):
    """One fault under one key. It becomes a line of a ScenarioError once the file is known."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(f"{key}: {message}")


def scenario_error(source: str, mistakes: Iterable[Mistake]) -> ScenarioError:
    return ScenarioError("\n".join(dict.fromkeys(f"{source}: {mistake}" for mistake in mistakes)))


def suggest(word: str, choices: Iterable[str], otherwise: str = "") -> str:
    """The remedy for a misspelt word: the closest choice, else `otherwise`, else all choices."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    if close := get_close_matches(word.lower(), by_lower_case, n=1):
        return f'did you mean "{by_lower_case[close[0]]}"?'
    return otherwise or f"choose from {', '.join(by_lower_case.values())}"
