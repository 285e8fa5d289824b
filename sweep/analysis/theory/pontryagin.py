"""The necessary conditions of Pontryagin's principle for a control problem, as formulas."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import sympy
from sympy import Expr, Symbol

from sweep.analysis.r0.closed_form import number
from sweep.analysis.theory.algebra import expanded
from sweep.analysis.theory.model import Point, SymbolicModel, check, precise, slope
from sweep.analysis.theory.signs import Signs
from sweep.arrays import Array, Parameters, Scalar, State
from sweep.compiler import Node, depends, flatten, jacobian, substitute
from sweep.control.controls import Controls
from sweep.control.goals import Constraint, Goal
from sweep.errors import SweepError
from sweep.expression import Expr as Formula
from sweep.expression import evaluate
from sweep.model import Inputs


@dataclass(frozen=True)
class ControlLaw:
    """How one control follows from the states and the adjoints.

    Attributes:
        slope: dH/du.
        kind: "interior" if H is a parabola in u that opens the right way, "linear" if H is linear
            in u, and "implicit" otherwise.
        formula: the control, for the first two kinds.
        proviso: what must be positive for the formula to hold, unless that is proved.
    """

    slope: Expr
    kind: str
    formula: Expr | None = None
    proviso: Expr | None = None


@dataclass(frozen=True)
class OptimalitySystem:
    """H = L + lambda . f, with d lambda/dt = -dH/dx, and lambda(T) the end cost's gradient.

    Attributes:
        costates: the symbol of each state's adjoint.
        rates, final: each adjoint's derivative, and its value at the end.
        laws: by control.
        multipliers: the symbol of each constraint's multiplier.
    """

    hamiltonian: Expr
    costates: dict[Symbol, Symbol]
    rates: dict[Symbol, Expr]
    final: dict[Symbol, Expr]
    laws: dict[Symbol, ControlLaw]
    multipliers: list[Symbol]


def optimality_system(
    model: SymbolicModel,
    controls: Controls,
    objective: Goal,
    constraints: Sequence[Constraint],
    *,
    sign: int,
) -> OptimalitySystem:
    """`sign` is 1 to minimise and -1 to maximise. Each constraint joins the objective."""
    nodes, graph = model.nodes, model.nodes.graph
    stem, nu = model.unused("lambda", "psi", "xi"), model.unused("nu", "kappa", "zeta")
    costates = {x: Symbol(f"{stem}_{x}") for x in model.states}
    multipliers = [Symbol(f"{nu}_{i + 1}") for i in range(len(constraints))]
    weights = [(sympy.S.One, objective)]
    for multiplier, c in zip(multipliers, constraints, strict=True):
        weights += [(sign * multiplier, c.lesser), (-sign * multiplier, c.greater)]
    inputs = Inputs(model.flat)
    u = nodes.p[[inputs.position(address) for address in controls.addresses]]
    following = _following(model, controls, u)
    costs = [_costs(model, goal) for _, goal in weights]
    # H and the end cost are each a sum of these factors times these nodes.
    factors = [*(weight for weight, _ in weights), *costates.values()]
    running = substitute([*(cost for cost, _ in costs), *nodes.rates], following)
    ending = graph.array([cost for _, cost in costs])
    parts, ends = model.formulas(running), model.formulas(ending)

    def derivative(formulas: list[Expr], x: Symbol, sign: int = 1) -> Expr:
        return _gathered([sign * f for f in factors], [slope(part, x) for part in formulas])

    symbols = [model.inputs[node] for node in u]
    hamiltonian = sympy.Add(*(f * part for f, part in zip(factors, parts, strict=True)))
    rates = {x: derivative(parts, x, -1) for x in model.states}
    final = {x: derivative(ends, x) for x in model.states}
    signs = Signs(model, general=True)
    laws = {
        x: _law(signs, x, derivative(parts, x), sign, (low, high))
        for x, low, high in zip(symbols, controls.lower, controls.upper, strict=True)
    }
    random = np.random.default_rng(0)
    for point, numbers in model.samples():
        point |= {x: precise(random.uniform(0.5, 2)) for x in [*multipliers, *costates.values()]}
        row = np.array([number(factor, point) for factor in factors])
        check([hamiltonian], point, row @ numbers(running))
        check(rates.values(), point, -row @ numbers(jacobian(running, nodes.y)))
        check(final.values(), point, row[: len(ends)] @ numbers(jacobian(ending, nodes.y)))
        check([law.slope for law in laws.values()], point, row @ numbers(jacobian(running, u)))
        for x, law in laws.items():
            _check_law(x, law, point, controls, symbols.index(x))
    return OptimalitySystem(hamiltonian, costates, rates, final, laws, multipliers)


def _following(model: SymbolicModel, controls: Controls, u: np.ndarray) -> Mapping[Node, Node]:
    """The parameters that are formulas in a control, each with its formula."""
    nodes = model.nodes
    inputs = Inputs(model.flat, [str(address) for address in controls.addresses])
    p = flatten(nodes.graph, inputs, u, np.concatenate([nodes.p, nodes.y0]))[0]
    moves = depends(p, u).any(axis=1)
    return dict(zip(nodes.p[moves], p[moves], strict=True))


def _costs(model: SymbolicModel, goal: Goal) -> tuple[Node, Node]:
    """The integrand and the end cost of a goal that is their sum."""
    nodes, flat = model.nodes, model.flat
    terms = goal.running | goal.terminal
    formulas = [term for term in terms.values() if not callable(term)]
    inner = nodes.graph.array([x.item() for x in nodes.formulas(formulas)])
    outer = nodes.graph.inputs("goal", len(terms))

    def value(t: Scalar, y: State, p: Parameters, y0: State, known: Array) -> Array:
        given: dict[Formula, Array] = {call: known[i] for i, call in enumerate(terms)}
        return jnp.asarray(evaluate(goal.tree, flat.scope(t, y, p, y0), t, given), dtype=float)

    whole = flatten(nodes.graph, lambda *x: [value(*x)], nodes.t, nodes.y, nodes.p, nodes.y0, outer)
    total, count, zero = whole[0].item(), len(goal.running), nodes.graph.const(0.0)
    weights = jacobian([total], outer[:count])[0]
    if count and depends(weights, outer).any():
        raise SweepError(
            f'"{goal.source}" is not a sum of integrals and an end cost, which the usual form of '
            "Pontryagin's principle needs."
        )
    integrand = sum((w * x for w, x in zip(weights, inner, strict=False)), zero)
    at_end = dict(zip(outer, [*[zero] * count, *inner[count:]], strict=True))
    return integrand, substitute([total], at_end)[0]


def _gathered(factors: Sequence[Expr], parts: Sequence[Expr]) -> Expr:
    """The sum of factor times part, in which a flow stands once: (lambda_I - lambda_S) flow."""
    weights = defaultdict(list)
    for factor, part in zip(factors, parts, strict=False):
        for term in sympy.Add.make_args(part):
            coefficient, flow = term.as_coeff_Mul()
            weights[flow].append(coefficient * factor)
    flows = defaultdict(list)
    for flow, own in weights.items():
        flows[sympy.Add(*own)].append(flow)
    return sympy.Add(*(weight * sympy.Add(*own) for weight, own in flows.items()))


def _law(signs: Signs, u: Symbol, first: Expr, sign: int, bounds: tuple) -> ControlLaw:
    low, high = (_bound(x) for x in bounds)
    second = expanded(slope(first, u))
    is_smooth = not any(x.has(u) for x in first.atoms(sympy.Piecewise))
    if not is_smooth or second.has(u) or first == 0:
        return ControlLaw(first, "implicit")
    if second == 0:
        ends = (low, high)[::sign]
        cases = sympy.Piecewise((ends[0], first > 0), (ends[1], first < 0), evaluate=False)
        return ControlLaw(first, "linear", cases)
    # The adjoints and multipliers have either sign, which `Signs` does not allow for.
    is_known = second.free_symbols <= {*signs.model.states, *signs.model.parameters}
    if is_known and signs.nonnegative(-sign * second):
        return ControlLaw(first, "implicit")
    rest = sympy.Add(*(_negated(x) for x in sympy.Add.make_args(first.xreplace({u: sympy.S.Zero}))))
    formula = sympy.Mul(rest, 1 / second, evaluate=not (rest.is_Add and second.is_Number))
    if low.is_finite:
        formula = sympy.Max(low, formula, evaluate=False)
    if high.is_finite:
        formula = sympy.Min(high, formula, evaluate=False)
    is_convex = is_known and signs.positive(sign * second)
    return ControlLaw(first, "interior", formula, None if is_convex else sign * second)


def _negated(term: Expr) -> Expr:
    """Minus a term, with the sign taken into its difference of adjoints."""
    for factor in sympy.Mul.make_args(term):
        if factor.is_Add and factor.as_coeff_Add()[0] == 0:
            return sympy.Mul(-factor, term / factor)
    return -term


def _bound(value: float) -> Expr:
    return sympy.Integer(int(value)) if float(value).is_integer() else sympy.Float(value)


def _check_law(u: Symbol, law: ControlLaw, point: Point, controls: Controls, i: int) -> None:
    """An interior formula must give the root of dH/du, or the bound that is nearest to it."""
    if law.kind == "interior":
        at_0, at_1 = (number(law.slope, point | {u: sympy.Integer(x)}) for x in (0, 1))
        root = np.clip(at_0 / (at_0 - at_1), controls.lower[i], controls.upper[i])
        check([law.formula], point, root)
