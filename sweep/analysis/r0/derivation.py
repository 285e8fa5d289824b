"""F, V and the equations without infection, worked out on the model's graph."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sweep.analysis.r0.flows import Flows
from sweep.analysis.r0.inference import infer
from sweep.analysis.r0.pooling import homes, pooled
from sweep.analysis.r0.system import Demography, System, Transmission
from sweep.analysis.r0.terms import Rates
from sweep.compiler import flatten
from sweep.compiler.arrays import to_arrays
from sweep.compiler.derivatives import jacobian
from sweep.compiler.graph import Node, order
from sweep.compiler.transforms import depends, downstream, nodes_of, refuse, substitute
from sweep.model import Flat


class Derivation:
    """Nodes in `rates.t`, `rates.y` and `rates.p`, with all that vanishes folded away.

    Raises `Unsupported` for a model that the graph cannot hold.
    """

    def __init__(self, flat: Flat, core: np.ndarray) -> None:
        self.rates = rates = Rates(flat)
        for node in order(rates.field):
            if node.op == "opaque":
                raise refuse(node)
        infected, everything = flat.infected, np.arange(flat.states.size)
        self._flows = flows = Flows(rates, set(np.setdiff1d(everything, core).tolist()))
        if flat.declares_new_infections:
            self.new_infections = rates.call(flat.new_infections)
            terms = dict(zip(infected, rates.expand(self.new_infections[infected]), strict=True))
        else:
            terms = infer(rates, flows)
            totals = [rates.total(terms.get(state, ())) for state in everything.tolist()]
            self.new_infections = rates.graph.array(totals)
        # Cancelling terms, not numbers, keeps V exact beside an F that is millions of times larger.
        outflows = [rates.total([*terms[i], *(-x for x in rates.terms[i])]) for i in infected]

        self.living = np.setdiff1d(core, infected)
        self.start = self._start(flows)
        self.empty = self._empty()
        self.occupied = np.setdiff1d(self.living, self.empty)

        y, own = rates.y, rates.field[self.living]
        self.jacobian = self._at_rest(jacobian(own, y[self.living]))
        self.growth = self._at_rest(own)
        self.gross = _gross(self.growth)
        self.new = self._at_rest(jacobian(self.new_infections[infected], y[infected]))
        self.transitions = self._at_rest(jacobian(outflows, y[infected]))
        inflows = rates.field[infected]
        # Column 0 is the inflow itself; the others are its derivatives by the living states.
        self.leaks = self._at_rest(np.column_stack([inflows, jacobian(inflows, y[self.living])]))

    def doubtful(self) -> list[tuple[int, int]]:
        """States taken for people and for a count by their order alone, where that moves R0."""
        rates = self.rates
        if rates.flat.declares_disease_free:
            return []
        ties = [pair for pair in sorted(self._flows.ties) if rates.flat.y0[list(pair)].any()]
        return ties if ties and not self._has_recruitment() else []

    def _has_recruitment(self) -> bool:
        growth = self.growth[np.isin(self.living, self.occupied)]
        return bool(nonzero(self.rates.without(growth, self.occupied)).any())

    def _start(self, flows: Flows) -> np.ndarray:
        """The declared state, or the initial one with everyone susceptible; `y` stands for y0."""
        rates = self.rates
        if rates.flat.declares_disease_free:
            return flatten(rates.graph, rates.flat.disease_free, rates.p, rates.y)
        return pooled(rates.y, homes(rates, flows))

    def _empty(self) -> np.ndarray:
        """The states that start at 0 and stay there."""
        rates = self.rates
        empty = [i for i, node in enumerate(self.start) if node.equals(0) or i in rates.infected]
        while not rates.flat.declares_disease_free:
            field = rates.without(rates.field, empty)
            staying = [i for i in empty if i in rates.infected or field[i].equals(0)]
            if staying == empty:
                break
            empty = staying
        return np.array(empty)

    def _at_rest(self, nodes: np.ndarray) -> np.ndarray:
        return self.rates.without(nodes, self.empty)

    def system(self) -> System:
        rates = self.rates
        solved = np.isin(self.living, self.occupied)
        growth = self.growth[solved]
        varying = downstream(order(growth), rates.y)
        is_smooth = all(node.op in ("input", "add", "sub", "neg", "mul", "div") for node in varying)
        is_affine = is_smooth and not depends(self.jacobian[np.ix_(solved, solved)], rates.y).any()
        diagonal = np.diagonal(self.jacobian)
        demography = Demography(self.growth, self.gross, self.jacobian, _gross(diagonal))
        leaks = rates.graph.array([sum(map(abs, row)) for row in self.leaks])
        start = to_arrays([self.start], rates.p, rates.y)
        return System(
            living=self.living,
            occupied=self.occupied,
            demography=self._function(demography),
            transmission=self._function(Transmission(self.new, self.transitions, leaks)),
            start=lambda p, y0: start(p, y0)[0],
            jacobian_pattern=nonzero(self.jacobian),
            new_pattern=nonzero(self.new),
            transition_pattern=nonzero(self.transitions),
            is_affine=is_affine,
            may_be_empty=self._has_recruitment() or self._keeps_everyone(),
        )

    def _keeps_everyone(self) -> bool:
        """Whether all that the occupied states lose goes to another state, as by vaccination."""
        rates, moved = self.rates, self._flows.origins
        losses = [
            (state, term)
            for state in self.occupied.tolist()
            for term in rates.terms[state]
            if term.number < 0 and not rates.vanishes(term)
        ]
        return bool(losses) and all(
            any(
                rates.parameters(loss) <= rates.parameters(gain)
                for (gainer, key), origin in moved.items()
                if (origin, key) == (state, loss.varying)
                for gain in rates.terms[gainer]
                if gain.varying == key
            )
            for state, loss in losses
        )

    def is_timed(self) -> bool:
        return bool(depends(nodes_of(self.new, self.transitions, self.growth), self.rates.t).any())

    def _function(self, arrays: Any) -> Callable[..., Any]:
        function = to_arrays(arrays, self.rates.t, self.rates.y, self.rates.p)
        return lambda t, y, p: type(arrays)(*function(t, y, p))


def nonzero(nodes: np.ndarray) -> np.ndarray:
    """Which nodes are not the constant 0."""
    return np.array([not node.equals(0) for node in nodes.flat], dtype=bool).reshape(nodes.shape)


def _gross(nodes: np.ndarray) -> np.ndarray:
    """The size that each node would have if none of its terms cancelled."""
    sizes: dict[Node, Node] = {}
    for node in order(nodes):
        args = [sizes[arg] for arg in node.args]
        if node.op in ("add", "sub"):
            sizes[node] = args[0] + args[1]
        elif node.op == "mul":
            sizes[node] = args[0] * args[1]
        elif node.op == "div":
            sizes[node] = args[0] / abs(node.args[1])
        elif node.op == "select" and not node.truth:
            sizes[node] = node.graph.select(node.args[0], *args[1:])
        else:
            is_number = not node.truth and node.op != "loop"
            sizes[node] = args[0] if node.op == "neg" else abs(node) if is_number else node
    return substitute(nodes, sizes)
