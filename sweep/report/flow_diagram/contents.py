"""What a flow diagram shows: a box for each state or array of states, and arrows with rates."""

import functools
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import sympy
from sympy.printing.latex import LatexPrinter

from sweep.analysis.r0.notation import Notation, latex, text
from sweep.compiler import Unsupported, depends
from sweep.compiler.symbolic import to_sympy
from sweep.errors import SweepError
from sweep.model import Flat
from sweep.report.names import Symbol
from sweep.system.pairing import Flow
from sweep.system.stoichiometry import Stoichiometry

_MOST_BOXES, _MOST_ARROWS, _MOST_ELEMENTS = 40, 120, 400
# An inflow that more states than this produce is drawn as coming from outside.
_MOST_PRODUCERS = 3
_ELEMENT = re.compile(r"(\w+)\[([\w,]+)\]")


class Formula(NamedTuple):
    """A name or a rate, as LaTeX's mathematics and as plain text."""

    latex: str
    text: str


class Arrow(NamedTuple):
    """All flows from one box to another, where None is the outside.

    With `is_production` the source makes what arrives and loses nothing, as in shedding.
    """

    source: str | None
    target: str | None
    rate: Formula
    is_production: bool = False


class Contents:
    """The boxes and arrows of a model. Raises `SweepError` where there is nothing to draw.

    Attributes:
        boxes: the label of each, by the name of its state.
        definitions: the names in the rates, such as N, each with its formula.
        infected: the boxes that hold an infected state.
        doubts: why the arrows may not be those that were meant.
    """

    def __init__(self, flat: Flat) -> None:
        shapes = flat.states.shapes
        if len(shapes) > _MOST_BOXES or flat.states.size > _MOST_ELEMENTS:
            raise SweepError(
                f"A flow diagram has room for {_MOST_BOXES} states, or arrays of "
                f"{_MOST_ELEMENTS} in all, and the model has more."
            )
        self._flat, self._found = flat, Stoichiometry.of(flat)
        self._notation = Notation(flat, self._found.nodes)
        # A definition such as N keeps its name. A word, or a whole rate, is spelled out.
        rates = {flow.rate for flow in self._found.flows}
        defined = {
            node: sympy.Symbol(name)
            for name, node in reversed(self._notation.defined.items())
            if node.args and not node.truth and node not in rates and Symbol(name).tex()
        }
        self._symbols, self._used = defined | self._notation.inputs, set[str]()
        self._names = [label.partition("[")[0] for label in flat.states.labels]
        self._places = {name: i for i, name in enumerate([*flat.definition_shapes, *shapes], 1)}
        self.doubts, self.infected = self._found.doubts, {self._names[i] for i in flat.infected}
        self.boxes = {
            name: self._formula(sympy.Symbol(f"{name}[i]" if shape else name))
            for name, shape in shapes.items()
        }
        try:
            self.arrows = self._arrows()
        except Unsupported as reason:
            raise SweepError(f"The flows cannot be drawn, because the model {reason}.") from None
        self.definitions: list[tuple[Formula, Formula]] = []
        # The last first, since a definition may use those before it.
        for node in sorted(defined, key=lambda node: -node.id):
            if defined[node].name in self._used:
                others = {x: symbol for x, symbol in self._symbols.items() if x is not node}
                sides = defined[node], to_sympy([node], others)[0]
                self.definitions.insert(0, (self._formula(sides[0]), self._formula(sides[1])))
        if not 0 < len(self.arrows) <= _MOST_ARROWS:
            count = len(self.arrows)
            raise SweepError(
                f"A flow diagram has 1 to {_MOST_ARROWS} arrows, and this has {count}."
            )

    def _arrows(self) -> list[Arrow]:
        # By the ends of an arrow, and then by the element of an array.
        rates: dict[tuple, dict[int, sympy.Expr]] = defaultdict(dict)
        for flow in self._found.flows:
            for source, target, rate, is_production in self._parts(flow):
                ends = [i for i in (source, target) if i is not None]
                element = next(
                    (i for i in ends if self._flat.states.shapes[self._names[i]]), ends[0]
                )
                names = (None if i is None else self._names[i] for i in (source, target))
                known, at = (
                    rates[*names, is_production],
                    self._flat.states.slices[self._names[element]],
                )
                known[element - at.start] = known.get(element - at.start, 0) + rate
        return [
            Arrow(source, target, self._rate(elements, source, target), is_production)
            for (source, target, is_production), elements in rates.items()
        ]

    def _parts(self, flow: Flow) -> Iterator[tuple[int | None, int | None, sympy.Expr, bool]]:
        """A flow as arrows, each with the amount that it moves."""
        rate, *amounts = to_sympy([flow.rate, *flow.changes.values()], self._symbols)
        changes = dict(zip(flow.changes, amounts, strict=True))
        source, target = flow.source, flow.target
        if source is not None and target is not None:
            lost, gained = -changes.pop(source), changes.pop(target)
            if lost == gained or not (lost.is_number and gained.is_number):
                yield source, target, rate * (gained if lost == gained else 1), False
            else:
                yield source, None, lost * rate, False
                yield source, target, gained * rate, True
        elif target is not None and (shares := self._producers(flow, target, rate)):
            gained = changes.pop(target)
            yield from ((i, target, gained * share, True) for i, share in shares.items())
        for state, change in changes.items():
            if change.could_extract_minus_sign():
                yield state, None, -change * rate, False
            else:
                yield None, state, change * rate, False

    def _producers(self, flow: Flow, target: int, rate: sympy.Expr) -> dict[int, sympy.Expr]:
        """The part of an inflow that each state makes, if each term is due to one other box."""
        used = np.flatnonzero(depends([flow.rate], self._found.nodes.y)[0]).tolist()
        states = {self._notation.states[i]: i for i in used}
        if len(used) > _MOST_PRODUCERS or self._names[target] in (self._names[i] for i in used):
            return {}
        shares: dict[int, sympy.Expr] = defaultdict(int)
        for term in sympy.Add.make_args(rate):
            if len(own := term.free_symbols & states.keys()) != 1:
                return {}
            shares[states[own.pop()]] += term
        return shares

    def _rate(self, elements: Mapping[int, sympy.Expr], *ends: str | None) -> Formula:
        """One formula for all elements, in the index i; or failing that the first, and dots."""
        rates = {i: min(sympy.factor_terms(x), x, key=sympy.count_ops) for i, x in elements.items()}
        (first, rate), *others = sorted(rates.items())
        sizes = [int(np.prod(self._flat.states.shapes[end])) for end in ends if end]
        if not others:
            return self._formula(rate)
        general = _with_index(rate, first, max(sizes))
        if all(_for_element(general, i, max(sizes)) == x for i, x in rates.items()):
            return self._formula(general)
        one = self._formula(rate)
        return Formula(rf"{one.latex},\ \ldots", f"{one.text}, ...")

    def _formula(self, rate: sympy.Expr) -> Formula:
        """Papers put the rates first, as in `(1 - p) gamma I`, and then the states in order."""
        self._used |= {x.name for x in rate.free_symbols}
        places = {x: self._places.get(x.name.partition("[")[0], 0) for x in rate.free_symbols}
        shown = {x: _Typeset.of(_latex(x), place) for x, place in places.items()}
        sums = {
            x: _Typeset.of(rf"\left({latex(x.xreplace(shown))}\right)", -1)
            for product in rate.atoms(sympy.Mul)
            for x in product.args
            if x.is_Add and not any(places[symbol] for symbol in x.free_symbols)
        }
        return Formula(latex(rate.xreplace(sums | shown)), text(rate))


class _Typeset(sympy.Symbol):
    """A piece of LaTeX with its place in a product. SymPy orders factors by their names."""

    @staticmethod
    def of(latex: str, place: int) -> _Typeset:
        return _Typeset(f"{place + 1:06}{latex}")

    def _latex(self, printer: LatexPrinter) -> str:
        return self.name[6:]


def _latex(symbol: sympy.Symbol) -> str:
    """With an element's index as a subscript, and a word set apart from its neighbours."""
    element = _ELEMENT.fullmatch(symbol.name)
    whole = latex(sympy.Symbol(element[1]) if element else symbol)
    if element:
        index = element[2] if any(map(str.isdigit, element[2])) else element[2].replace(",", "")
        has_subscript = "_{" in whole and whole.endswith("}")
        whole = f"{whole[:-1]},{index}}}" if has_subscript else f"{whole}_{{{index}}}"
    return rf"\,{whole}\," if whole.startswith(r"\mathit") else whole


class _SumOverJ(sympy.Function):
    def _latex(self, printer: LatexPrinter) -> str:
        return rf"\Sigma_{{j}} {printer.parenthesize(self.args[0], 50, strict=True)}"


def _reindexed(rate: sympy.Expr, indices: Mapping[str, str]) -> sympy.Expr:
    found = ((x, _ELEMENT.fullmatch(x.name)) for x in rate.free_symbols)
    return rate.xreplace(
        {
            x: sympy.Symbol(f"{m[1]}[{','.join(indices.get(k, k) for k in m[2].split(','))}]")
            for x, m in found
            if m
        }
    )


def _with_index(rate: sympy.Expr, element: int, size: int) -> sympy.Expr:
    """A guess at the formula for any element i, from that of one. Sums over all become one in j."""
    other = str((element + 1) % size)

    def summed(total: sympy.Expr) -> sympy.Expr:
        for term in total.args:
            general = _reindexed(term, {other: "j"})
            if _written_out(size, general) == total:
                return _SumOverJ(general)
        return total

    rate = rate.replace(lambda x: x.is_Add and len(x.args) == size, summed)
    return _reindexed(rate, {str(element): "i"})


def _written_out(size: int, term: sympy.Expr) -> sympy.Expr:
    return sympy.Add(*(_reindexed(term, {"j": str(j)}) for j in range(size)))


def _for_element(general: sympy.Expr, element: int, size: int) -> sympy.Expr:
    one = _reindexed(general, {"i": str(element)})
    return one.replace(_SumOverJ, functools.partial(_written_out, size))
