"""Splits a formula into tokens, reading what is pasted from a paper as its plain equivalent."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from epiframe.errors import InputError

# How many characters around a fault an error shows.
SHOWN_BEFORE = 50
SHOWN_AFTER = 30

_SAME_AS = {"**": "^", "≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">="}
_LOOKALIKES = str.maketrans(
    dict.fromkeys("−–—‐‑‒", "-") | dict.fromkeys("×·⋅∙•∗", "*") | dict.fromkeys("÷∕⁄", "/") | {"\u200b": " "}
)
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_LETTER = rf"[^\W\d{_SUPERSCRIPTS}]"
NAME = re.compile(rf"{_LETTER}(?:{_LETTER}|[\d\u0300-\u036f])*")
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<superscript>[{_SUPERSCRIPTS}]+)
      | (?P<name>{NAME.pattern})
      | (?P<index>\[[^][]*\])
      | (?P<symbol>\*\*|<=|>=|==|[-+*/^(),<>=≤≥⩽⩾])""",
    re.VERBOSE,
)
_DATE = re.compile(r"(?:19|20)\d\d-(?:0[1-9]|1[0-2])-(?:0[1-9]|[12]\d|3[01])(?![\d.])")
_INSTEAD = {"%": "write 0.05 for 5%, and mod(t, 7) for a remainder"}


class Token(NamedTuple):
    kind: str
    text: str
    position: int


def canonical(name: str) -> str:
    """One spelling for names that look alike: the micro sign and Greek mu, `R₀` and `R0`."""
    base, bracket, index = name.partition("[")
    return unicodedata.normalize("NFKC", base.strip()) + bracket + index


@lru_cache(maxsize=256)
def tokenize(text: str) -> tuple[Token, ...]:
    plain = text.translate(_LOOKALIKES)
    tokens = []
    position = 0
    while position < len(plain):
        match = _TOKEN.match(plain, position)
        if match is None:
            advice = _INSTEAD.get(text[position], "remove it")
            raise syntax_error(text, position, f"{text[position]!r} has no meaning in a formula; {advice}")
        kind = match.lastgroup or ""
        if kind == "number" and (date := _DATE.match(plain, position)):
            raise syntax_error(
                text,
                position,
                f"a formula cannot hold a date, and would subtract the parts of {date[0]}. Give the time as "
                "a number; events and series take dates under `at`, `until` and `times`",
            )
        word = match.group()
        if kind == "superscript":
            exponent = unicodedata.normalize("NFKC", word).translate(_LOOKALIKES)
            if not re.fullmatch(r"-?\d+", exponent):
                raise syntax_error(text, position, "write this power with ^")
            tokens += [Token("symbol", "^", position), Token("number", exponent, position)]
        elif kind == "name":
            tokens.append(Token(kind, canonical(word), position))
        elif kind == "index":
            tokens.append(Token(kind, text[position + 1 : match.end() - 1], position))
        elif kind != "space":
            tokens.append(Token(kind, _SAME_AS.get(word, word), position))
        position = match.end()
    return (*tokens, Token("end", "", len(text)))


def syntax_error(text: str, position: int, message: str) -> InputError:
    """An error that shows the formula, with a caret under `position`."""
    start = max(position - SHOWN_BEFORE, 0)
    excerpt = re.sub(r"\s", " ", text[start : position + SHOWN_AFTER])
    return InputError(
        f"at position {position + 1}: {message}\n    {excerpt}\n    {' ' * (position - start)}^"
    )


def family_of(name: str) -> str:
    """`S` for `S[old]`; a name without an index is its own family."""
    return name.partition("[")[0]


def without_label(name: str, label: str) -> str:
    """Undoes `with_label`; any other name stays as it is."""
    if name.endswith(f",{label}]"):
        return name.removesuffix(f",{label}]") + "]"
    return name.removesuffix(f"[{label}]")


def with_label(name: str, label: str) -> str:
    """`E[2]` for `E`, and `E[old,2]` for `E[old]`: a name that no model can declare beside that one."""
    return f"{name[:-1]},{label}]" if name.endswith("]") else f"{name}[{label}]"
