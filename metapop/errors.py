"""What metapop raises, and how it words a near miss."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

MOST_MISTAKES = 25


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
        # Those found after it in the same list.
        self.others: list[Mistake] = []


def scenario_error(source: str, mistakes: Iterable[Mistake]) -> ScenarioError:
    lines = list(dict.fromkeys(f"{source}: {one}" for first in mistakes for one in (first, *first.others)))
    more = [f"{source}: and more; mend these first"] * (len(lines) > MOST_MISTAKES)
    return ScenarioError("\n".join(lines[:MOST_MISTAKES] + more))


@contextmanager
def mistakes_in(source: str) -> Iterator[None]:
    """Turn a Mistake that is raised within into a ScenarioError about this file."""
    try:
        yield
    except Mistake as mistake:
        raise scenario_error(source, [mistake]) from None


def suggest(word: str, choices: Iterable[str], otherwise: str = "") -> str:
    """Return the remedy for a misspelt word: the closest choice, else `otherwise`, else all choices."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    if close := get_close_matches(word[:200].lower(), by_lower_case, n=1):
        return f'did you mean "{by_lower_case[close[0]]}"?'
    return otherwise or f"choose from {', '.join(by_lower_case.values())}"
