"""A model's equations and its R0 as SymPy expressions; `text` and `latex` print them.

Symbols have the model's labels as names. `S*` is a disease-free value, `S(0)` an initial one.
"""

import contextlib
import functools
import math
from dataclasses import dataclass, field

import numpy as np
import sympy
from sympy import Expr, Matrix

from sweep.analysis.r0.closed_form import SymbolicGeneration, number, positive_factors, steady_state
from sweep.analysis.r0.deadline import within
from sweep.analysis.r0.derivation import Derivation
from sweep.analysis.r0.next_generation import R0Values
from sweep.analysis.r0.notation import Notation, inflows, latex, text
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.arrays import Array
from sweep.compiler import Unsupported, depends, order
from sweep.compiler.symbolic import to_sympy
from sweep.errors import SweepError
from sweep.model import Flat
from sweep.numerics.patterns import irreducible_blocks
from sweep.system.graph import ModelGraph
from sweep.waiting import stage

__all__ = [
    "R0Formulas",
    "SymbolicEquations",
    "equations",
    "formulas",
    "latex",
    "new_infections",
    "text",
]

# A disease-free value with more operations than this keeps its symbol in R0.
_SHORT = 12
# So does the sum of more initial values than this, which would stand in every entry of F and K.
_FEW = 3


@dataclass(frozen=True)
class SymbolicEquations:
    """The rate of each state, and the definitions that the rates may use, by label."""

    rates: dict[str, Expr]
    definitions: dict[str, Expr]


@dataclass
class R0Formulas:
    """What could be derived; `note` says why anything is None.

    Attributes:
        infected: the labels of the rows and columns of the matrices.
        F, V, K: SymPy matrices at the disease-free state, with K = F V^-1.
        r0, pathogens: R0, overall and by pathogen, each checked against its number.
        where: a formula, or failing that a number, for each symbol such as `S*` in all these.
    """

    infected: list[str]
    F: Matrix | None = None
    V: Matrix | None = None
    K: Matrix | None = None
    r0: Expr | None = None
    pathogens: dict[str, Expr] = field(default_factory=dict)
    where: dict[Expr, Expr] = field(default_factory=dict)
    note: str = ""


def equations(flat: Flat) -> SymbolicEquations:
    """Raises `SweepError` for a model that uses an operation with no formula."""
    try:
        nodes = ModelGraph.of(flat).nodes()
        notation = Notation(flat, nodes)
        by_state = dict(zip(flat.states.labels, notation.expressions(nodes.rates), strict=True))
        return SymbolicEquations(by_state, notation.definitions())
    except Unsupported as reason:
        raise SweepError(f"The equations cannot be shown, because the model {reason}.") from None


def new_infections(r0: ReproductionNumber) -> dict[str, Expr]:
    """The new infections of each state that has any; empty if they have no formula."""
    derivation = r0.derivation
    return inflows(r0.flat, derivation.nodes, derivation.new_infections) if derivation else {}


@stage("deriving formulas")
def formulas(
    r0: ReproductionNumber, time: float | None = None, *, seconds: float = 4
) -> R0Formulas:
    """F, V, K and R0, checked at the model's values and at `time` (by default, the start)."""
    flat = r0.flat
    result = R0Formulas([flat.states.labels[i] for i in flat.infected])
    t = flat.span()[0] if time is None else time
    derivation = r0.derivation
    if derivation is None or any(node.op == "result" for node in order(derivation.nodes.rates)):
        result.note = "R0 has no formula, because the model uses an operation that has none."
        return result
    numbers, state = r0.at(t)
    algebra = _Algebra(flat, derivation, t, state)
    # Half of the time may go to the disease-free state, without which R0 is still useful.
    solved = {}
    with contextlib.suppress(Unsupported):
        solved = within(seconds / 2, algebra.disease_free) or {}
    try:
        if not within(seconds, lambda: algebra.fill(result, solved, numbers)):
            result.note = f"No closed form of R0 was found within {seconds:g} seconds."
    except Unsupported as reason:
        result.note = f"R0 has no formula, because the model {reason}."
    used = [x for x in (result.F, result.V) if x is not None]
    symbols = set().union(*(matrix.free_symbols for matrix in used))
    result.where = {x: solved.get(x, algebra.values[x]) for x in algebra.starred if x in symbols}
    return result


class _Algebra:
    """The symbolic work, with the number that each symbol has at the disease-free `state`."""

    def __init__(self, flat: Flat, derivation: Derivation, t: float, state: np.ndarray) -> None:
        self.derivation, self.flat = derivation, flat
        notation, labels = Notation(flat, derivation.nodes), self.flat.states.labels
        self.starred = [sympy.Symbol(f"{label}*") for label in labels]
        initial = [sympy.Symbol(f"{label}(0)") for label in labels]
        self.at_rest = notation.inputs | dict(zip(derivation.nodes.y, self.starred, strict=True))
        self.at_start = notation.inputs | dict(zip(derivation.nodes.y0, initial, strict=True))
        symbols = [notation.time, *notation.parameters, *initial, *self.starred]
        numbers = map(sympy.Float, [t, *self.flat.p, *self.flat.y0, *state])
        self.values = dict(zip(symbols, numbers, strict=True))
        for name, series in flat.time_series.items():
            self.values[sympy.Symbol(name)] = sympy.Float(float(series(t)))

    def disease_free(self) -> dict[Expr, Expr]:
        """A formula for each occupied state that has one."""
        d = self.derivation
        states = sympy.Matrix([self.starred[i] for i in d.occupied])
        starts = sympy.Matrix(to_sympy(d.start[d.occupied], self.at_start))
        if self.flat.declares_disease_free:
            return dict(zip(states, starts, strict=True))
        growth = d.growth[np.isin(d.uninfected, d.occupied)]
        coupled = depends(growth, d.nodes.y[d.occupied])
        rates, solved = sympy.Matrix(to_sympy(growth, self.at_rest)), dict[Expr, Expr]()
        for block in irreducible_blocks(coupled | coupled.T):
            rows = block.tolist()
            root = steady_state(rates[rows, :], states[rows, :], starts[rows, :], self.values)
            solved |= {x: positive_factors(y, self.values) for x, y in (root or {}).items()}
        return solved

    def _upright(self, formula: Expr) -> Expr:
        return positive_factors(formula, self.values)

    def fill(self, result: R0Formulas, solved: dict[Expr, Expr], numbers: R0Values) -> bool:
        """Set each formula as it is found, so that those stand if time runs out."""
        flat, size = self.flat, len(self.flat.infected)
        short = {x: value for x, value in solved.items() if _is_short(value)}
        new, transitions = (
            sympy.Matrix(size, size, to_sympy(nodes, self.at_rest)).applyfunc(
                lambda entry: _simplest(entry, short)
            )
            for nodes in (self.derivation.new, self.derivation.transitions)
        )
        result.F, result.V = new.applyfunc(self._upright), transitions.applyfunc(self._upright)
        if numbers.status:
            result.note = "R0 has no value here to check a formula against."
            return True
        generation = SymbolicGeneration(new, transitions)
        result.K = generation.matrix().applyfunc(self._upright)

        def checked(states: np.ndarray, value: Array) -> Expr | None:
            root = generation.radius(np.searchsorted(flat.infected, states).tolist(), self.values)
            if root is None:
                result.note = "R0 has no closed form: it is a root of a polynomial above degree 2."
            elif not math.isclose(number(root := self._upright(root), self.values), value):
                result.note = "The formula found for R0 does not give its value, and is left out."
                return None
            return root

        for name, states in flat.pathogens.items():
            if (root := checked(states, numbers.pathogens[name])) is not None:
                result.pathogens[name] = root
        result.r0 = checked(flat.infected, numbers.overall)
        return True


def _is_short(value: Expr) -> bool:
    initial = sum(symbol.name.endswith("(0)") for symbol in value.free_symbols)
    return sympy.count_ops(value) <= _SHORT and initial <= _FEW


def _simplest(entry: Expr, known: dict[Expr, Expr]) -> Expr:
    """With the disease-free values put in, and what then cancels taken out."""
    entry = sympy.factor_terms(entry).xreplace(known)
    if entry.is_Mul:
        return sympy.Mul(*(_simplest(factor, {}) for factor in entry.args))
    if entry.is_Pow:
        return _simplest(entry.base, {}) ** entry.exp
    return _shorter(entry) if entry.is_Add else entry


@functools.lru_cache(1024)
def _shorter(total: Expr) -> Expr:
    """A sum, or its factors. The same total population may stand in every entry of F."""
    is_plain = all(term.is_Symbol for term in total.args)
    if is_plain or total.has(sympy.Float) or sympy.count_ops(total) > 60:
        return total
    return min(total, sympy.factor(total), key=sympy.count_ops)
