"""Formulas as they come when pasted from a paper."""

import re
import unicodedata

# Each stands for one character, so that a message can still point into the text.
_SIGNS = str.maketrans("−–‐‑－×·⋅∙∗＊÷∕⁄＋（）\u200b\u2060\u2061\ufeff", "-----******///+()    ")
SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
RAISED = re.compile(f"[⁻⁺]?[{SUPERSCRIPTS}]+")
_LOWERED = str.maketrans(SUPERSCRIPTS + "⁻⁺", "0123456789-+")
FRACTIONS = "¼½¾⅓⅔⅕⅖⅗⅘⅙⅚⅛⅜⅝⅞"
OTHER_SPELLINGS = {"≤": "<=", "≥": ">=", "⩽": "<=", "⩾": ">=", "≠": "!=", "<>": "!="}
OTHER_FUNCTION_NAMES = {"arctan": "atan", "ln": "log", "sgn": "sign"}


def plain_signs(text: str) -> str:
    return unicodedata.normalize("NFC", text).translate(_SIGNS)


def exponent_of(raised: str) -> float:
    return float(raised.translate(_LOWERED))
