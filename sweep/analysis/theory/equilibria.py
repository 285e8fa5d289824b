"""Equilibria as formulas, by elimination down to one polynomial in the force of infection."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import sympy
from sympy import Expr, Symbol
from sympy.polys.rings import PolyElement

from sweep.analysis.r0.closed_form import number, steady_state
from sweep.analysis.theory.algebra import (
    Abbreviations,
    by_states,
    length,
    require_few,
    value,
)
from sweep.analysis.theory.factoring import Simplifier, factored, shortest
from sweep.analysis.theory.model import Point, SymbolicModel, check, precise
from sweep.analysis.theory.region import Population
from sweep.errors import SweepError

# A state whose closed form is longer than this is given in the force of infection.
_LONGEST = 60
_MOST_TO_FACTOR, _MOST_STATES = 16, 12
_NO_FORMULA = "Elimination does not reduce the equations to one polynomial."


@dataclass(frozen=True)
class EndemicFormulas:
    """The endemic equilibria at which the states `absent` are 0.

    Attributes:
        force, definition: the symbol of the force of infection, and its formula in the states.
        coefficients: of the polynomial of which it is a root, highest power first.
        root: that root, if the polynomial is linear.
        states: each state's formula, which may use the force of infection and the states before it.
    """

    force: Symbol
    definition: Expr
    coefficients: list[Expr]
    root: Expr | None
    states: dict[Symbol, Expr]


def balances(model: SymbolicModel, groups: Sequence[Population]) -> dict[Symbol, Expr]:
    """What is 0 at an equilibrium, by state. A conserved total stands for one state's rate."""
    closed = [group for group in groups if group.is_conserved and len(group.states) > 1]
    kept = {*model.core, *(state for group in closed for state in group.states)}
    found = {state: rate for state, rate in model.rates.items() if state in kept}
    for group in closed:
        first = min(group.states, key=lambda state: state in model.infected)
        found[first] = sympy.Add(*group.states) - group.bound
    return found


def disease_free(model: SymbolicModel, groups: Sequence[Population], state: np.ndarray) -> Point:
    """A formula for each state of the disease-free equilibrium that has the numbers `state`."""
    point = model.at(state)[0]
    empty = dict.fromkeys(model.infected, sympy.S.Zero)
    equations = balances(model, groups)
    rates = {x: _emptied(rate, empty, point) for x, rate in equations.items() if x not in empty}
    # A state that is empty only because a parameter is 0 still has a formula.
    zeros = [x for x in rates if point[x].is_zero]
    idle = dict.fromkeys(unreached(model, model.infected, zeros), sympy.S.Zero)
    unknowns, found = [x for x in rates if x not in idle], empty | idle
    rest = [rates[x].xreplace(idle) for x in unknowns]
    if unknowns:
        # A population's only occupied state holds all who were there at the start.
        alone = {
            own[0]: Symbol(f"{group.total}(0)")
            for group in groups
            if len(own := [x for x in group.states if x in unknowns]) == 1
        }
        starts = sympy.Matrix([alone.get(x, Symbol(f"{x}(0)")) for x in unknowns])
        root = steady_state(sympy.Matrix(rest), sympy.Matrix(unknowns), starts, point)
        if root is None:
            raise SweepError("No formula was found for the disease-free state.")
        found |= root
    found = {x: found[x] for x in equations}
    check(found.values(), point, state[model.positions(found)])
    return found


def unreached(
    model: SymbolicModel, absent: Collection[Symbol], among: Collection[Symbol]
) -> list[Symbol]:
    """The states `among` that nothing flows into, while they and the `absent` states are 0."""
    idle = [x for x in model.states if x in among]
    zeros = dict.fromkeys([*absent, *idle], sympy.S.Zero)
    staying = [x for x in idle if _emptied(model.rates[x], zeros, model.values) == 0]
    return idle if staying == idle else unreached(model, absent, staying)


def _emptied(rate: Expr, zeros: Point, point: Point) -> Expr:
    """With states at 0. A limited flow, min(I, c), is 0 then too."""
    rate = rate.xreplace(zeros)
    idle = [x for x in rate.atoms(sympy.Min) if 0 in x.args and number(x, point) == 0]
    return rate.xreplace(dict.fromkeys(idle, sympy.S.Zero))


def endemic(
    model: SymbolicModel,
    groups: Sequence[Population],
    absent: Collection[Symbol],
    known: Sequence[np.ndarray],
    simplified: Simplifier,
) -> EndemicFormulas:
    """The formulas, checked against the equations and the `known` equilibria of this kind."""
    zeros = dict.fromkeys(absent, sympy.S.Zero)
    equations = {x: rate.xreplace(zeros) for x, rate in balances(model, groups).items()}
    states = [x for x in equations if x not in zeros]
    if len(states) > _MOST_STATES:
        raise SweepError(f"With {len(states)} states they would be too long to be of use.")
    if not all(rate.is_rational_function(*states) for rate in equations.values()):
        raise SweepError("The rates are not ratios of polynomials in the states.")
    force, short = model.unused("lambda", "Phi", "Psi"), Abbreviations(states)
    # A total that obeys an equation of its own has its limit at every equilibrium.
    totals = {
        1 / sympy.Add(*group.states).xreplace(zeros): 1 / group.bound
        for group in groups
        if group.bound is not None and group.is_exact and len(group.states) > 1
    }
    parts = {x: by_states(rate.xreplace(totals), states) for x, rate in equations.items()}
    rates = {x: model.rates[x].xreplace(zeros).xreplace(totals) for x in states}
    shape = _force(model, rates)
    definition = sympy.Add(*(c * product for product, c in shape.items()))
    sides = [_with_force(part, shape, force, states) for part in parts.values()]
    sides.append({force: sympy.S.One} | {product: -c for product, c in shape.items()})
    hidden = [
        sympy.Add(*(short.hide(sympy.factor_terms(c)) * _hidden(x, short, force) for x, c in side))
        for side in (side.items() for side in sides)
    ]
    last, steps = _eliminated(dict(zip([*equations, force], hidden, strict=True)), states, force)
    coefficients = [short.show(factored(c)) for c in last]
    point = next(model.samples())[0]
    while coefficients and value(coefficients[0], point) == 0:
        coefficients.pop(0)
    if len(coefficients) < 2:
        raise SweepError("Elimination finds no equilibrium with infection.")
    if number(coefficients[0], model.values) < 0:
        coefficients = [-c for c in coefficients]
    root = factored(-last[-1] / last[-2]) if len(coefficients) == 2 else None
    solved: Point = {}
    formulas = dict(zeros)
    for state, step in reversed(steps):
        whole = step.xreplace(solved)
        solved[state] = factored(whole) if length(whole) < 6 * _LONGEST else whole
        forms = [solved[state], factored(step)]
        if root is not None and length(solved[state]) < 2 * _LONGEST:
            forms.insert(0, factored(solved[state].xreplace({force: root})))
        usable = (simplified(short.show(x)) for x in forms if length(x) < 2 * _LONGEST)
        first = next((x for x in usable if length(x) < _LONGEST), None)
        formulas[state] = simplified(short.show(shortest(*forms))) if first is None else first
    if not any(formula.has(*states) for formula in formulas.values()):
        formulas = {x: formulas[x] for x in equations}
    found = EndemicFormulas(
        force,
        simplified.plain(definition),
        [simplified(c) for c in coefficients if root is None],
        None if root is None else simplified(short.show(root)),
        formulas,
    )
    _check(model, found, known, simplified.values)
    return found


def _hidden(product: Expr, short: Abbreviations, force: Symbol) -> Expr:
    return product if product.has(force) else short.hide(product)


def _force(model: SymbolicModel, rates: Point) -> dict[Expr, Expr]:
    """The force of infection by its terms: the rate at which the infected drain a susceptible.

    Where the susceptibles are no state, an infected state stands in for it.
    """
    states, infected = list(rates), [x for x in rates if x in model.infected]
    for susceptible in (x for x in states if x not in infected):
        parts = by_states(rates[susceptible], states).items()
        if shape := {
            product / susceptible: -coefficient
            for product, coefficient in parts
            if sympy.numer(product).has(susceptible) and sympy.numer(product).has(*infected)
            if not number(coefficient, model.values) > 0
        }:
            return shape
    if not infected:
        raise SweepError("This pathogen has no state of its own.")
    return {infected[-1]: sympy.S.One}


def _with_force(
    parts: dict[Expr, Expr], shape: dict[Expr, Expr], force: Symbol, states: list[Symbol]
) -> dict[Expr, Expr]:
    """An equation's terms, with each multiple of (the force) times (a state) written as that."""
    parts = dict(parts)
    for state in states:
        if all(product * state in parts for product in shape):
            ratios = {factored(parts[x * state] / c) for x, c in shape.items()}
            if len(ratios) == 1:
                parts = {x: c for x, c in parts.items() if x / state not in shape}
                parts[force * state] = ratios.pop()
    return parts


def _eliminated(
    sides: Point, states: list[Symbol], force: Symbol
) -> tuple[list[Expr], list[tuple[Symbol, Expr]]]:
    """The coefficients of the polynomial in `force`, and each state in it and in later states.

    Each step solves an equation that is linear in a state, a x + b = 0, and puts x = -b/a into the
    others. Denominators, and factors that are 0 only without infection, are divided out. `sides`
    holds what is 0, by the state whose own equation it is.
    """
    constants = set().union(*(x.free_symbols for x in sides.values())) - {*states, force}
    ring, *symbols = sympy.ring([*states, force, *sorted(constants, key=str)], sympy.QQ)
    unknowns, last = dict(zip(states, symbols, strict=False)), symbols[len(states)]
    fractions = {x: sympy.fraction(sympy.together(side)) for x, side in sides.items()}
    equations = {x: ring(above) for x, (above, _) in fractions.items()}
    below = {x.as_base_exp()[0] for _, y in fractions.values() for x in sympy.Mul.make_args(y)}
    steps, divisors = [], [ring(x) for x in sorted(below, key=str) if x.is_Add]

    def cost(choice: tuple[Symbol, Symbol]) -> tuple[int, bool, int, int]:
        """A state's own equation is preferred, as in a derivation by hand."""
        owner, state = choice
        a = equations[owner].diff(unknowns[state])
        others = sum(a.degree(y) > 0 for y in unknowns.values())
        return others, owner != state, len(a), len(equations[owner])

    while True:
        divisors = [_reduced(x, []) for x in divisors if len(x) > 1]
        equations = {owner: _reduced(x, divisors) for owner, x in equations.items() if x}
        if not unknowns:
            break
        choices = [
            (o, x) for o in equations for x in unknowns if equations[o].degree(unknowns[x]) == 1
        ]
        if not choices:
            raise SweepError(_NO_FORMULA)
        owner, state = min(choices, key=cost)
        equation, x = equations.pop(owner), unknowns.pop(state)
        a, b = equation.diff(x), equation.coeff_wrt(x, 0)
        steps.append((state, -b.as_expr() / a.as_expr()))
        equations = {owner: _substituted(y, x, a, b) for owner, y in equations.items()}
        divisors = [_substituted(y, x, a, b) for y in divisors] + [a]
    if len(equations) != 1:
        raise SweepError(_NO_FORMULA)
    (left,) = equations.values()
    require_few(20 * len(left))
    if left.degree(last) > 1 and len(left) <= _MOST_TO_FACTOR:
        # A factor whose terms have one sign has no positive root.
        factors = [ring(x) for x, _ in sympy.factor_list(left.as_expr())[1] if x.has(force)]
        left = math.prod([x for x in factors if len({c > 0 for c in x.values()}) > 1] or factors)
    powers = reversed(range(left.degree(last) + 1 if len(left) > 1 else 0))
    return [left.coeff_wrt(last, k).as_expr() for k in powers], steps


def _substituted(
    equation: PolyElement, x: PolyElement, a: PolyElement, b: PolyElement
) -> PolyElement:
    """The numerator of `equation` at x = -b/a, by Horner's rule."""
    degree = max(equation.degree(x), 0)
    result = equation.coeff_wrt(x, degree)
    for power in reversed(range(degree)):
        require_few(len(result) * len(b) // 4)
        result = equation.coeff_wrt(x, power) * a ** (degree - power) - result * b
    return result


def _reduced(equation: PolyElement, pivots: list[PolyElement]) -> PolyElement:
    """Without the monomial that its terms share, and without the factors `pivots`."""
    if len(equation) > 1:
        equation = equation.quo_term((tuple(map(min, zip(*equation, strict=True))), sympy.QQ.one))
    for pivot in pivots:
        while 1 < len(pivot) < len(equation) and not (division := equation.div(pivot))[1]:
            equation = division[0]
    return equation


def _check(
    model: SymbolicModel, found: EndemicFormulas, known: Sequence[np.ndarray], values: Point
) -> None:
    """Each root must solve the equations, and each equilibrium found by search must be a root."""
    if found.root is None:
        numbers = [c.xreplace(values) for c in found.coefficients]
        roots = sympy.Poly(numbers, found.force).nroots(n=30, maxsteps=200)
    else:
        roots = [found.root.xreplace(values)]
    solutions = []
    for root in roots:
        point = values | {found.force: root}
        for x, formula in found.states.items():
            point[x] = formula.xreplace(point).expand()
        if all(point[x].is_finite for x in found.states) and _is_steady(model, found.states, point):
            solutions.append([complex(point[x]) for x in found.states])
        elif root.is_positive:
            raise SweepError("The formula that was derived did not pass its numerical check.")
    for state in known:
        wanted = state[model.positions(found.states)]
        if not any(np.allclose(x, wanted, 1e-5, 1e-9 * wanted.max()) for x in solutions):
            raise SweepError("The formula that was derived misses an equilibrium that was found.")
    if not solutions:
        raise SweepError("The formula that was derived has no value to check at these values.")


def _is_steady(model: SymbolicModel, states: Collection[Symbol], point: Point) -> bool:
    """Whether each rate is 0 beside its own terms, or beside what they are at a typical state."""
    typical = point | dict.fromkeys(states, precise(max(abs(complex(point[x])) for x in states)))
    for state in (x for x in states if x in model.core):
        parts = sympy.Add.make_args(model.rates[state])
        flows, usual = ([complex(x.xreplace(at)) for x in parts] for at in (point, typical))
        if not abs(sum(flows)) <= 1e-9 * sum(map(abs, flows)) + 1e-20 * sum(map(abs, usual)):
            return False
    return True
