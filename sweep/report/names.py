"""Names as a paper prints them: `mu_h` is a Greek letter with a subscript; `cases` is a word."""

import re
import unicodedata
from dataclasses import dataclass
from html import escape


def _spelling(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    return name.capitalize() if letter.isupper() else name


# The letters that TeX has a command for; the others look like Latin ones.
GREEK = {_spelling(letter): letter for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"}

_NAME = re.compile(r"([A-Za-z]+)(?:_([A-Za-z0-9]+)|([0-9]+))?(?:\[([0-9,]+)\])?(\(0\))?")
_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break, these would be read as its options.
    "[": "{[}",
    "*": "{*}",
    "−": "$-$",
    "±": r"$\pm$",
    "×": r"$\times$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    **{letter: f"$\\{name}$" for name, letter in GREEK.items()},
}


def latex_text(text: str) -> str:
    """`text` with nothing left that LaTeX would obey."""
    return "".join(_LATEX.get(c, c) for c in " ".join(text.split()))


@dataclass(frozen=True)
class Symbol:
    """The name of a state or a parameter, to be typeset where it reads as mathematics."""

    name: str

    def __str__(self) -> str:
        return self.name

    def _parts(self) -> tuple[str, str, str, str] | None:
        """Letter, subscript, index and `(0)`; None for a word."""
        match = _NAME.fullmatch(self.name)
        if not match or (len(match[1]) > 1 and match[1] not in GREEK):
            return None
        letter, word, digits, index, start = match.groups(default="")
        return letter, word or digits, f"[{index}]" if index else "", start

    def tex(self) -> str | None:
        """As `$...$`, for LaTeX and for matplotlib; None for a word."""
        if not (parts := self._parts()):
            return None
        letter, below, index, start = parts
        below = below and f"_{{{_command(below)}}}"
        return f"${_command(letter)}{below}{index}{start}$"

    def latex(self) -> str:
        return self.tex() or latex_text(self.name)

    def mathml(self) -> str:
        """One MathML element."""
        if not (parts := self._parts()):
            return f"<mi>{escape(self.name)}</mi>"
        letter, below, index, start = parts
        upright = ' mathvariant="normal"' if letter in GREEK and letter.istitle() else ""
        markup = f"<mi{upright}>{GREEK.get(letter, letter)}</mi>"
        if below:
            tag = "mn" if below.isdigit() else "mi"
            markup = f"<msub>{markup}<{tag}>{GREEK.get(below, below)}</{tag}></msub>"
        return f"<mrow>{markup}<mtext>{index}{start}</mtext></mrow>" if index or start else markup

    def html(self) -> str:
        return f"<math>{self.mathml()}</math>"


def _command(letters: str) -> str:
    return f"\\{letters}" if letters in GREEK else letters
