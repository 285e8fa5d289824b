"""Well-posedness: that no state turns negative, and the bounded region that solutions stay in."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import sympy
from sympy import Expr, Symbol

from sweep import typesetting
from sweep.analysis.r0.closed_form import number
from sweep.analysis.theory.algebra import by_states, collected, expanded, is_zero
from sweep.analysis.theory.model import SymbolicModel, check, precise
from sweep.analysis.theory.signs import Signs
from sweep.errors import SweepError
from sweep.numerics.patterns import irreducible_blocks


@dataclass(frozen=True)
class Population:
    """States between which individuals move, and their total N.

    Attributes:
        total: the symbol of N.
        rate: dN/dt.
        inflow, loss: A and m of the proved inequality dN/dt <= A - m N. Both are 0 for a total
            that never grows.
        bound: A/m, or else N(0); None if no bound was proved.
        is_exact: whether that inequality is an equation.
    """

    states: list[Symbol]
    total: Symbol
    rate: Expr
    inflow: Expr = sympy.S.Zero
    loss: Expr = sympy.S.Zero
    bound: Expr | None = None
    is_exact: bool = False

    @property
    def is_conserved(self) -> bool:
        return self.rate == 0


def boundary_rates(model: SymbolicModel) -> dict[Symbol, Expr]:
    """Each state's rate where that state is 0.

    If none is negative, the non-negative orthant is invariant (Nagumo's condition).
    """
    found = {}
    for state, node in zip(model.states, model.nodes.rates, strict=True):
        found[state] = model.rates[state].xreplace({state: sympy.S.Zero})
        for point, numbers in model.samples([state]):
            check([found[state]], point, numbers([node]))
    return found


def populations(signs: Signs) -> list[Population]:
    """The model's populations, each after those that feed it. Counters are left out of open ones.

    The bounds hold for non-negative states. The symbol N(0) of each gets its value in the model.
    """
    model, found, bounds = signs.model, list[Population](), dict[Symbol, Expr]()
    waiting = _groups(model)
    names = _names(model, waiting)
    while waiting:
        tried = [_best(signs, group, names[group[0]], bounds) for group in waiting]
        done = [x for x in tried if x.bound is not None] or tried
        waiting = [group for group, x in zip(waiting, tried, strict=True) if x not in done]
        found += done
        bounds |= {state: x.bound for x in done for state in x.states if x.bound is not None}
    for population in found:
        _check(signs, population, found)
    return found


def _groups(model: SymbolicModel) -> list[list[Symbol]]:
    """Two states are in one population if a term leaves the one and enters the other.

    The entries of a matrix of transfers, as for ageing, count as one term, with their own signs.
    """
    ends: dict[object, list[tuple[int, bool]]] = defaultdict(list)
    for i, rate in enumerate(model.rates.values()):
        for term in sympy.Add.make_args(expanded(rate)):
            coefficient, product = term.as_coeff_Mul()
            if product.has(*model.states):
                ends[product].append((i, coefficient > 0))
            factor, state = term.as_independent(*model.states, as_Add=False)
            if state in model.states and (size := number(factor, model.values)):
                for entry in (str(x) for x in factor.free_symbols if "," in str(x)):
                    ends[state, entry.partition("[")[0]].append((i, size > 0))
    linked = np.eye(len(model.states), dtype=bool)
    for sharing in ends.values():
        for i, gains in sharing:
            linked[i, [j for j, other in sharing if other != gains]] = True
    blocks = sorted(sorted(block.tolist()) for block in irreducible_blocks(linked))
    groups = [[model.states[i] for i in block] for block in blocks]
    return [group for group in groups if set(group) & set(model.core)]


def _names(model: SymbolicModel, groups: list[list[Symbol]]) -> dict[Symbol, Symbol]:
    """A name for each group's total, by its first state. That of Sv, Ev and Iv is N_v."""
    stem, several = model.unused("N", "P", "M"), [group for group in groups if len(group) > 1]
    names = {group[0]: group[0] for group in groups}
    marks = [_subscript(group) for group in several]
    for i, (group, mark) in enumerate(zip(several, marks, strict=True), 1):
        is_free = mark.isalpha() and marks.count(mark) == 1
        is_free = is_free and f"{stem}{mark}" not in model.flat.names
        names[group[0]] = Symbol(f"{stem}_{mark if is_free else i}") if len(several) > 1 else stem
    return names


def _subscript(states: list[Symbol]) -> str:
    """The subscript that all these states have, or nothing."""
    found = {name.below if (name := typesetting.parts(str(state))) else "" for state in states}
    return found.pop() if len(found) == 1 else ""


def _best(signs: Signs, group: list[Symbol], name: Symbol, bounds: dict) -> Population:
    """The group with its counters if that closes it, or else without them."""
    model = signs.model
    for states in group, [state for state in group if state in model.core]:
        rate = collected(sympy.Add(*(model.rates[state] for state in states)), model.states)
        if rate != 0 and rate.has(*model.states) and is_zero(rate):
            rate = sympy.S.Zero
        if rate == 0:
            break
    total = states[0] if len(states) == 1 else model.sums.get(sympy.Add(*states), name)
    population, start = Population(states, total, rate), Symbol(f"{total}(0)")
    model.values[start] = precise(model.flat.y0[model.positions(states)].sum())
    if rate != 0 and (linear := _linear_bound(signs, population, bounds)):
        inflow, loss = linear
        is_exact = is_zero(rate - inflow + loss * sympy.Add(*states))
        return replace(population, inflow=inflow, loss=loss, bound=inflow / loss, is_exact=is_exact)
    if signs.nonnegative(-rate):
        return replace(population, bound=start, is_exact=rate == 0)
    return population


def _linear_bound(signs: Signs, population: Population, bounds: dict) -> tuple[Expr, Expr] | None:
    """A and m > 0 with dN/dt <= A - m N, where the states of other populations are in `bounds`."""
    model, zero = signs.model, sympy.S.Zero
    parts = by_states(population.rate, model.states)
    inflow = parts.pop(sympy.S.One, zero)
    losses = {x: -parts.pop(x, zero) for x in population.states}
    crowded = [x for x in losses if signs.positive(-parts.get(x**2, zero))]
    crowding = {x: -parts.pop(x**2) for x in crowded}
    for product, coefficient in list(parts.items()):
        is_monomial = product.is_polynomial() and product.free_symbols <= bounds.keys()
        if is_monomial and signs.nonnegative(coefficient):
            inflow += parts.pop(product) * product.xreplace(bounds)
    if not signs.nonnegative(-sympy.Add(*(c * x for x, c in parts.items()))):
        return None
    rates = list(dict.fromkeys(rate for x, rate in losses.items() if x not in crowding))
    if not rates:
        # Crowding alone bounds the total, and any positive m will do.
        own = sympy.Add.make_args(losses[crowded[0]])
        rates = [sympy.Add(*filter(signs.positive, own)) or -sympy.Add(*own)]
    if not all(map(signs.positive, rates)):
        return None
    least: list[Expr] = []
    for rate in rates:
        if not any(signs.nonnegative(rate - other) for other in least):
            least = [other for other in least if not signs.nonnegative(other - rate)] + [rate]
    loss = sympy.Min(*least)
    # (m - d) x - c x^2 is at most (m - d)^2 / (4 c).
    inflow += sympy.Add(*((loss - losses[x]) ** 2 / (4 * c) for x, c in crowding.items()))
    if (inflow + loss).has(*model.timed) or inflow == 0 or not signs.nonnegative(inflow):
        return None
    return sympy.factor_terms(inflow), loss


def _check(signs: Signs, population: Population, found: list[Population]) -> None:
    model = signs.model
    rows = model.positions(population.states)
    for point, numbers in model.samples():
        rates = numbers(model.nodes.rates[rows])
        check([population.rate], point, rates.sum(), size := np.abs(rates).sum())
        if population.bound is None:
            continue
        if not signs.general:
            point = point | model.values
        inside = point | {
            state: x.bound.xreplace(point) / len(x.states) / 2
            for x in found
            if x.bound is not None and x is not population
            for state in x.states
        }
        slack = population.inflow - population.loss * sympy.Add(*population.states)
        if number(slack - population.rate, inside) < -1e-9 * size:
            raise SweepError("The bound that was derived did not pass its numerical check.")
