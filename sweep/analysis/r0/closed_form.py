"""The next-generation matrix, its spectral radius and the disease-free state, in symbols."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import sympy
from sympy import Expr, Matrix, Symbol
from sympy.polys.matrices import DomainMatrix

from sweep.numerics.patterns import irreducible_blocks

# A number for each symbol.
Substitution = Mapping[Symbol, Expr]
_ALGEBRAIC = (sympy.Add, sympy.Mul, sympy.Pow, sympy.Max)


def number(expression: Expr, values: Substitution) -> float:
    """The value of an expression; NaN if it has no real one."""
    try:
        return float(expression.xreplace(values))
    except TypeError, ValueError:
        return math.nan


def exact(expression: Expr) -> Expr:
    """With decimals as fractions, so that equal terms cancel."""
    floats = expression.atoms(sympy.Float)
    return expression.xreplace({x: sympy.Rational(repr(float(x))) for x in floats})


def positive_factors(expression: Expr, values: Substitution) -> Expr:
    """With `1 - u` for SymPy's `-(u - 1)`: each bracket of a product is positive at `values`.

    A bracket that has no value there is turned if it ends in a negative constant.
    """
    if not expression.has(sympy.Add) or not isinstance(expression, _ALGEBRAIC):
        return expression
    args = [positive_factors(arg, values) for arg in expression.args]
    if expression.is_Mul:
        sign, factors = sympy.S.One, []
        for factor in args:
            base, power = factor.as_base_exp()
            if base.is_Add and power.is_Integer:
                value = number(base, values)
                if value < 0 or (not value > 0 and base.as_coeff_Add()[0] < 0):
                    sign, factor = sign * (-1) ** power, (-base) ** power
            factors.append(factor)
        coefficient = sympy.Mul(sign, *(x for x in factors if x.is_Number))
        product = sympy.Mul(*(x for x in factors if not x.is_Number))
        if product.is_Add and abs(coefficient) != 1:
            return sympy.Mul(coefficient, product, evaluate=False)
        return coefficient * product
    if args == list(expression.args):
        return expression
    return sympy.Add(*args) if expression.is_Add else expression.func(*args, evaluate=False)


class SymbolicGeneration:
    """K = F V^-1. Sums such as `mu + gamma` stay whole throughout, as a paper keeps them."""

    def __init__(self, new: Matrix, transitions: Matrix) -> None:
        self._hidden: dict[Expr, Expr] = {}
        new, transitions = new.applyfunc(self._hide), transitions.applyfunc(self._hide)
        self._shown = {symbol: part for part, symbol in self._hidden.items()}
        self._matrix = _divided(new, transitions)

    def matrix(self) -> Matrix:
        return self._matrix.applyfunc(self._tidy)

    def radius(self, states: Sequence[int], values: Substitution) -> Expr | None:
        """Of the part of K for `states`; None if that needs more than a quadratic."""
        part = self._matrix.extract(list(states), list(states))
        pattern = np.array(part.tolist(), dtype=object) != 0
        blocks = [part.extract(b.tolist(), b.tolist()) for b in irreducible_blocks(pattern)]
        roots = [self._root(block, values) for block in blocks if any(block)]
        if None in roots:
            return None
        roots = list(dict.fromkeys(roots)) or [sympy.S.Zero]
        return roots[0] if len(roots) == 1 else sympy.Max(*roots, evaluate=False)

    def _root(self, block: Matrix, values: Substitution) -> Expr | None:
        if block.rows == 1:
            return self._tidy(block[0])
        entries = [sympy.factor_terms(entry) for entry in block if entry != 0]
        shared = set.intersection(*(set(sympy.Mul.make_args(entry)) for entry in entries))
        scale = sympy.Mul(*shared)
        shown = scale.xreplace(self._shown)
        is_quadratic = block.rows == 2 and len(_characteristic(block)) == 2
        if is_quadratic and scale != 1 and number(shown, values) > 0:
            inner = block.applyfunc(lambda entry: sympy.factor_terms(entry) / scale)
            root = self._root(inner, values)
            return None if root is None else shown * root
        numbers = [[number(x.xreplace(self._shown), values) for x in row] for row in block.tolist()]
        moduli = np.sort(np.abs(np.linalg.eigvals(np.nan_to_num(numbers, posinf=0, neginf=0))))
        if np.sum(np.diff(moduli, prepend=0) > 1e-4 * moduli[-1]) > 2:
            return None
        # With its zero roots divided out, the polynomial may be linear or quadratic in a power.
        coefficients = _characteristic(block)
        period = math.gcd(*coefficients)
        if max(coefficients) > 2 * period:
            return None
        trace = self._tidy(-coefficients.get(period, sympy.S.Zero))
        if 2 * period not in coefficients:
            return sympy.Pow(trace, sympy.Rational(1, period), evaluate=period == 1)
        if block.rows == 2:
            a, b, c, d = block
            discriminant = self._tidy(a - d) ** 2 + self._tidy(4 * b * c)
        else:
            discriminant = trace**2 - self._tidy(4 * coefficients[2 * period])
        root = sympy.Mul(sympy.S.Half, trace + sympy.sqrt(discriminant), evaluate=False)
        return root if period == 1 else sympy.Pow(root, sympy.Rational(1, period), evaluate=False)

    def _hide(self, entry: Expr) -> Expr:
        if entry.is_Atom:
            return entry
        if entry.is_Mul or (entry.is_Pow and entry.exp.is_Integer):
            return entry.func(*map(self._hide, entry.args))
        if entry.is_Add and all(term.could_extract_minus_sign() for term in entry.args):
            return -self._hide(-entry)
        return self._hidden.setdefault(entry, sympy.Dummy())

    def _tidy(self, expression: Expr) -> Expr:
        expanded = sympy.expand(expression)
        forms = [sympy.factor_terms(expression), nested(expanded)]
        if len(sympy.Add.make_args(expanded)) <= 24:
            forms.append(sympy.factor(expanded))
        return min((form.xreplace(self._shown) for form in forms), key=sympy.count_ops)


def nested(total: Expr) -> Expr:
    """A sum with the factor that most terms share taken out, again and again."""
    terms = [sympy.Mul.make_args(term) for term in sympy.Add.make_args(total)]
    factors = [factor for term in terms for factor in term if not factor.is_Number]
    common = max(factors, key=factors.count, default=None)
    if common is None or factors.count(common) < 2:
        return total
    inside = sympy.Add(*(sympy.Mul(*term) / common for term in terms if common in term))
    outside = sympy.Add(*(sympy.Mul(*term) for term in terms if common not in term))
    return common * nested(inside) + nested(outside)


def _divided(new: Matrix, transitions: Matrix) -> Matrix:
    """`new` times the inverse of `transitions`, by operations on the columns of both."""
    n = transitions.rows
    columns = [[*transitions[:, j], *new[:, j]] for j in range(n)]
    for k in reversed(range(n)):
        pivot = columns[k][k]
        columns[k] = [entry / pivot for entry in columns[k]]
        for j, column in enumerate(columns):
            if j != k and (factor := -column[k]) != 0:
                columns[j] = [a + factor * b for a, b in zip(column, columns[k], strict=True)]
                columns[j][k] = sympy.S.Zero
    return sympy.Matrix([column[n:] for column in columns]).T


def _characteristic(block: Matrix) -> dict[int, Expr]:
    """The non-zero c[k] of x^n + c[1] x^(n-1) + ..., by the Faddeev-LeVerrier recurrence.

    It stops at the first that shows the polynomial to be more than a quadratic in a power.
    """
    # As fractions, decimals cancel. The digits beyond these come from rounding their products.
    trace, decimals = block.trace(), block.atoms(sympy.Float)
    block = block.xreplace({x: sympy.Rational(f"{float(x):.14g}") for x in decimals})
    coefficients, power = {}, block
    for k in range(1, block.rows + 1):
        coefficient = sympy.expand(-power.trace() / k)
        if not _is_zero(coefficient):
            coefficients[k] = -trace if k == 1 else coefficient
        if k == block.rows or max(coefficients, default=0) > 2 * math.gcd(*coefficients):
            break
        power = (block * (power + coefficient * sympy.eye(block.rows))).expand()
        if not any(power):
            break
    return coefficients


def _is_zero(expression: Expr) -> bool:
    return bool(expression == 0 or sympy.cancel(expression) == 0)


def steady_state(
    rates: Matrix, states: Matrix, starts: Matrix, values: Substitution
) -> dict[Expr, Expr] | None:
    """The root of `rates` that has the numbers in `values`, and the totals of `starts`."""
    rates = exact(rates)
    slopes = rates.jacobian(states).applyfunc(sympy.cancel)
    # A total is conserved if it is so at every state, of which these few stand for all.
    samples = [
        rates.xreplace({x: sympy.prime(1 + i + k * len(states)) for i, x in enumerate(states)})
        for k in range(len(states) + 1)
    ]
    is_linear = not slopes.has(*states)
    stoichiometry = slopes if is_linear else sympy.Matrix.hstack(*samples).applyfunc(sympy.cancel)
    totals = [c.dot(states - starts) for c in stoichiometry.T.nullspace(sympy.cancel, _is_zero)]
    equations = [e for e in map(sympy.expand, [*rates, *totals]) if e != 0]
    try:
        if is_linear:
            roots = [dict(zip(states, x, strict=True)) for x in _solutions(equations, [*states])]
        else:
            roots = sympy.solve(equations, list(states), dict=True, simplify=False)
    except NotImplementedError, ValueError:
        return None
    size = max(abs(values[x]) for x in states)
    for root in roots:
        if len(root) == len(states) and all(
            not root[x].has(*states)
            and math.isclose(number(root[x], values), values[x], abs_tol=1e-12 * size)
            for x in states
        ):
            return {x: sympy.factor(root[x]) for x in states}
    return None


def _solutions(equations: list[Expr], states: list[Symbol]) -> Iterable[Sequence[Expr]]:
    """`linsolve`, whose slow simplification a rational solution does not need."""
    if not equations:
        return []
    table = Matrix.hstack(*sympy.linear_eq_to_matrix(equations, states))
    if table.atoms(sympy.Float) or not all(x.is_rational_function() for x in table.values()):
        return sympy.linsolve(equations, *states)
    reduced, pivots = DomainMatrix.from_Matrix(table).to_field().rref()
    is_unique = list(pivots) == list(range(len(states)))
    return [reduced.to_Matrix()[: len(states), -1]] if is_unique else []
