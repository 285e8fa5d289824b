"""A model's rates as exact formulas, with the means to check what is derived from them."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
import sympy
from numpy.typing import ArrayLike
from sympy import Expr, Symbol
from sympy.polys.polyerrors import BasePolynomialError

from sweep.analysis.r0.closed_form import exact, number
from sweep.analysis.r0.deadline import within
from sweep.analysis.r0.notation import Notation
from sweep.compiler import Unsupported, jacobian
from sweep.compiler.symbolic import to_sympy
from sweep.compiler.transforms import Nodes
from sweep.errors import SweepError
from sweep.model import Flat
from sweep.system.graph import ModelGraph
from sweep.system.node_values import NodeValues

# A number, or a formula, for each symbol.
Point = dict[Symbol, Expr]

# The processor time that one derivation may take.
SECONDS = 4.0
_MOST_STATES, _MOST_OPERATIONS = 40, 4000
# SymPy has no one error for an expression that it cannot handle.
_BEYOND_SYMPY = (
    ArithmeticError,
    AttributeError,
    BasePolynomialError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
)


def limited[T](work: Callable[[], T]) -> T:
    """`work()`. Raises `SweepError` if it runs out of time, or is beyond SymPy."""
    try:
        done = within(SECONDS, lambda: [work()])
    except SweepError:
        raise
    except Unsupported as reason:
        raise SweepError(f"There is no formula, because the model {reason}.") from None
    except _BEYOND_SYMPY:
        raise SweepError("The algebra could not be done for rates of this form.") from None
    if done is None:
        raise SweepError(f"The algebra ran out of time, after {SECONDS:g} seconds.")
    return done[0]


def precise(value: float) -> Expr:
    """A number with digits to spare, so that checking a formula adds no rounding of its own."""
    return sympy.Float(repr(float(value)), 40)


def check(formulas: Iterable[Expr], point: Point, expected: ArrayLike, size: float = 0) -> None:
    """Refuse formulas that lack the `expected` values. Errors far below `size` are rounding."""
    found, wanted = np.array([number(x, point) for x in formulas]), np.ravel(expected)
    size = max(size, np.abs(wanted[np.isfinite(wanted)]).max(initial=0))
    if not np.allclose(found, wanted, rtol=1e-7, atol=1e-11 * size):
        raise SweepError("The formula that was derived did not pass its numerical check.")


class SymbolicModel:
    """The equations with every definition spelled out, and decimals as fractions.

    Attributes:
        states, parameters: their symbols, in the model's order.
        timed: the symbols of the time and of the inputs.
        rates: the formula of each state's rate.
        infected, core: the infected states, and all the states but the counters.
        values: the model's number for each symbol but the states, at the starting time.
    """

    def __init__(self, flat: Flat) -> None:
        graph = ModelGraph.of(flat)
        if flat.states.size > _MOST_STATES or graph.size > _MOST_OPERATIONS:
            raise SweepError(
                f"Formulas are derived for models of up to {_MOST_STATES} states and "
                f"{_MOST_OPERATIONS} operations, and this one is larger."
            )
        self.flat, self.nodes, self.time = flat, graph.nodes(), flat.span()[0]
        self.is_autonomous = not (graph.is_timed or flat.events)
        self.notation = notation = Notation(flat, self.nodes)
        self.states, self.parameters = notation.states, notation.parameters
        self.infected = [self.states[i] for i in flat.infected]
        self.core = [self.states[i] for i in graph.core]
        starts = [Symbol(f"{state}(0)") for state in self.states]
        self.inputs = notation.inputs | dict(zip(self.nodes.y0, starts, strict=True))
        self._decimals: dict[Expr, Expr] = {}
        self.rates = dict(zip(self.states, self.formulas(self.nodes.rates), strict=True))
        now = {Symbol(name): float(series(self.time)) for name, series in flat.time_series.items()}
        now[notation.time] = self.time
        self.timed = list(now)
        given = zip([*self.parameters, *starts], [*flat.p, *flat.y0], strict=True)
        self.values: Point = {x: precise(value) for x, value in [*given, *now.items()]}
        for point, numbers in self.samples():
            check(self.rates.values(), point, numbers(self.nodes.rates))

    def formulas(self, nodes: Nodes) -> list[Expr]:
        """Of any nodes in the model's inputs."""
        found = to_sympy(nodes, self.inputs)
        for decimal in set().union(*(x.atoms(sympy.Float) for x in found)):
            if not (ratio := exact(decimal)).is_Integer:
                self._decimals |= {ratio: decimal, -ratio: -decimal}
        return list(map(exact, found))

    @functools.cached_property
    def sums(self) -> dict[Expr, Symbol]:
        """The model's names for sums of states, such as N."""
        defined = {k: node for k, node in self.notation.defined.items() if node.op == "add"}
        pairs = zip(self.formulas(list(defined.values())), defined, strict=True)
        return {x: Symbol(name) for x, name in pairs if set(x.args) <= set(self.states)}

    def named(self, formula: Expr) -> Expr:
        """With the model's decimals, and its names for sums, put back for print."""
        return formula.xreplace(self.sums).xreplace(self._decimals)

    def unused(self, *names: str, taken: Iterable[Symbol] = ()) -> Symbol:
        """The first of `names` that the model does not use, alone or with a subscript."""
        used = [*self.flat.names, *map(str, taken)]
        stems = (f"{names[0]}{'x' * n}" for n in itertools.count(1))
        for name in itertools.chain(names, stems):
            if not any(x == name or x.startswith(f"{name}_") for x in used):
                break
        return Symbol(name)

    def at(self, state: ArrayLike, p: np.ndarray | None = None) -> tuple[Point, NodeValues]:
        """The numbers of all symbols, and of the graph, at one state."""
        y, p = np.asarray(state, dtype=float), self.flat.p if p is None else p
        given = zip([*self.states, *self.parameters], map(precise, [*y, *p]), strict=True)
        return self.values | dict(given), NodeValues(self.nodes, self.time, y, p)

    def samples(self, empty: Iterable[Symbol] = ()) -> Iterator[tuple[Point, NodeValues]]:
        """`at` for points off the model's values, where no parameter of 0 can hide a mistake."""
        random, flat, kept = np.random.default_rng(0), self.flat, set(empty)
        present = np.array([state not in kept for state in self.states])
        for _ in range(2):
            y = np.abs(flat.y0) + 0.05 * (np.abs(flat.y0).max() or 1)
            p = np.where(flat.p == 0, 0.1, flat.p) * random.uniform(0.8, 1, flat.p.size)
            yield self.at(y * random.uniform(0.3, 1, y.size) * present, p)

    @functools.cached_property
    def jacobian_nodes(self) -> np.ndarray:
        return jacobian(self.nodes.rates, self.nodes.y)

    @functools.cached_property
    def jacobian(self) -> sympy.Matrix:
        """The derivative of each rate (a row) by each state."""
        rows = [[slope(rate, x) for x in self.states] for rate in self.rates.values()]
        for point, numbers in self.samples():
            check(itertools.chain(*rows), point, numbers(self.jacobian_nodes))
        return sympy.Matrix(rows)

    def positions(self, states: Iterable[Symbol]) -> list[int]:
        return [self.states.index(state) for state in states]


def slope(formula: Expr, x: Symbol) -> Expr:
    """The derivative by a real `x`. SymPy's own is slower, and takes symbols to be complex."""
    if not formula.has_free(x):
        return sympy.S.Zero
    if formula == x:
        return sympy.S.One
    args = formula.args
    if formula.is_Add:
        return sympy.Add(*(slope(term, x) for term in args))
    if formula.is_Mul:
        rest = (args[:i] + args[i + 1 :] for i in range(len(args)))
        return sympy.Add(*(sympy.Mul(slope(a, x), *b) for a, b in zip(args, rest, strict=True)))
    if formula.is_Pow and not formula.exp.has_free(x):
        return sympy.Mul(formula.exp, formula.base ** (formula.exp - 1), slope(formula.base, x))
    if isinstance(formula, sympy.Abs):
        return sympy.Piecewise((-slope(args[0], x), args[0] < 0), (slope(args[0], x), True))
    if isinstance(formula, sympy.Min | sympy.Max):
        first, others = args[0], formula.func(*args[1:])
        holds = first < others if isinstance(formula, sympy.Min) else first > others
        return sympy.Piecewise((slope(first, x), holds), (slope(others, x), True))
    return formula.diff(x)


def starred(states: Iterable[Symbol], stars: str = "*") -> Mapping[Symbol, Symbol]:
    """`S*` is the value of S at the disease-free state, and `S**` at an endemic one."""
    return {state: Symbol(f"{state}{stars}") for state in states}
