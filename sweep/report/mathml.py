"""SymPy expressions as MathML, which browsers typeset with no script and no network.

SymPy's own MathML printer does not escape names, has no cases for `Piecewise`, and gives a sum
as one element, which a browser cannot break over lines.
"""

import re
from collections.abc import Iterable
from html import escape

import sympy
from sympy.matrices.expressions.matexpr import MatrixElement

from sweep.report.line_breaks import pieces
from sweep.report.names import Symbol

_MINUS, _PLUS, _SPACE = "<mo>−</mo>", "<mo>+</mo>", '<mspace width="0.12em"/>'
_RELATIONS = {"==": "=", "!=": "≠", "<": "&lt;", "<=": "≤", ">": "&gt;", ">=": "≥"}
_CONSTANTS = {
    sympy.pi: "<mi>π</mi>",
    sympy.E: '<mi mathvariant="normal">e</mi>',
    sympy.oo: "<mi>∞</mi>",
}
_FENCES = {sympy.Abs: "||", sympy.floor: "⌊⌋", sympy.ceiling: "⌈⌉"}


def terms(expression: sympy.Basic) -> list[str]:
    """The signed terms of a sum, or a product's brackets: a line may break between any two."""
    parts = pieces(expression)
    if not isinstance(expression, sympy.Add):
        return [_factor(part, sympy.Add) for part in parts]
    found = [
        (_MINUS if _negative(part) else _PLUS) + _factor(_unsigned(part), sympy.Add)
        for part in parts
    ]
    return [found[0].removeprefix(_PLUS), *found[1:]]


def markup(expression: sympy.Basic) -> str:
    """One MathML element."""
    e = expression
    if isinstance(e, sympy.MatrixBase):
        return _table([map(markup, row) for row in e.tolist()], "matrix")
    if isinstance(e, sympy.MatrixExpr | MatrixElement):
        return _matrix_name(e)
    if isinstance(e, sympy.Symbol):
        return _name(e.name)
    if isinstance(e, sympy.Add):
        return _row(terms(e))
    if _negative(e):
        return _row([_MINUS, _factor(_unsigned(e), sympy.Add)])
    if e in _CONSTANTS:
        return _CONSTANTS[e]
    if isinstance(e, sympy.Integer | sympy.Float):
        return _number(e)
    if isinstance(e, sympy.Mul | sympy.Rational | sympy.Pow):
        return _product(e)
    if isinstance(e, sympy.Derivative):
        top, bottom = (
            f'<mi mathvariant="normal">d</mi>{markup(x)}' for x in (e.expr, *e.variables)
        )
        return f"<mfrac>{_row([top])}{_row([bottom])}</mfrac>"
    if isinstance(e, sympy.Piecewise):
        return _table([[markup(c.args[0]), _condition(c.args[1])] for c in e.args], "cases")
    if isinstance(e, sympy.Rel):
        return _row([markup(e.lhs), f"<mo>{_RELATIONS[e.rel_op]}</mo>", markup(e.rhs)])
    if isinstance(e, sympy.And | sympy.Or):
        word = f"<mtext>&#160;{type(e).__name__.lower()}&#160;</mtext>"
        return _row([word.join(_factor(part, sympy.And, sympy.Or) for part in e.args)])
    if isinstance(e, sympy.Mod):
        return _fenced("<mo>mod</mo>".join(_factor(x, sympy.Add, sympy.Mul) for x in e.args))
    inside = _row(["<mo>,</mo>".join(map(markup, e.args))])
    if type(e) in _FENCES:
        return _fenced(inside, _FENCES[type(e)])
    if not e.args:
        return f"<mtext>{escape(str(e))}</mtext>"
    return _row([f"<mi>{escape(type(e).__name__.lower())}</mi>", _fenced(inside)])


def _name(name: str) -> str:
    """Also `S*`, a disease-free value, and `R0(malaria)`."""
    if stars := len(name) - len(name.rstrip("*")):
        return f"<msup>{_name(name[:-stars])}<mo>{'∗' * stars}</mo></msup>"
    if call := re.fullmatch(r"(\w+(?:\[[\d,]+\])?)\(([^0].*)\)", name):
        return _row([_name(call[1]), _fenced(_name(call[2]))])
    return Symbol(name).mathml()


def _matrix_name(e: sympy.Basic) -> str:
    if isinstance(e, MatrixElement):
        return f"<msub>{markup(e.parent)}<mn>{e.i},{e.j}</mn></msub>"
    if isinstance(e, sympy.MatPow):
        return f"<msup>{markup(e.base)}{markup(e.exp)}</msup>"
    if isinstance(e, sympy.MatMul):
        return _row(map(markup, e.args))
    return f'<mtext class="bold">{escape(e.name)}</mtext>'


def _negative(e: sympy.Basic) -> bool:
    first = e.args[0] if isinstance(e, sympy.Mul) else e
    return isinstance(first, sympy.Number) and bool(first.is_extended_negative)


def _unsigned(e: sympy.Basic) -> sympy.Basic:
    """Without `-e`, which would multiply the sign into a bracket."""
    if not _negative(e):
        return e
    first, *rest = sympy.Mul.make_args(e)
    return sympy.Mul(*([] if first == -1 and rest else [-first]), *rest, evaluate=False)


def _product(e: sympy.Basic) -> str:
    above, below = [], []
    for part in e.as_ordered_factors():
        base, power = part.args if isinstance(part, sympy.Pow) else (part, sympy.S.One)
        if isinstance(part, sympy.Rational):
            above += [(sympy.Integer(part.p), sympy.S.One)] * (part.p != 1)
            below += [(sympy.Integer(part.q), sympy.S.One)] * (part.q != 1)
        elif _negative(power):
            below.append((base, _unsigned(power)))
        else:
            above.append((base, power))
    top, bottom = (_powers(side, alone=bool(below)) for side in (above, below))
    return f"<mfrac>{top}{bottom}</mfrac>" if below else top


def _powers(factors: list[tuple[sympy.Basic, sympy.Basic]], *, alone: bool) -> str:
    if alone and len(factors) == 1 and factors[0][1] == 1:
        return markup(factors[0][0])
    parts: list[str] = []
    for base, power in factors:
        if power == sympy.S.Half:
            part = f"<msqrt>{markup(base)}</msqrt>"
        elif power == 1:
            part = _factor(base, sympy.Add, signed=True)
        else:
            simple = isinstance(base, sympy.Symbol | sympy.Integer) and not _negative(base)
            part = (
                f"<msup>{markup(base) if simple else _fenced(markup(base))}{markup(power)}</msup>"
            )
        # Two numbers side by side would read as one.
        parts += [("<mo>·</mo>" if base.is_Number and parts else _SPACE), part]
    return _row(parts[1:] or ["<mn>1</mn>"])


def _factor(e: sympy.Basic, *loose: type, signed: bool = False) -> str:
    return _fenced(markup(e)) if isinstance(e, loose) or (signed and _negative(e)) else markup(e)


def _number(e: sympy.Basic) -> str:
    mantissa, _, power = (str(e) if e.is_Integer else f"{float(e):.12g}").partition("e")
    if not power:
        return f"<mn>{mantissa}</mn>"
    ten = f"<msup><mn>10</mn>{markup(sympy.Integer(int(power)))}</msup>"
    return _row([f"<mn>{mantissa}</mn><mo>×</mo>", ten])


def _row(parts: Iterable[str]) -> str:
    return f"<mrow>{''.join(parts)}</mrow>"


def _fenced(inside: str, fences: str = "()") -> str:
    stretch = "" if any(f"<{t}" in inside for t in ("mfrac", "mtable")) else ' stretchy="false"'
    return _row([f"<mo{stretch}>{fences[0]}</mo>", inside, f"<mo{stretch}>{fences[1]}</mo>"])


def _table(rows: Iterable[Iterable[str]], kind: str) -> str:
    """The page's style draws the brackets, which not every font can stretch."""
    body = "".join(f"<mtr>{''.join(f'<mtd>{cell}</mtd>' for cell in row)}</mtr>" for row in rows)
    return f'<mtable class="{kind}" displaystyle="true">{body}</mtable>'


def _condition(condition: sympy.Basic) -> str:
    if condition == sympy.true:
        return "<mtext>otherwise</mtext>"
    return _row(["<mtext>if&#160;</mtext>", markup(condition)])
