"""Short forms of rational formulas, by trial division.

SymPy's `factor` takes seconds for the dozen symbols of an ordinary model. The factors that matter
here are sums that the formula already holds, such as `mu + gamma`, and R0 - 1, so only those are
tried. The result always equals the formula, but need not be fully factored.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

import sympy
from sympy import Expr
from sympy.polys.rings import PolyElement

from sweep.analysis.r0.closed_form import exact, nested, number, positive_factors
from sweep.analysis.theory.algebra import length
from sweep.analysis.theory.model import Point

# A number times polynomials, each to a power.
Product = tuple[Expr, Counter[PolyElement]]
_MOST_TERMS, _MOST_TO_NEST, _LONGEST = 300, 40, 200


class _TooLong(Exception):
    """Multiplying out would cost more than it could save."""


class _Factors:
    """The polynomials met so far in some formulas, each with the shortest way to write it."""

    def __init__(self, *formulas: Expr) -> None:
        atoms = sorted({x for formula in formulas for x in _atoms(formula)}, key=str)
        self.ring, *generators = sympy.ring([sympy.Dummy() for _ in atoms], sympy.QQ)
        self._generators = dict(zip(atoms, generators, strict=True))
        self._atoms, self._sums = atoms, dict[PolyElement, Expr | None]()
        self._known: dict[Expr, Product] = {}

    def of(self, formula: Expr) -> Product:
        if formula.is_Rational:
            return formula, Counter()
        if formula in self._generators:
            return sympy.S.One, Counter({self._generators[formula]: 1})
        if formula.is_Pow:
            scale, powers = self.of(formula.base)
            return scale**formula.exp, Counter({x: n * int(formula.exp) for x, n in powers.items()})
        if formula not in self._known:
            parts = [self.of(part) for part in formula.args]
            self._known[formula] = self._sum(parts, formula) if formula.is_Add else _product(parts)
        return self._known[formula]

    def _sum(self, terms: list[Product], formula: Expr) -> Product:
        every = dict.fromkeys(x for _, powers in terms for x in powers)
        shared = Counter({x: min(powers[x] for _, powers in terms) for x in every})
        total = self.ring.zero
        for scale, powers in terms:
            term = self.ring(scale)
            for x in every:
                for _ in range(powers[x] - shared[x]):
                    if len(term) * len(x) > _MOST_TERMS:
                        raise _TooLong
                    term *= x
            total += term
        if not total:
            return sympy.S.Zero, Counter()
        monomial = tuple(map(min, zip(*total, strict=True)))
        shared.update(dict(zip(self.ring.gens, monomial, strict=True)))
        content, total = total.quo_term((monomial, sympy.QQ.one)).primitive()
        content, total = (content, total) if total.LC > 0 else (-content, -total)
        for known in self._sums:
            while _may_divide(known, total) and not (division := total.div(known))[1]:
                total, shared[known] = division[0], shared[known] + 1
        scale, shared = self.ring.domain.to_sympy(content), _product([(sympy.S.One, shared)])[1]
        if total != 1:
            # A sum that nothing was taken out of is remembered as it was written.
            self._sums[total] = formula * scale if abs(scale) == 1 and not shared else None
            shared[total] = 1
        return scale, shared

    def formula(self, product: Product) -> Expr:
        scale, powers = product
        return sympy.Mul(scale, *(self._written(x) ** n for x, n in powers.items()))

    def _written(self, x: PolyElement) -> Expr:
        plain, written = x.as_expr(*self._atoms), self._sums.get(x)
        forms = [plain] if written is None else [written, plain]
        return shortest(*forms, *([nested(plain)] if 2 < len(x) < _MOST_TO_NEST else []))


def _atoms(formula: Expr) -> Iterator[Expr]:
    """The symbols, and the functions that are taken for symbols."""
    if formula.is_Add or formula.is_Mul or (formula.is_Pow and formula.exp.is_Integer):
        for part in formula.args:
            yield from _atoms(part)
    elif not formula.is_Rational:
        yield formula


def _product(parts: list[Product]) -> Product:
    powers = Counter[PolyElement]()
    for _, own in parts:
        powers.update(own)
    return sympy.Mul(*(x for x, _ in parts)), Counter({x: n for x, n in powers.items() if n})


def _quotient(above: Product, below: Product) -> Product:
    return _product([above, (1 / below[0], Counter({x: -n for x, n in below[1].items()}))])


def _may_divide(divisor: PolyElement, total: PolyElement) -> bool:
    return all(a <= b for a, b in zip(divisor.degrees(), total.degrees(), strict=True))


def factored(formula: Expr) -> Expr:
    """As one fraction, with what cancels taken out; or as it is, if that would be long."""
    if not formula.has(sympy.Add):
        return formula
    try:
        factors = _Factors(formula)
        return factors.formula(factors.of(formula))
    except _TooLong:
        return formula


def shortest(*forms: Expr) -> Expr:
    """The one with the fewest letters, so `a*(1 - p)` and not `a - a*p`. The first wins a tie."""
    return min(forms, key=lambda form: (_letters(form), length(form)))


def _letters(formula: Expr) -> int:
    return sum(map(_letters, formula.args)) if formula.args else int(formula.is_Symbol)


class Simplifier:
    """Gives the shortest of a few equal forms, in terms of R0 where that has a formula.

    Attributes:
        values: the numbers by which a bracket is given its sign, those of R0 among them.
        meaning: the formula of each R0 that may be used, by its symbol.
    """

    def __init__(self, values: Point, r0: Point | None = None) -> None:
        self.meaning = {symbol: exact(formula) for symbol, formula in (r0 or {}).items()}
        self.values = values | {symbol: x.xreplace(values) for symbol, x in self.meaning.items()}
        self._ratios: dict[Expr, Expr] = {}
        for symbol, formula in self.meaning.items():
            # With vectors R0 is a root, and its square is what appears.
            power = 1 if formula.is_rational_function() else 2
            if (formula**power).is_rational_function():
                self._ratios[symbol**power] = formula**power

    def _signed(self, formula: Expr) -> Expr:
        ones = dict.fromkeys(formula.free_symbols, sympy.S.One)
        return positive_factors(formula, ones | self.values)

    def plain(self, formula: Expr) -> Expr:
        """Without R0."""
        is_long = length(formula) > _LONGEST
        return self._signed(formula if is_long else shortest(formula, factored(formula)))

    def __call__(self, formula: Expr) -> Expr:
        forms, symbols = [], formula.free_symbols
        for name, ratio in self._ratios.items():
            if not (symbols <= self.values.keys() and ratio.free_symbols & symbols):
                continue
            with suppress(_TooLong):
                factors = _Factors(formula, ratio)
                own, excess, whole = map(factors.of, (ratio, ratio - 1, formula))
                sums = [x for x, n in excess[1].items() if n > 0 and len(x) > 1]
                if sums and all(whole[1][x] > 0 for x in sums):
                    return self._times(factors.formula(_quotient(whole, excess)), name - 1)
                forms.append(self._times(factors.formula(_quotient(whole, own)), name))
        return shortest(self.plain(formula), *forms)

    def _times(self, rest: Expr, name: Expr) -> Expr:
        if name.is_Add and number(rest, self.values) < 0:
            rest, name = -rest, -name
        return sympy.Mul(self._signed(rest), name, evaluate=not rest.is_Number or rest == 1)
