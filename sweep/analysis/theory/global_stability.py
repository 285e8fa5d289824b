"""A proof that the disease-free state attracts every solution when R0 < 1.

With X the uninfected states and Z the infected, it has the two conditions of Castillo-Chavez, Feng
and Huang (2002):

    H1. X* is globally asymptotically stable for dX/dt = f(X, 0).
    H2. dZ/dt = A Z - G(X, Z), where A = F - V has no negative entry off its diagonal, and G >= 0.

H2 is needed only in a region that holds the limit set of every solution. Solutions are bounded, so
that set is compact and invariant. On it Z(t) <= exp(A (t - s)) Z(s) for all s < t, so Z = 0 if
R0 < 1, and then X = X* by H1.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import sympy
from sympy import Dummy, Expr, Matrix, Symbol

from sweep.analysis.r0.closed_form import exact, number
from sweep.analysis.theory.algebra import collected, expanded, is_zero
from sweep.analysis.theory.equilibria import balances
from sweep.analysis.theory.factoring import Simplifier
from sweep.analysis.theory.local_stability import hurwitz_conditions, nonzero_pattern
from sweep.analysis.theory.model import Point, check, slope
from sweep.analysis.theory.region import Population, boundary_rates
from sweep.analysis.theory.signs import Signs
from sweep.errors import SweepError
from sweep.numerics.patterns import irreducible_blocks


@dataclass(frozen=True)
class GlobalProof:
    """The steps of the argument.

    Attributes:
        uninfected: f(X, 0), by state.
        linear: A, for the infected states in their order.
        remainder: G, by infected state.
        region: the relations under which G >= 0, besides that no state is negative.
        by_comparison: whether they come from dX/dt <= f(X, 0), and not from the totals.
    """

    uninfected: dict[Symbol, Expr]
    linear: Matrix
    remainder: dict[Symbol, Expr]
    region: list[sympy.Rel]
    by_comparison: bool


def global_proof(signs: Signs, groups: Sequence[Population], free: Point, r0: float) -> GlobalProof:
    """`free` is the disease-free state. Raises `SweepError` with the step that is not proved."""
    model = signs.model
    _require_well_posed(signs, groups)
    empty = dict.fromkeys(model.infected, sympy.S.Zero)
    uninfected = {x: model.rates[x].xreplace(empty) for x in free if x not in empty}
    _require_h1(signs, groups, uninfected, free)
    rows = model.positions(model.infected)
    linear = model.jacobian.extract(rows, rows).xreplace(free)
    if not _is_metzler(signs, linear):
        raise SweepError("F − V may have a negative entry off its diagonal.")
    numbers = np.array([[number(x, model.values) for x in row] for row in linear.tolist()])
    if abs(r0 - 1) > 1e-9 and (np.linalg.eigvals(numbers).real.max() < 0) != (r0 < 1):
        raise SweepError("R0 is not the threshold of the infected states' own equations.")
    growth = linear * Matrix(model.infected)
    differences = (growth[i] - model.rates[x] for i, x in enumerate(model.infected))
    remainder = {
        x: collected(g, model.states) for x, g in zip(model.infected, differences, strict=True)
    }
    for point, values in model.samples():
        rates = values(model.nodes.rates[rows])
        found = [growth[i] - remainder[x] for i, x in enumerate(model.infected)]
        check(found, point, rates)
    for by_comparison, relations, region in _regions(signs, groups, uninfected, free):
        failed = next((x for x, g in remainder.items() if not signs.nonnegative(g, region)), None)
        if failed is None:
            shown = {x: Simplifier(model.values).plain(g) for x, g in remainder.items()}
            return GlobalProof(uninfected, linear, shown, relations, by_comparison)
    raise SweepError(
        f"The rate of {failed} could not be proved to stay below its linearisation at the "
        "disease-free state, which is the condition H2 of Castillo-Chavez, Feng and Huang (2002)."
    )


def _require_well_posed(signs: Signs, groups: Sequence[Population]) -> None:
    """Solutions must be non-negative and bounded, and the rates smooth where they end up."""
    model = signs.model
    if not model.is_autonomous:
        raise SweepError("The model changes with time, and the argument is for one that does not.")
    if not all(map(signs.nonnegative, boundary_rates(model).values())):
        raise SweepError("The states are not proved to stay non-negative.")
    if any(group.bound is None for group in groups):
        scope = " for all parameters in their ranges" * signs.general
        raise SweepError(f"The solutions are not proved to be bounded{scope}.")
    closed = [sympy.Add(*group.states) for group in groups if group.is_conserved]
    for divisor in set().union(*(_divisors(signs, rate) for rate in model.rates.values())):
        members = [x for x in model.states if divisor.has(x)]
        rate = expanded(sympy.Add(*(model.rates[x] for x in members)))
        # A total with a smooth rate and a positive inflow stays away from 0.
        is_refilled = (
            divisor == sympy.Add(*members)
            and not _divisors(signs, rate)
            and signs.positive(rate.xreplace(dict.fromkeys(members, sympy.S.Zero)))
        )
        if not (is_refilled or divisor in closed):
            raise SweepError("A denominator of the rates is not proved to stay away from 0.")


def _divisors(signs: Signs, formula: Expr) -> set[Expr]:
    """The denominators that may be 0. Raises `SweepError` for a formula that may not be smooth."""
    if formula.is_Atom or not formula.has(*signs.model.states):
        return set()
    if formula.is_Pow and formula.exp.is_Integer:
        vanishes = formula.exp < 0 and not signs.positive(formula.base)
        return _divisors(signs, formula.base) | ({formula.base} if vanishes else set())
    if formula.is_Add or formula.is_Mul or isinstance(formula, sympy.exp):
        return set().union(*(_divisors(signs, part) for part in formula.args))
    raise SweepError("The argument is made only for rates built of +, −, ×, / and exp.")


def _require_h1(signs: Signs, groups: Sequence[Population], rates: Point, free: Point) -> None:
    """Without infection the equations must be linear and stable, given the conserved totals."""
    model = signs.model
    empty, equations = dict.fromkeys(model.infected, sympy.S.Zero), balances(model, groups)
    given = {x: x - equations[x].xreplace(empty) for x in rates if equations[x] != model.rates[x]}
    states = [x for x in rates if x not in given]
    reduced = [expanded(rates[x].xreplace(given)) for x in states]
    matrix = Matrix(len(states), len(states), lambda i, j: slope(reduced[i], states[j]))
    if matrix.has(*model.states):
        raise SweepError(
            "Without infection the equations are not linear, and their own global stability (the "
            "condition H1 of Castillo-Chavez, Feng and Huang 2002) is not proved."
        )
    blocks = [x.tolist() for x in irreducible_blocks(nonzero_pattern(matrix))] if states else []
    is_steady = all(is_zero(rate.xreplace(free)) for rate in rates.values())
    if not (is_steady and all(_is_stable(signs, matrix.extract(b, b)) for b in blocks)):
        raise SweepError(
            "Without infection, solutions are not proved to tend to a single state. They do not "
            "where the disease-free states form a family, as in an epidemic without births."
        )


def _is_stable(signs: Signs, block: Matrix) -> bool:
    """By diagonal dominance in the columns, or else by the Routh-Hurwitz conditions."""
    columns = [-sum(block[:, j]) for j in range(block.cols)]
    if _is_metzler(signs, block) and all(map(signs.positive, columns)):
        return True
    if not signs.general:
        block = block.xreplace({p: exact(signs.model.values[p]) for p in signs.model.parameters})
    if block.rows > (3 if signs.general else 6):
        return False
    return all(map(signs.positive, hurwitz_conditions(block.charpoly(Dummy()).all_coeffs()[1:])))


def _is_metzler(signs: Signs, matrix: Matrix) -> bool:
    return all(signs.nonnegative(x) for (i, j), x in matrix.todok().items() if i != j)


def _regions(
    signs: Signs, groups: Sequence[Population], rates: Point, free: Point
) -> Iterator[tuple[bool, list[sympy.Rel], Point]]:
    """Regions that hold every limit set, as relations and as a map onto them from the orthant."""
    yield False, [], {}
    relations, region = [], dict[Symbol, Expr]()
    for group in groups:
        total = sympy.Add(*group.states)
        relation = sympy.Eq if group.is_exact else sympy.Le
        relations.append(relation(total, group.bound, evaluate=False))
        whole = total if group.is_exact else total + Dummy()
        region |= {x: group.bound * x / whole for x in group.states}
    yield False, relations, region
    # If infection only lowers the rates of the occupied states, and they are cooperative, the
    # comparison theorem keeps them below their disease-free values in the limit.
    model, occupied = signs.model, [x for x in rates if free[x] != 0]
    others = {x: sympy.S.Zero for x in model.states if x not in occupied}
    alone = {x: expanded(model.rates[x].xreplace(others)) for x in occupied}
    matrix = Matrix([[slope(alone[x], y) for y in occupied] for x in occupied])
    if (
        occupied
        and not matrix.has(*model.states)
        and all(signs.nonnegative(alone[x] - model.rates[x]) for x in occupied)
        and _is_metzler(signs, matrix)
        and _is_stable(signs, matrix)
    ):
        below = [sympy.Le(x, free[x], evaluate=False) for x in occupied]
        yield True, below, {x: free[x] * x / (x + Dummy()) for x in occupied}
