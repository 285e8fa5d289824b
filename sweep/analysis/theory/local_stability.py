"""The characteristic polynomial at an equilibrium, in factors, and the Routh-Hurwitz conditions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import sympy
from sympy import Expr, Matrix, Symbol
from sympy.polys.matrices import DomainMatrix

from sweep.analysis.r0.closed_form import number
from sweep.analysis.theory.algebra import Abbreviations, length
from sweep.analysis.theory.factoring import Simplifier, factored, shortest
from sweep.analysis.theory.model import Point, SymbolicModel, check
from sweep.analysis.theory.region import Population
from sweep.errors import SweepError
from sweep.numerics.patterns import irreducible_blocks

_HIGHEST_DEGREE = 6
# A block whose entries are longer than this in all has its coefficients in names for them.
_LONGEST_BLOCK = 70


@dataclass(frozen=True)
class CharacteristicPolynomial:
    """det(z I - J) at one equilibrium, for the states that are not counters.

    Attributes:
        jacobian: J there.
        factors: for each factor z^n + a_1 z^(n-1) + ... + a_n, its coefficients a_1 to a_n.
        entries: the formula of each name that the coefficients use for an entry of a block.
    """

    jacobian: Matrix
    factors: list[list[Expr]]
    entries: dict[Symbol, Expr]


def characteristic_polynomial(
    model: SymbolicModel,
    groups: Sequence[Population],
    formulas: Point,
    known: Sequence[np.ndarray],
    simplified: Simplifier,
) -> CharacteristicPolynomial:
    """At the state with these `formulas`, checked at the `known` equilibria that it stands for.

    A state that has no formula keeps its symbol.
    """
    rows = model.positions(model.core)
    spelled = {x: formula.xreplace(simplified.meaning) for x, formula in formulas.items()}
    jacobian = model.jacobian.extract(rows, rows).xreplace(spelled)
    if jacobian.has(sympy.nan, sympy.zoo):
        raise SweepError("A rate has no finite slope at this equilibrium.")
    # Each population's total can lower the degree by one at most.
    _require_low(max(map(len, irreducible_blocks(nonzero_pattern(jacobian)))) - len(groups))
    jacobian = jacobian.applyfunc(simplified.plain)
    shown = simplified if spelled != formulas else simplified.plain
    sums = [{model.core.index(x) for x in group.states if x in model.core} for group in groups]
    stem, entries, factors = model.unused("m", "w", "g"), dict[Expr, Symbol](), []

    def name(entry: Expr) -> Expr:
        if length(entry) < 4:
            return entry
        sign = -1 if number(entry, model.at(known[0])[0] | simplified.values) < 0 else 1
        return sign * entries.setdefault(sign * entry, Symbol(f"{stem}_{len(entries) + 1}"))

    for block in _blocks(jacobian, list(range(len(rows))), sums):
        _require_low(block.rows)
        if block.rows > 2 and sum(map(length, block)) > _LONGEST_BLOCK:
            factors.append(_coefficients(block.applyfunc(name)))
            # The last coefficient changes its sign at R0 = 1, which names would hide.
            last = factors[-1][-1].xreplace({symbol: x for x, symbol in entries.items()})
            if not last.has(*model.states) and (last := simplified(last)).has(*simplified.meaning):
                factors[-1][-1] = last
        else:
            factors.append([simplified(c) for c in _coefficients(block)])
    found = CharacteristicPolynomial(
        jacobian.applyfunc(shown),
        sorted(factors, key=len),
        {symbol: shown(entry) for entry, symbol in entries.items()},
    )
    for state in known:
        point, numbers = point_of(model, found, state, simplified), model.at(state)[1]
        matrix = numbers(model.jacobian_nodes[np.ix_(rows, rows)])
        check(found.jacobian, point, matrix)
        product = np.ones(1)
        for factor in found.factors:
            product = np.convolve(product, [1, *(number(c, point) for c in factor)])
        # Each eigenvalue's own scale is tried, since the fastest would hide the others.
        sizes = np.abs(np.linalg.eigvals(matrix))
        for z in 1j**0.3 * sizes[sizes > 1e-7 * sizes.max()]:
            wanted = np.linalg.det(z * np.eye(len(rows)) - matrix)
            if not np.isclose(np.polyval(product, z), wanted, rtol=1e-5, atol=0):
                raise SweepError("The polynomial that was derived failed its numerical check.")
    return found


def _require_low(degree: int) -> None:
    if degree > _HIGHEST_DEGREE:
        raise SweepError(
            f"The characteristic polynomial has a factor of a degree above {_HIGHEST_DEGREE}, "
            "which is too long to write in symbols."
        )


def nonzero_pattern(matrix: Matrix) -> np.ndarray:
    return np.array([x != 0 for x in matrix], dtype=bool).reshape(matrix.shape)


def point_of(
    model: SymbolicModel, found: CharacteristicPolynomial, state: np.ndarray, simplified: Simplifier
) -> Point:
    """The number of every symbol in `found`, at one equilibrium."""
    point = simplified.values | model.at(state)[0]
    return point | {symbol: entry.xreplace(point) for symbol, entry in found.entries.items()}


def _blocks(matrix: Matrix, labels: list[int], sums: list[set[int]]) -> Iterator[Matrix]:
    """Smaller matrices that have the eigenvalues of `matrix` between them.

    They are the diagonal blocks of its triangular form. If some rows of a block add up to c times
    their indicator, as those of a population with the death rate -c do, then c is an eigenvalue,
    and taking their total for a state splits it off.
    """
    for part in irreducible_blocks(nonzero_pattern(matrix)):
        rows = sorted(part.tolist())
        block, own = matrix.extract(rows, rows), [labels[i] for i in rows]
        for members in ([i for i, x in enumerate(own) if x in total] for total in sums):
            if len(members) < 2:
                continue
            first, size = members[0], range(len(own))
            totals = [factored(sympy.Add(*(block[i, j] for i in members))) for j in size]
            if all(factored(totals[j] - totals[first] * int(j in members)) == 0 for j in size):
                rest = [i for i in size if i != first]
                reduced = [
                    [block[i, j] - block[i, first] * int(j in members) for j in rest] for i in rest
                ]
                yield Matrix([totals[first]])
                yield from _blocks(
                    Matrix(reduced).applyfunc(lambda x: shortest(x, factored(x))),
                    [own[i] for i in rest],
                    sums,
                )
                break
        else:
            yield block


def _coefficients(block: Matrix) -> list[Expr]:
    """a_1 to a_n of det(z I - block), with the sums in its entries kept whole."""
    if block.rows == 1:
        return [-block[0]]
    short = Abbreviations([])
    hidden = block.applyfunc(short.hide)
    symbols = {x: sympy.Dummy() for x in hidden if x != 0}
    domain = sympy.ZZ[tuple(symbols.values())]
    rows = [[domain.from_sympy(symbols.get(x, x)) for x in row] for row in hidden.tolist()]
    entries = {symbol: x for x, symbol in symbols.items()}
    found = DomainMatrix(rows, block.shape, domain).charpoly()[1:]
    return [short.show(domain.to_sympy(c).xreplace(entries)) for c in found]


def hurwitz_conditions(a: Sequence[Expr]) -> list[Expr]:
    """What must be positive for all roots of z^n + a_1 z^(n-1) + ... to have negative real parts.

    This is the Routh-Hurwitz criterion in Lienard and Chipart's form: every coefficient, and the
    Hurwitz determinants of orders n - 1, n - 3, and so on.
    """
    n, padded = len(a), dict(enumerate([sympy.S.One, *a]))
    table = Matrix(n, n, lambda i, j: padded.get(2 * j - i + 1, 0))
    return [*a, *(table[:k, :k].det("laplace").expand() for k in range(2, n) if (n - k) % 2)]
