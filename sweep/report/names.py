"""Names as a paper prints them: `mu_h` is a Greek letter with a subscript; `cases` is a word."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from html import escape

from sweep.typesetting import GREEK, Parts, command, is_state_like, parts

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
    "→": r"$\to$",
    "∞": r"$\infty$",
    **{letter: f"$\\{name}$" for name, letter in GREEK.items()},
}
_NAME_OR_POWER = re.compile(r"(?<![\w.])([A-Za-z]\w+|−?\d(?:\.\d+)?e[-+]\d+\b)")
_SHORT_WORD = re.compile("A(dd|ll|n|nd|s|sk|t)|B[ey]|Do|I([fnst]|ts)|No|O[fnr]|So|To|Up|We")


def latex_text(text: str) -> str:
    """`text` with nothing left that LaTeX would obey."""
    return "".join(_LATEX.get(c, c) for c in " ".join(text.split()))


class Mathematics(ABC):
    """What is typeset within a sentence or a table."""

    @abstractmethod
    def html(self) -> str: ...

    @abstractmethod
    def latex(self) -> str: ...


@dataclass(frozen=True)
class Symbol(Mathematics):
    """The name of a state or a parameter, to be typeset where it reads as mathematics."""

    name: str

    def __str__(self) -> str:
        return self.name

    def _parts(self) -> Parts | None:
        """None for a word."""
        found = parts(self.name)
        if not found or not "".join(found).isascii() or found.mark.startswith("*"):
            return None
        if "_" in found.below and not (is_state_like(found.below) and Symbol(found.below).tex()):
            return None
        return found if len(found.letters) == 1 or found.letters in GREEK else None

    def tex(self) -> str | None:
        """As `$...$`, for LaTeX and for matplotlib; None for a word."""
        if not (found := self._parts()):
            return None
        letter, below, index, start = found
        inner = Symbol(below).latex().strip("$") if is_state_like(below) else command(below)
        below = below and f"_{{{inner}}}"
        return f"${command(letter)}{below}{index}{start}$"

    def latex(self) -> str:
        return self.tex() or latex_text(self.name)

    def mathml(self) -> str:
        """One MathML element."""
        if not (found := self._parts()):
            return f"<mi>{escape(self.name)}</mi>"
        letter, below, index, start = found
        upright = ' mathvariant="normal"' if letter in GREEK and letter.istitle() else ""
        markup = f"<mi{upright}>{GREEK.get(letter, letter)}</mi>"
        if below:
            tag = "mn" if below.isdigit() else "mi"
            inner = f"<{tag}>{GREEK.get(below, below)}</{tag}>"
            inner = Symbol(below).mathml() if is_state_like(below) else inner
            markup = f"<msub>{markup}{inner}</msub>"
        return f"<mrow>{markup}<mtext>{index}{start}</mtext></mrow>" if index or start else markup

    def html(self) -> str:
        return f"<math>{self.mathml()}</math>"


def with_symbols(prose: str) -> list[str | Symbol | float]:
    """A sentence in pieces, with a `Symbol` for each name that cannot be a word: `beta`, `X_SI`.

    A number such as 1e-05 becomes a float. R0 stays text, which the page sets wherever it stands.
    """
    found: list[str | Symbol | float] = []
    prose = re.sub(r"(?<= )-(?=\d)", "−", prose)
    for i, piece in enumerate(_NAME_OR_POWER.split(prose)):
        if i % 2 and not piece[0].isalpha():
            found.append(float(piece.replace("−", "-")))
        elif i % 2 and piece != "R0" and not _SHORT_WORD.fullmatch(piece) and Symbol(piece).tex():
            found.append(Symbol(piece))
        else:
            found.append(piece)
    return found
