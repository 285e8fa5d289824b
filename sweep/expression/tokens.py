"""From text, as typed or pasted from a paper, to tokens."""

import re
import unicodedata
from typing import NamedTuple

from sweep.expression.names import SUPERSCRIPTS, canonical
from sweep.expression.numerals import WITH_POINT

_SIGNS = {"-": "−–—‐‑‒﹣－", "*": "·⋅∙•×∗✕⨯＊", "/": "÷∕⁄／", "+": "＋", "^": "ˆ＾"}
_SIGNS |= {"<=": "≤⩽≦", ">=": "≥⩾≧", "!=": "≠", "(": "（", ")": "）", ",": "，", ".": "．"}
# Zero-width characters, and Word's unseen mark between a function and its argument.
_SIGNS[""] = "\u200b\u200c\u200d\u200e\u200f\u2060\u2061\ufeff"
_PLAIN = {ord(sign): plain for plain, signs in _SIGNS.items() for sign in signs}
_PLAIN |= {ord("０") + digit: str(digit) for digit in range(10)}

_BRACED = re.compile(r"_\{(\w+)\}")
_NUMBER = re.compile(WITH_POINT)
_RAISED = re.compile(f"[⁻⁺]?[{SUPERSCRIPTS}]+")
_SIGN = re.compile(r"\*\*|[<>=!]=|&&|\|\||.")


class Token(NamedTuple):
    kind: str  # number, name, raised (a superscript), sign or end
    text: str
    start: int
    end: int


def plain(text: str) -> str:
    """`text` on one line, with each typographic sign replaced by the one on the keyboard."""
    return _BRACED.sub(r"_\1", " ".join(text.translate(_PLAIN).split()))


def tokenize(formula: str) -> list[Token]:
    """The tokens of a `plain` formula, closed by one of the kind `end`."""
    tokens, at = [], 0
    while at < len(formula):
        if formula[at] == " ":
            at += 1
        else:
            tokens.append(_token(formula, at))
            at = tokens[-1].end
    return [*tokens, Token("end", "", at, at)]


def _token(formula: str, at: int) -> Token:
    if found := _NUMBER.match(formula, at):
        return Token("number", found[0], at, found.end())
    if found := _RAISED.match(formula, at):
        return Token("raised", plain(unicodedata.normalize("NFKC", found[0])), at, found.end())
    if canonical(formula[at]).isidentifier():
        end = at + 1
        while end < len(formula) and ("_" + canonical(formula[end])).isidentifier():
            end += 1
        return Token("name", canonical(formula[at:end]), at, end)
    found = _SIGN.match(formula, at)
    assert found
    return Token("sign", "^" if found[0] == "**" else found[0], at, found.end())
