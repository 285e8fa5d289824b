"""A model's equations and its R0 as SymPy expressions; `text` and `latex` print them.

Symbols have the model's labels as names. `S*` is a disease-free value, `S(0)` an initial one.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import sympy

from sweep.analysis.r0.closed_form import NextGeneration, number, steady_state
from sweep.analysis.r0.deadline import within
from sweep.analysis.r0.derivation import Derivation
from sweep.analysis.r0.notation import Notation, latex, text
from sweep.analysis.r0.terms import Rates
from sweep.analysis.r0.threshold import R0Values, Threshold
from sweep.compiler import Unsupported, depends, order
from sweep.compiler.symbolic import to_sympy
from sweep.errors import SweepError
from sweep.model import Flat
from sweep.numerics.patterns import irreducible_blocks

__all__ = ["Equations", "Formulas", "equations", "formulas", "latex", "new_infections", "text"]

# A disease-free value with more operations than this keeps its symbol in R0.
_SHORT = 12
# So does the sum of more initial values than this, which would stand in every entry of F and K.
_FEW = 3


@dataclass(frozen=True)
class Equations:
    """The rate of each state, and the definitions that the rates may use, by label."""

    rates: dict[str, Any]
    definitions: dict[str, Any]


@dataclass
class Formulas:
    """What could be derived; `note` says why anything is None.

    Attributes:
        infected: the labels of the rows and columns of the matrices.
        F, V, K: SymPy matrices at the disease-free state, with K = F V^-1.
        r0, pathogens: R0, overall and by pathogen, each checked against its number.
        where: a formula, or failing that a number, for each symbol such as `S*` in all these.
    """

    infected: list[str]
    F: Any = None
    V: Any = None
    K: Any = None
    r0: Any = None
    pathogens: dict[str, Any] = field(default_factory=dict)
    where: dict[Any, Any] = field(default_factory=dict)
    note: str = ""


def equations(flat: Flat) -> Equations:
    """Raises `SweepError` for a model that uses an operation with no formula."""
    try:
        rates = Rates(flat)
        notation = Notation(rates)
        by_state = dict(zip(flat.states.labels, notation.expressions(rates.field), strict=True))
        return Equations(by_state, notation.definitions())
    except Unsupported as reason:
        raise SweepError(f"The equations cannot be shown, because the model {reason}.") from None


def new_infections(threshold: Threshold) -> dict[str, Any]:
    """The new infections of each state that has any; empty if they have no formula."""
    derivation, flat = threshold.derivation, threshold.flat
    if derivation is None:
        return {}
    states = [i for i in flat.infected if not derivation.new_infections[i].equals(0)]
    inflows = Notation(derivation.rates).spelled_out(derivation.new_infections[states])
    if not flat.declares_new_infections:
        inflows = [min(x, sympy.factor_terms(x), key=sympy.count_ops) for x in inflows]
    return {flat.states.labels[i]: inflow for i, inflow in zip(states, inflows, strict=True)}


def formulas(threshold: Threshold, time: float | None = None, *, seconds: float = 4) -> Formulas:
    """F, V, K and R0, checked at the model's values and at `time` (by default, the start)."""
    flat = threshold.flat
    result = Formulas([flat.states.labels[i] for i in flat.infected])
    t = flat.span()[0] if time is None else time
    derivation = threshold.derivation
    if derivation is None or any(node.op == "result" for node in order(derivation.rates.field)):
        result.note = "R0 has no formula, because the model uses an operation that has none."
        return result
    numbers, state = threshold.at(t)
    algebra = _Algebra(derivation, t, state)
    # Half of the time may go to the disease-free state, without which R0 is still useful.
    solved = within(seconds / 2, algebra.disease_free) or {}
    if not within(seconds, lambda: algebra.fill(result, solved, numbers)):
        result.note = f"No closed form of R0 was found within {seconds:g} seconds."
    used = [x for x in (result.F, result.V) if x is not None]
    symbols = set().union(*(matrix.free_symbols for matrix in used))
    result.where = {x: solved.get(x, algebra.values[x]) for x in algebra.starred if x in symbols}
    return result


class _Algebra:
    def __init__(self, derivation: Derivation, t: float, state: np.ndarray) -> None:
        self.derivation, self.flat = derivation, derivation.rates.flat
        notation, labels = Notation(derivation.rates), self.flat.states.labels
        self.starred = [sympy.Symbol(f"{label}*") for label in labels]
        initial = [sympy.Symbol(f"{label}(0)") for label in labels]
        self.at_rest = notation.inputs | dict(zip(derivation.rates.y, self.starred, strict=True))
        self.at_start = notation.inputs | dict(zip(derivation.rates.y, initial, strict=True))
        symbols = [notation.time, *notation.parameters, *initial, *self.starred]
        numbers = map(sympy.Float, [t, *self.flat.p, *self.flat.y0, *state])
        self.values = dict(zip(symbols, numbers, strict=True))

    def disease_free(self) -> dict[Any, Any]:
        """A formula for each occupied state that has one."""
        d = self.derivation
        states = sympy.Matrix([self.starred[i] for i in d.occupied])
        starts = sympy.Matrix(to_sympy(d.start[d.occupied], self.at_start))
        if self.flat.declares_disease_free:
            return dict(zip(states, starts, strict=True))
        growth = d.growth[np.isin(d.living, d.occupied)]
        coupled = depends(growth, d.rates.y[d.occupied])
        rates, solved = sympy.Matrix(to_sympy(growth, self.at_rest)), {}
        for block in irreducible_blocks(coupled | coupled.T):
            rows = block.tolist()
            root = steady_state(rates[rows, :], states[rows, :], starts[rows, :], self.values)
            solved.update(root or {})
        return solved

    def fill(self, result: Formulas, solved: dict[Any, Any], numbers: R0Values) -> bool:
        """Set each formula as it is found, so that those stand if time runs out."""
        flat, size = self.flat, len(self.flat.infected)
        short = {x: value for x, value in solved.items() if _is_short(value)}
        new, transitions = (
            sympy.Matrix(size, size, to_sympy(nodes, self.at_rest)).applyfunc(
                lambda entry: _simplest(entry, short)
            )
            for nodes in (self.derivation.new, self.derivation.transitions)
        )
        result.F, result.V = new, transitions
        if numbers.status:
            result.note = "R0 has no value here to check a formula against."
            return True
        generation = NextGeneration(new, transitions)
        result.K = generation.matrix()

        def checked(states: np.ndarray, value: jax.Array) -> Any:
            root = generation.radius(np.searchsorted(flat.infected, states).tolist(), self.values)
            if root is None:
                result.note = "R0 has no closed form: it is a root of a polynomial above degree 2."
            elif not math.isclose(number(root, self.values), value, rel_tol=1e-9):
                result.note = "The formula found for R0 does not give its value, and is left out."
                return None
            return root

        for name, states in flat.pathogens.items():
            if (root := checked(states, numbers.pathogens[name])) is not None:
                result.pathogens[name] = root
        result.r0 = checked(flat.infected, numbers.overall)
        return True


def _is_short(value: Any) -> bool:
    initial = sum(symbol.name.endswith("(0)") for symbol in value.free_symbols)
    return sympy.count_ops(value) <= _SHORT and initial <= _FEW


def _simplest(entry: Any, known: dict[Any, Any]) -> Any:
    """With the disease-free values put in, and what then cancels taken out."""
    entry = sympy.factor_terms(entry).xreplace(known)
    if entry.is_Mul:
        return sympy.Mul(*(_simplest(factor, {}) for factor in entry.args))
    if entry.is_Pow:
        return _simplest(entry.base, {}) ** entry.exp
    if not entry.is_Add or entry.has(sympy.Float) or sympy.count_ops(entry) > 60:
        return entry
    return min(entry, sympy.factor(entry), key=sympy.count_ops)
