"""How a name is read for print: `mu_h` is a Greek letter with a subscript."""

import re
import unicodedata
from typing import NamedTuple


def _spelling(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    return name.capitalize() if letter.isupper() else name


# The letters that TeX has a command for; the others look like Latin ones.
GREEK = {_spelling(letter): letter for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"}

_SPELLED = {letter: name for name, letter in GREEK.items()} | {"\N{MICRO SIGN}": "mu"}
_NAME = re.compile(r"([^\W\d_]+)(?:_(\w+)|(\d+[A-Za-z]{0,2}))?(\[[\d,]+\])?(\*\*?|\(0\))?")
# A subscript written without its underscore: `muh`, `betaHV`, `Sh`, `Ihv`, `bH`. What follows a
# short Greek name, or a capital, must not be able to make a word of it, as in `null` or `Pop`.
_JOINED = re.compile(
    rf"({'|'.join(name for name in GREEK if len(name) > 3)})([a-z]{{1,2}})"
    rf"|({'|'.join(GREEK)})([a-z]|[A-Z][A-Za-z]{{0,2}}|[b-df-hj-np-tv-z]{{2}})"
    r"|([A-Z])([a-z]|[b-df-hj-np-tv-xz]{2})"
    r"|([a-z])([A-Z]{1,2})"
)
_WORDS = {"chin", "chip", "much", "mud", "mum", "must", "null", "nut", "nuts", "pick", "pie"}
_WORDS |= {"pig", "pigs", "pill", "pin", "pit", "Inf", "Int", "Env", "Exp", "End", "Obs", "Old"}


class Parts(NamedTuple):
    """`mu_h[1](0)` is `mu`, `h`, `[1]` and `(0)`. The mark of an equilibrium is `*` or `**`."""

    letters: str
    below: str
    element: str
    mark: str


def parts(name: str) -> Parts | None:
    """None for a name of another form. `muh` and `μ_h` are read as `mu_h` is."""
    if not (match := _NAME.fullmatch(name)):
        return None
    letters, word, digits, element, mark = match.groups(default="")
    if letters[0] in _SPELLED and len(letters) < 4:
        letters, joined = _SPELLED[letters[0]], letters[1:]
    elif letters not in GREEK and letters not in _WORDS and (split := _JOINED.fullmatch(letters)):
        letters, joined = filter(None, split.groups())
    else:
        joined = ""
    below = ",".join(filter(None, [joined, word])) + digits
    return Parts(letters, _SPELLED.get(below, below), element, mark)


def is_state_like(below: str) -> bool:
    """Whether a subscript has one of its own, as that of the adjoint `lambda_S_h` has."""
    found = parts(below)
    return bool(found and found.below and len(found.letters) == 1 and found.letters.isupper())


def command(letters: str) -> str:
    """The TeX command of a Greek letter; other letters as they are."""
    return f"\\{letters}" if letters in GREEK else letters
