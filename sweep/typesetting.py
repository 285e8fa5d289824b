"""How a name is read for print: `mu_h` is a Greek letter with a subscript."""

import re
import unicodedata
from typing import NamedTuple


def _spelling(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    return name.capitalize() if letter.isupper() else name


# The letters that TeX has a command for; the others look like Latin ones.
GREEK = {_spelling(letter): letter for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"}

_NAME = re.compile(r"([^\W\d_]+)(?:_(\w+)|(\d+))?(\[[\d,]+\])?(\*|\(0\))?")


class Parts(NamedTuple):
    """`mu_h[1](0)` is `mu`, `h`, `[1]` and `(0)`. The mark of a disease-free value is `*`."""

    letters: str
    below: str
    element: str
    mark: str


def parts(name: str) -> Parts | None:
    """None for a name of another form."""
    if not (match := _NAME.fullmatch(name)):
        return None
    letters, word, digits, element, mark = match.groups(default="")
    return Parts(letters, word or digits, element, mark)


def command(letters: str) -> str:
    """The TeX command of a Greek letter; other letters as they are."""
    return f"\\{letters}" if letters in GREEK else letters
