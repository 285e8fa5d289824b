"""Fitting formulas to the page: sums break between terms, and long parts of a term get names."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping

import sympy
from sympy import Basic

from sweep.typesetting import GREEK, parts

# The room for the right side of an equation, in ems: what A4 paper leaves at 10 points.
ROOM = 37.0
_SIGN, _BRACKETS, _COLUMN_GAP = 1.3, 1.0, 1.2


class OrderedSum(sympy.Add):
    """A sum that is printed in the order of its terms, such as a polynomial by falling powers."""

    def __new__(cls, *terms: Basic, **_: object) -> Basic:
        return super().__new__(cls, *terms, evaluate=False)

    def as_ordered_terms(self, order: str | None = None, data: bool = False) -> list[Basic]:
        return list(self.args)


def replaced(formula: Basic, swaps: Mapping[Basic, Basic]) -> Basic:
    """`xreplace` without SymPy's simplifications, which would undo the form that was chosen."""
    if isinstance(formula, sympy.MatrixBase):
        return formula.applyfunc(lambda entry: replaced(entry, swaps))
    if formula in swaps or not formula.args:
        return swaps.get(formula, formula)
    args = [replaced(part, swaps) for part in formula.args]
    if all(new is old for new, old in zip(args, formula.args, strict=True)):
        return formula
    is_held = isinstance(formula, sympy.Expr | sympy.Rel) and not formula.is_Matrix
    return formula.func(*args, evaluate=False) if is_held else formula.func(*args)


def width(formula: Basic) -> float:
    """About how wide a formula is in print, in ems."""
    e = formula
    if isinstance(e, sympy.MatrixBase):
        return sum(max(map(width, e[:, j])) + _COLUMN_GAP for j in range(e.cols)) + _BRACKETS
    if isinstance(e, sympy.Symbol):
        letters, below, element, mark = parts(e.name) or (e.name, "", "", "")
        main, low = (1 if word in GREEK else len(word) for word in (letters, below))
        return 0.25 + 0.55 * main + 0.5 * low + 0.4 * len(element + mark)
    if e.is_Float or not e.args:
        return 0.55 * len(f"{float(e):.12g}" if e.is_Float else str(e))
    if e.is_Add:
        return sum(width(term) + _SIGN for term in e.args) - _SIGN
    if e.is_Mul or e.is_Pow:
        sides = [0.0, 0.0]
        for factor in sympy.Mul.make_args(e):
            base, power = factor.args if factor.is_Pow else (factor, sympy.S.One)
            raised = 0 if power in (1, -1) else 0.7 * width(power)
            own = 0 if base == -1 else width(base) + _BRACKETS * bool(base.args) + raised
            sides[power.could_extract_minus_sign()] += own
        return max(sides) + 0.3
    if isinstance(e, sympy.Piecewise):
        return sum(max(map(width, column)) + 2 for column in zip(*e.args, strict=True))
    return 2.5 + sum(width(part) + 0.5 for part in e.args)


def pieces(formula: Basic) -> list[Basic]:
    """The terms of a sum, or the brackets of a product of them: a line may break between two."""
    if isinstance(formula, sympy.Add):
        terms = formula.as_ordered_terms()
        return sorted(terms, key=lambda term: bool(term.as_coeff_Mul()[0].is_extended_negative))
    if isinstance(formula, sympy.Mul):
        bases = [x.base if x.is_Pow and x.exp.is_Integer and x.exp > 0 else x for x in formula.args]
        if all(isinstance(base, OrderedSum) or base.is_Symbol for base in bases) and any(
            isinstance(base, OrderedSum) for base in bases
        ):
            return list(formula.args)
    return [formula]


def lines(formula: Basic) -> list[list[Basic]]:
    """The `pieces`, shared out among as few lines as hold them."""
    found: list[list[Basic]] = []
    used = ROOM
    for piece in pieces(formula):
        if used + (needed := width(piece) + _SIGN) > ROOM:
            found.append([])
            used = 0.0
        found[-1].append(piece)
        used += needed
    return found


def abbreviated(formula: Basic, name: Callable[[Basic], Basic]) -> Basic:
    """With long parts replaced by `name(part)`, until each of its pieces fits on a line."""
    while wide := [piece for piece in pieces(formula) if width(piece) > ROOM]:
        is_matrix = isinstance(wide[0], sympy.MatrixBase)
        inner = list(wide[0]) if is_matrix else list(_brackets(wide[0]))
        longest = max(inner, key=width, default=sympy.S.One)
        if not longest.args or width(longest) < 3:
            break
        formula = replaced(formula, {longest: name(longest)})
    return formula


def _brackets(formula: Basic) -> Iterator[Basic]:
    """The outermost sums within a formula, and the arguments of its functions."""
    for part in formula.args:
        is_argument = isinstance(formula, sympy.Function | sympy.Min | sympy.Max)
        if part.is_Add or (is_argument and isinstance(part, sympy.Expr)):
            yield part
        else:
            yield from _brackets(part)


def fresh_names(used: Iterable[str]) -> Iterator[sympy.Symbol]:
    """Q_1, Q_2 and so on, with a letter that begins none of the `used` names."""
    taken = {name[0] for name in used}
    letter = next((x for x in "QWUYBCDEJKLM" if x not in taken), "Theta")
    return (sympy.Symbol(f"{letter}_{i}") for i in itertools.count(1))
