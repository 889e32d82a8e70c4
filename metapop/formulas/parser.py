"""Formula text to nodes, by recursive descent. Nothing is ever run as Python."""

import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Protocol

from metapop.errors import Mistake, suggest
from metapop.formulas.arithmetic import COMPARISONS, FUNCTIONS
from metapop.formulas.expression import COUNT, NEAREST, Node, number
from metapop.formulas.groups import GROUP_MEAN, SIZE, USAGE, Pool, group_mean
from metapop.formulas.interpolation import slope_node
from metapop.formulas.tabulation import tabulated_formula

MAX_NESTING = 50
MAX_LENGTH = 100_000
FITNESS, MEAN_FITNESS = "fitness", "mean_fitness"
KEYWORDS = frozenset({"and", "or", "not"})
# Signs as they come when pasted from a paper. Each stands for one character, so that a message can still
# point into the text.
_SIGNS = str.maketrans("−–‐‑－×·⋅∙∗＊÷∕⁄＋（）\u200b\u2060\u2061\ufeff", "-----******///+()    ")
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_RAISED = re.compile(f"[⁻⁺]?[{_SUPERSCRIPTS}]+")
_LOWERED = str.maketrans(_SUPERSCRIPTS + "⁻⁺", "0123456789-+")
_FRACTIONS = "¼½¾⅓⅔⅕⅖⅗⅘⅙⅚⅛⅜⅝⅞"
_OTHER_SPELLINGS = {"≤": "<=", "≥": ">=", "⩽": "<=", "⩾": ">=", "≠": "!=", "<>": "!="}
_OTHER_FUNCTION_NAMES = {"arctan": "atan", "ln": "log", "sgn": "sign"}
# The accents and vowel signs of many scripts are marks, which \w leaves out.
_MARKS = "\u0300-\u036f\u05b0-\u05c7\u064b-\u065f\u0900-\u0dff\u0e31-\u0e4e"
_NOT_LETTERS = _SUPERSCRIPTS + _FRACTIONS
NAME = re.compile(rf"[^\W\d{_NOT_LETTERS}](?:[^\W{_NOT_LETTERS}]|[{_MARKS}])*")

_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_NUMBER = re.compile(rf"(?:{_DIGITS}(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|{_RAISED.pattern}|\*\*|[<>=!]=|<>|\S")
_HINTS = {
    "=": 'compare with "=="',
    "&": 'write "and"',
    "|": 'write "or"',
    "!": 'write "not"',
    ",": "write decimals with a point, thousands with no comma, and a space after a comma between arguments",
    "%": "write 5% as 0.05, and a remainder as a - b*floor(a/b)",
    ";": "remove it",
    "/": 'write one "/" between two values, and start a comment with "#"',
    "[": 'write "("',
    "{": 'write "("',
    "if": "write where(condition, a, b)",
}
# What those who would sum over groups by hand reach for.
_FOR_GROUPS = frozenset(
    {"binom", "binomial", "choose", "comb", "dbinom", "factorial", "mean", "pbinom", "sum"}
)


class Names(Protocol):
    """What a formula's names mean."""

    # Where groups are drawn without replacement.
    pool: Pool | None

    @property
    def spans(self) -> tuple[range, ...]:
        """Return the rows of x by role."""

    def look_up(self, key: str, name: str) -> Node: ...

    def fitness(self, key: str, function: str, label: str) -> Node:
        """Return what a call of FITNESS or MEAN_FITNESS stands for."""

    def note_group(self, key: str, counts: Mapping[str, Node], size: Node) -> None:
        """Take note of a group_mean, or refuse the names of its counts."""


def _plain_signs(text: str) -> str:
    return unicodedata.normalize("NFC", text).translate(_SIGNS)


def _names_with_next(text: str) -> list[tuple[str, str]]:
    tokens = _TOKEN.findall(_plain_signs(text[:MAX_LENGTH]))
    pairs = zip(tokens, [*tokens[1:], ""], strict=False)
    return [
        (token, following) for token, following in pairs if NAME.fullmatch(token) and token not in KEYWORDS
    ]


def names_in(text: str) -> list[str]:
    """Return the names that a formula looks up, without those of the functions it calls."""
    return [name for name, following in _names_with_next(text) if following not in ("(", "=")]


def calls_fitness(text: str) -> bool:
    pairs = _names_with_next(text) if FITNESS in text.lower() else []
    return any(name.lower() in (FITNESS, MEAN_FITNESS) and following == "(" for name, following in pairs)


def counts_in(text: str) -> list[str]:
    """Return the names that a formula gives to counts of players."""
    pairs = _names_with_next(text) if GROUP_MEAN in text.lower() else []
    return [name for name, following in pairs if following == "=" and name.lower() != SIZE]


def parse(key: str, text: str, names: Names) -> Node:
    if len(text) > MAX_LENGTH:
        raise Mistake(
            key, f"has {len(text):,} characters, and may have {MAX_LENGTH:,}; use a field for a map"
        )
    parser = _Parser(key, _plain_signs(text), names)
    node = parser.disjunction()
    parser.expect("")
    return tabulated_formula(node)


class _Parser:
    def __init__(self, key: str, text: str, names: Names) -> None:
        self.key, self.text, self.names = key, text, names
        self.tokens = [(_OTHER_SPELLINGS.get(m.group(), m.group()), m.start()) for m in _TOKEN.finditer(text)]
        self.tokens.append(("", len(text)))
        self.position = 0
        self.depth = 0
        # Those of the groups that are being read.
        self.counts: list[str] = []

    @property
    def token(self) -> str:
        return self.tokens[self.position][0]

    def take(self, *choices: str) -> str:
        token = self.token
        if token not in choices:
            return ""
        self.position += 1
        return token

    def expect(self, token: str) -> None:
        if self.token != token:
            starts_operand = self.token == "(" or NAME.match(self.token) or _NUMBER.match(self.token)
            if starts_operand:
                is_unit = NAME.match(self.token) and _NUMBER.match(self.tokens[self.position - 1][0])
                in_digits = ", and a number with no unit, as in 10000 or 1e4" * bool(is_unit)
                raise self.unexpected(f'write "*" for a product{in_digits}')
            raise self.unexpected(f'expected "{token}"' if token else "expected an operator")
        self.position += 1

    def unexpected(self, remedy: str) -> Mistake:
        token, offset = self.tokens[self.position]
        found = f'unexpected "{token}" at character {offset + 1}' if token else "unexpected end"
        shown = self.text if len(self.text) <= 80 else self.text[:77] + "..."
        return Mistake(self.key, f'{found} of "{shown}"; {_HINTS.get(token, remedy)}')

    def nested(self, rule: Callable[[], Node]) -> Node:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise Mistake(
                self.key, f"nested more than {MAX_NESTING} deep; name parts of it under [parameters]"
            )
        node = rule()
        self.depth -= 1
        return node

    def chain(self, operand: Callable[[], Node], *operators: str) -> Node:
        node = operand()
        while operator := self.take(*operators):
            node = Node(operator, node, operand())
        return node

    def disjunction(self) -> Node:
        return self.chain(self.conjunction, "or")

    def conjunction(self) -> Node:
        return self.chain(self.negation, "and")

    def negation(self) -> Node:
        return Node("not", self.nested(self.negation)) if self.take("not") else self.comparison()

    def comparison(self) -> Node:
        left, links = self.sum(), []
        while operator := self.take(*COMPARISONS):
            right = self.sum()
            links.append(Node(operator, left, right))
            left = right
        return reduce(lambda a, b: Node("and", a, b), links) if links else left

    def sum(self) -> Node:
        return self.chain(self.product, "+", "-")

    def product(self) -> Node:
        return self.chain(self.signed, "*", "/")

    def signed(self) -> Node:
        if sign := self.take("-", "+"):
            operand = self.nested(self.signed)
            if sign == "+":
                return operand
            return number(-operand.value) if operand.op == "number" else Node("negate", operand)
        base = self.atom()
        if _RAISED.fullmatch(self.token):
            base = Node("^", base, number(float(self.take(self.token).translate(_LOWERED))))
            if self.token in ("^", "**"):
                raise self.unexpected("put the first power in brackets")
        return Node("^", base, self.nested(self.signed)) if self.take("^", "**") else base

    def atom(self) -> Node:
        token = self.token
        if self.take("("):
            node = self.nested(self.disjunction)
            self.expect(")")
            return node
        if self.take("√"):
            root = Node("sqrt", self.nested(self.atom))
            if _RAISED.fullmatch(self.token) or self.token in ("^", "**"):
                raise self.unexpected("write sqrt(...), so that it is clear what is raised")
            return root
        if self.take(*_FRACTIONS):
            return number(unicodedata.numeric(token))
        if _NUMBER.fullmatch(token):
            if math.isinf(float(token)):
                raise self.unexpected("numbers end at 1.8e308")
            self.position += 1
            return number(float(token))
        if not NAME.fullmatch(token) or token in KEYWORDS:
            raise self.unexpected('expected a number, a name or "("')
        self.position += 1
        if self.take("("):
            if token.lower() in (FITNESS, MEAN_FITNESS):
                return self.names.fitness(self.key, token.lower(), self.label())
            return self.group() if token.lower() == GROUP_MEAN else self.call(token)
        return Node(COUNT, name=token) if token in self.counts else self.names.look_up(self.key, token)

    def label(self) -> str:
        """Read up to the closing bracket, since a strategy or a role may have any name."""
        start, depth = self.tokens[self.position][1], 0
        while self.token and (depth or self.token != ")"):
            depth += (self.token == "(") - (self.token == ")")
            self.position += 1
        end = self.tokens[self.position][1]
        self.expect(")")
        return self.text[start:end].strip().strip("'\"")

    def labels_ahead(self) -> list[str]:
        """Return each NAME of ", NAME =" in the call that is being read."""
        ahead, depth, labels = [token for token, _ in self.tokens[self.position :]], 0, []
        for token, label, sign in zip(ahead, ahead[1:], ahead[2:], strict=False):
            depth += (token == "(") - (token == ")")
            if depth < 0:
                break
            if (depth, token, sign) == (0, ",", "=") and NAME.fullmatch(label):
                labels.append(label)
        return labels

    def group(self) -> Node:
        labels, outer = self.labels_ahead(), self.counts
        counts = [label for label in labels if label.lower() != SIZE]
        if not counts or len(labels) != len(counts) + 1:
            raise Mistake(self.key, f"{GROUP_MEAN} needs a count and a number of players; write {USAGE}")
        self.counts = [*outer, *counts]
        if twice := [name for name in counts if self.counts.count(name) > 1]:
            raise Mistake(self.key, f'two counts are called "{twice[0]}"; rename one of them')
        payoff, shares = self.nested(self.disjunction), {}
        for label in labels:
            if not (self.take(",") and self.take(label) and self.take("=")):
                raise self.unexpected(f"write {USAGE}")
            shares[label if label in counts else SIZE] = self.nested(self.disjunction)
        if not self.take(")"):
            raise self.unexpected(f"write {USAGE}")
        self.counts, size = outer, shares.pop(SIZE)
        self.names.note_group(self.key, shares, size)
        return group_mean(self.key, payoff, shares, size, self.names.spans, self.names.pool)

    def call(self, name: str) -> Node:
        if (known := _OTHER_FUNCTION_NAMES.get(name.lower(), name.lower())) in (*FUNCTIONS, "slope"):
            name = known
        else:
            otherwise = f'write "{name}*(" for a product, or use one of {", ".join(FUNCTIONS)}'
            remedy = suggest(name, [*FUNCTIONS, GROUP_MEAN, FITNESS, MEAN_FITNESS], otherwise)
            if name.lower() in _FOR_GROUPS:
                remedy = f"for the mean over groups of n, write {USAGE}"
            raise Mistake(self.key, f'unknown function "{name}"; {remedy}')
        args = [self.nested(self.disjunction)]
        may_be_decimal: Mistake | bool = False
        while self.token == ",":
            (before, start), (_, comma), (after, end) = self.tokens[self.position - 1 : self.position + 2]
            is_tight = (
                before.isdecimal() and after.isdecimal() and (start + len(before), end) == (comma, comma + 1)
            )
            may_be_decimal = may_be_decimal or (is_tight and self.unexpected(""))
            self.position += 1
            args.append(self.nested(self.disjunction))
        self.expect(")")
        if name == "slope":
            return self.slope(*args)
        arity = FUNCTIONS[name]
        # max(0,5, y) may mean a half. With no more arguments than are needed, it cannot.
        if len(args) > arity and isinstance(may_be_decimal, Mistake):
            raise may_be_decimal
        if name in ("min", "max") and len(args) > arity:
            return reduce(lambda a, b: Node(name, a, b), args)
        if len(args) != arity:
            raise Mistake(self.key, f"{name} takes {arity} argument{'s' * (arity > 1)}, not {len(args)}")
        return Node(name, *args)

    def slope(self, of: Node, *along: Node) -> Node:
        if of.op == NEAREST:
            raise Mistake(
                self.key,
                'a map with interpolation = "nearest" is flat between its borders, so it has no slope; '
                'read the file as a second field with interpolation = "linear", and take the slope of that',
            )
        along = along or of.args
        if of.op != "field" or len(along) != 1 or along[0].op != "y":
            raise Mistake(
                self.key, "slope takes the names of a field and of an axis, as in slope(food, east)"
            )
        return slope_node(of, along[0].index)
