"""From text, as typed or pasted from a paper, to tokens."""

import re
import unicodedata
from typing import NamedTuple

from sweep.expression.numerals import WITH_POINT

SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"

_LETTERS = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "sigma sigma tau upsilon phi chi psi omega"
)
_GREEK = {ord("α") + i: name for i, name in enumerate(_LETTERS.split())}
_GREEK |= {code - 32: name.capitalize() for code, name in _GREEK.items()}
_GREEK |= {ord("∆"): "Delta", ord("ɛ"): "epsilon", ord("ɣ"): "gamma", ord("ɑ"): "alpha"}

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


def canonical(name: str) -> str:
    """The one spelling of a name: `β` is `beta`, and `μ₁` is `mu1`."""
    if name.isascii():
        return name
    # A superscript digit is a power, so `S²` must not become the name `S2`.
    return re.sub(
        f"[^{SUPERSCRIPTS}]+",
        lambda part: unicodedata.normalize("NFKC", part[0]).translate(_GREEK),
        name,
    )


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
