"""TOML as people type it. What TOML refuses is read all the same where it can mean only one thing."""

import json
import re
import tomllib
from contextlib import suppress
from typing import Any

from metapop.errors import Mistake
from metapop.scenario.base.unchecked import MayBeThousands

# What a word processor makes of quotes, minus signs and spaces.
_AS_TYPED = str.maketrans("“”„−\u00a0\u202f", '"""-  ')
_IN_SINGLE_QUOTES = re.compile(r"‘([^‘’\n]*+)’")
# The time to read a dotted key grows with the square of its parts.
_LONG_KEY = re.compile(r'^[ \t\[]*+(?:[\w"\' \t-]++\.){100}', re.MULTILINE)
_TOKEN = re.compile(
    r'"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?\'{3,5}|"(?:\\.|[^"\\\n])*+"|\'[^\'\n]*+\'|#[^\n]*+|[\w.]++|.',
    re.DOTALL,
)
_DECIMAL = re.compile(r"[-+]?(?:[0-9]+\.[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_PADDED = re.compile(r"[-+]?0[0-9].*")
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}\.000")
FOR_ROLES = 'for several roles, give each a section [[game]], in double brackets, with name = "..." below it'
# The first that fits the line or the error. Each is (in the line, in the error, remedy).
_REMEDIES = (
    (r"(?i)^\[+ *game *\]", "declare|overwrite", FOR_ROLES),
    ("", "overwrite|[Dd]uplicate", "give each key once, and each under its section's name in brackets"),
    ("", "declare", "give each section once, with all its keys below it"),
    (r"^(//|%|;|/\*)", "", 'start a comment with "#"'),
    (r"^[^=\[]*(:|<-)|\{[^=]*:", "", 'write KEY = VALUE, with "=", and a section as [NAME]'),
    (r"^\w+$", "Expected '='", "write a section in brackets, as in [game], and a key as KEY = VALUE"),
    (r"=\s*(#.*)?$", "", 'give a value after "=", on the same line'),
    (
        r"=\s*\[[^\[\]]*\]\s*[,;]?\s*\[",
        "",
        "put one more pair of brackets around the rows, as in [[3, 0], [5, 1]]",
    ),
    (r"\\", "[Ee]scape|hex", "write paths with /"),
    (r"[0-9],0[0-9]", "", "write decimals with a point, and thousands with no comma"),
    (r"[=\[,]\s*0[0-9]", "", "write numbers with no 0 in front"),
    ("", "Unclosed array", 'put a comma between entries and between rows, and close each "[" above with "]"'),
    (r'^[^"]*("[^"]*"[^"]*)*"[^"]*$', "", "close the quotes on the same line"),
    (
        r"^[^=\[]*=",
        "Expected '='|Invalid statement",
        "write the key with letters, digits and _, or put it in quotes",
    ),
    ("", "Expected '='", 'write KEY = VALUE, or start a comment with "#"'),
    ("", "", "put names and formulas in quotes, commas between entries, and close each bracket"),
)


def parse_document(text: str) -> dict[str, Any]:
    if long_key := _LONG_KEY.search(text):
        line = text.count("\n", 0, long_key.start()) + 1
        raise Mistake(f"line {line}", "a key has too many parts; shorten it")
    try:
        return _loads(text)
    except (ValueError, RecursionError) as error:
        raise _explained(text, str(error)) from None


def parse_value(text: str) -> Any:
    """Read a value as a file would have it, or else return the text itself."""
    try:
        parsed = _loads(f"value = {text}")
    except (ValueError, RecursionError):
        return text
    # Text that is no number, list or table stays whole, with any "#" in it.
    is_bare = isinstance(parsed["value"], str) and text.lstrip()[:1] not in "\"'“„‘"
    return parsed["value"] if len(parsed) == 1 and not is_bare else text


def _loads(text: str) -> dict[str, Any]:
    with suppress(ValueError):
        return tomllib.loads(text, parse_float=_float)
    try:
        as_typed = _IN_SINGLE_QUOTES.sub(r"'\1'", text.translate(_AS_TYPED))
        return tomllib.loads(_repaired(as_typed), parse_float=_float)
    except ValueError as error:
        # The curly quotes may be meant, as in a description.
        with suppress(ValueError):
            return tomllib.loads(_repaired(text), parse_float=_float)
        raise error


def _float(text: str) -> float:
    return MayBeThousands(text) if _THOUSANDS.fullmatch(text) else float(text)


def _repaired(text: str) -> str:
    """Write each unquoted value and Greek key as TOML would have it. Lines keep their numbers."""
    done: list[str] = []
    bare: list[str] = []
    # The lists and tables that are open, and the round brackets that are open in the `bare` value.
    around, depth, wants_value = "", 0, False
    for token in _TOKEN.findall(text + "\n"):
        if bare:
            if token[0] not in "#\n" and (depth or not around or token not in ",]}"):
                bare.append(token)
                depth += (token == "(") - (token == ")")
                continue
            done.append(_as_value("".join(bare).strip()))
            bare, wants_value = [], False
        if token == "\n" and not around:
            wants_value = False
        elif token == "=" and not wants_value:
            wants_value = True
        elif token == ",":
            wants_value = around.endswith("[")
        elif token in ("]", "}"):
            around, wants_value = around[:-1], False
        elif wants_value and token in ("[", "{"):
            around, wants_value = around + token, token == "["
        elif wants_value and token[0] in "\"'":
            wants_value = False
        elif wants_value and not token.isspace() and token[0] != "#":
            bare, depth = [token], int(token == "(")
            continue
        elif token[0].isalnum() and not token.isascii():
            token = ".".join(f'"{part}"' for part in token.split("."))
        done.append(token)
    return "".join(done)


def _as_value(bare: str) -> str:
    if bare in ("True", "TRUE", "False", "FALSE"):
        return bare.lower()
    with suppress(ValueError):
        tomllib.loads(f"value = {bare}")
        return bare
    # In [0,05, 0,95] the 05 is no five.
    if _PADDED.fullmatch(bare):
        return bare
    return repr(float(bare)) if _DECIMAL.fullmatch(bare) else json.dumps(bare, ensure_ascii=False)


def _explained(text: str, error: str) -> Mistake:
    lines, found = text.rstrip().split("\n"), re.search(r"line ([0-9]+)", error)
    number = min(int(found.group(1)), len(lines)) if found else len(lines)
    line, fault = lines[number - 1].strip()[:200], error.partition(" (at ")[0]
    remedy = next(
        remedy
        for in_line, in_error, remedy in _REMEDIES
        if re.search(in_line, line) and re.search(in_error, fault)
    )
    return Mistake(f"line {number}", f"not valid TOML ({fault}): {line[:80]}; {remedy}")
