"""Which states are compartments, and which of them the equations may take below 0.

Both follow from the signs of the terms of the rates, with parameters and states taken as positive.
A compartment is an infected state, or one that a flow links with another: a term that one of them
loses, the other gains. The states of an oscillator or of the Lorenz system have no such flows.
"""

from collections import defaultdict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, State
from sweep.compiler import Node, Unsupported, depends, downstream, order
from sweep.model import Flat
from sweep.system.base import Watch
from sweep.system.graph import ModelGraph
from sweep.system.nodes import ModelNodes

# A sum that would make a product longer than this stays whole, as one factor.
_MOST_TERMS = 16
# So many flags fit into one number, even in single precision.
_BITS = 24
_CHOICES = ("select", "min", "max")


class Monomial(NamedTuple):
    """A product. `doubtful` says that its sign rests on a value, as that of `(1 - p)*I` does."""

    sign: int
    factors: frozenset[Node]
    divisors: frozenset[Node] = frozenset()
    doubtful: bool = False

    def times(self, other: Monomial) -> Monomial:
        factors, divisors = self.factors | other.factors, self.divisors | other.divisors
        return Monomial(self.sign * other.sign, factors, divisors, self.doubtful or other.doubtful)


class Compartments:
    """The signs in a model's rates. The attributes have an entry, or a row, for each state.

    Attributes:
        is_compartment: see above.
        may_overdraw: it has a loss that goes on when it is empty, or an event sets it.
        overdraws: the same, without the terms that are losses only at unusual values.
        may_dip: it may go below 0 and come back within one step: an event sets it, or it overdraws
            and also gains when it is empty, at a balance that changes as the run goes on.
        is_signed: it overdraws and is no compartment, so either sign is normal for it.
        keeps_sign: it is a factor of every term of its rate, so it never reaches 0.
        gains: whether it has a gain that grows with each state (a column). It is filled in only
            for a model that names no infected states.
        names: of the states, single or arrays, that hold a compartment.
    """

    @staticmethod
    def of(flat: Flat) -> Compartments:
        return ModelGraph.of(flat).kept(Compartments, lambda: Compartments(flat))

    def __init__(self, flat: Flat) -> None:
        size, self._states = flat.y0.size, flat.states
        self.is_compartment = np.isin(range(size), flat.infected)
        self.may_overdraw, self.overdraws = np.ones(size, bool), np.zeros(size, bool)
        self.may_dip, self.keeps_sign = np.zeros(size, bool), np.zeros(size, bool)
        self.gains = np.zeros((size, size), bool)
        try:
            self._read(ModelGraph.of(flat).outline(), not len(flat.infected))
        except Unsupported:
            self.is_compartment |= bool(len(flat.infected))
        self.is_signed = self.overdraws & ~self.is_compartment
        for address in (address for event in flat.events for address in event.changes):
            if address.name in flat.states.shapes:
                positions = flat.states.positions(address.name, address.index)
                self.may_overdraw[positions] = self.may_dip[positions] = True
        shapes = flat.states.shapes
        self.names = [x for x in shapes if self.is_compartment[flat.states.slices[x]].any()]

    def _read(self, nodes: ModelNodes, with_gains: bool) -> None:
        moving = downstream(order(nodes.rates), nodes.y)
        terms, changing = _Expansion(moving), downstream(order(nodes.rates), [nodes.t, *nodes.y])
        rates = [terms.of_rate(rate) for rate in nodes.rates]
        # By what the two ends of a flow have in common: the states that gain it, and that lose it.
        exact: dict[tuple, tuple[set[int], set[int]]] = defaultdict(lambda: (set(), set()))
        alike: dict[frozenset, tuple[set[int], set[int]]] = defaultdict(lambda: (set(), set()))
        for i, (state, rate) in enumerate(zip(nodes.y, rates, strict=True)):
            unlimited = [term for term in rate if state not in term.factors]
            self.keeps_sign[i] = not unlimited
            self.may_overdraw[i] = any(term.sign < 0 or term.doubtful for term in unlimited)
            self.overdraws[i] = any(term.sign < 0 and not term.doubtful for term in unlimited)
            is_drained = any(term.sign < 0 and not term.factors & moving for term in unlimited)
            is_refilled = any(term.sign > 0 or term.doubtful for term in unlimited)
            if (self.overdraws[i] or is_drained) and is_refilled:
                self.may_dip[i] = any((x.factors | x.divisors) & changing for x in unlimited)
            for term in rate:
                exact[term.factors, term.divisors][term.sign < 0].add(i)
                alike[term.factors & moving][term.sign < 0].add(i)
            if with_gains:
                factors = [x for term in rate if term.sign > 0 for x in term.factors & moving]
                self.gains[i] = depends(factors, nodes.y).any(axis=0)
        # A flow may be split or scaled on its way. That is plain for a contact between two states,
        # and for what comes out of a known compartment.
        contacts = [ends for factors, ends in alike.items() if len(factors) > 1]
        for gain, loss in (*exact.values(), *contacts):
            if gain and loss and len(gain | loss) > 1:
                self.is_compartment[list(gain | loss)] = True
        while fed := [
            i
            for factors, (gain, loss) in alike.items()
            if factors and self.is_compartment[list(loss)].any()
            for i in gain
            if not self.is_compartment[i]
        ]:
            self.is_compartment[fed] = True

    @property
    def watch(self) -> Watch:
        suspects = np.flatnonzero(self.is_compartment & self.may_overdraw)
        return Watch(suspects, self.may_dip[suspects], self._flags)

    def _flags(self, lowest: State, y0: State, tolerances: Array) -> jax.Array:
        """A bit for each of `names` that did not start below 0, yet fell further than noise can."""
        if not self.names:
            return jnp.zeros(0)
        (rtol, atol), lowest, y0 = tolerances, lowest[: self._states.size], y0[: self._states.size]
        noise = 100 * atol + rtol * (10 * y0 + 1e-3 * jnp.abs(y0).max())
        below = (lowest < -noise) & (y0 >= 0) & self.is_compartment
        bits = [
            jnp.where(below[self._states.slices[name]].any(), 2.0 ** (i % _BITS), 0.0)
            for i, name in enumerate(self.names)
        ]
        return jnp.stack([sum(bits[i : i + _BITS]) for i in range(0, len(bits), _BITS)])

    def flagged(self, flags: Array) -> dict[str, np.ndarray]:
        """From the flags of many runs: for each name that has any, the runs that have it."""
        if not flags.any():
            return {}
        words = np.asarray(flags).astype(int)
        runs = {x: words[:, i // _BITS] >> i % _BITS & 1 > 0 for i, x in enumerate(self.names)}
        return {name: mask for name, mask in runs.items() if mask.any()}


class _Expansion:
    """Rates as sums of monomials. Both branches of a choice count. `moving` depend on states."""

    def __init__(self, moving: set[Node]) -> None:
        self._moving = moving
        self._known: dict[Node, list[Monomial]] = {}

    def of_rate(self, rate: Node) -> list[Monomial]:
        terms, stack, seen = [], [(rate, 1)], set()
        while stack:
            node, sign = entry = stack.pop()
            if entry in seen:
                continue
            seen.add(entry)
            if node.op in ("add", "sub", "neg"):
                stack += [(arg, sign * own) for arg, own in _summands(node)]
                continue
            for part in order([node], self._known.__contains__):
                if part not in self._known:
                    self._known[part] = self._expanded(part)
            terms += [term._replace(sign=term.sign * sign) for term in self._known[node]]
        return terms

    def _expanded(self, node: Node) -> list[Monomial]:
        known = self._known
        if node.op == "const":
            size = [] if abs(node.value) == 1 else [node.graph.const(abs(node.value))]
            return [Monomial(1 if node.value > 0 else -1, frozenset(size))] if node.value else []
        if node.op == "mul":
            a, b = sorted(node.args, key=lambda arg: len(known[arg]))
            is_short = len(known[a]) * len(known[b]) <= _MOST_TERMS
            return [x.times(y) for x in known[a] for y in (known[b] if is_short else [_whole(b)])]
        if node.op == "div":
            inverse = Monomial(1, frozenset(), frozenset(node.args[1:]))
            return [term.times(inverse) for term in known[node.args[0]]]
        if node.op in ("add", "sub", "neg", *_CHOICES):
            terms = [
                term._replace(sign=term.sign * sign)
                for arg, sign in _summands(node)
                for term in known[arg]
            ]
            if node not in self._moving and len({term.sign for term in terms}) > 1:
                terms = [term._replace(doubtful=True) for term in terms]
            return terms if len(terms) <= _MOST_TERMS else [_whole(node)]
        return [_whole(node)._replace(doubtful=node.op in ("sin", "cos", "log", "tanh"))]


def _whole(node: Node) -> Monomial:
    return Monomial(1, frozenset([node]))


def _summands(node: Node) -> list[tuple[Node, int]]:
    signs = {"sub": (1, -1), "neg": (-1,)}.get(node.op, (1, 1))
    return list(zip(node.args[-2:], signs, strict=True))
