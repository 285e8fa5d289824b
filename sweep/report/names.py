"""Names as a paper prints them: `mu_h` is a Greek letter with a subscript; `cases` is a word."""

from dataclasses import dataclass
from html import escape

from sweep.typesetting import GREEK, Parts, command, parts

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

    def _parts(self) -> Parts | None:
        """None for a word."""
        found = parts(self.name) if self.name.isascii() else None
        if not found or "_" in found.below or found.mark == "*":
            return None
        return found if len(found.letters) == 1 or found.letters in GREEK else None

    def tex(self) -> str | None:
        """As `$...$`, for LaTeX and for matplotlib; None for a word."""
        if not (found := self._parts()):
            return None
        letter, below, index, start = found
        below = below and f"_{{{command(below)}}}"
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
            markup = f"<msub>{markup}<{tag}>{GREEK.get(below, below)}</{tag}></msub>"
        return f"<mrow>{markup}<mtext>{index}{start}</mtext></mrow>" if index or start else markup

    def html(self) -> str:
        return f"<math>{self.mathml()}</math>"
