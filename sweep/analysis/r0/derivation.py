"""F, V and the equations without infection, worked out on the model's graph."""

import functools
import hashlib
from collections.abc import Callable, Sequence

import numpy as np

from sweep.analysis.r0.inference import infer
from sweep.analysis.r0.linearisation import Demography, Linearisation, Transmission
from sweep.analysis.r0.pairwise import Remainder, remainders, with_susceptible_pairs
from sweep.analysis.r0.susceptibles import all_susceptible, susceptible_origins
from sweep.arrays import Array, Scalar, State
from sweep.compiler import Unsupported, fingerprint
from sweep.compiler.arrays import to_arrays
from sweep.compiler.derivatives import jacobian
from sweep.compiler.graph import Node, order
from sweep.compiler.transforms import Nodes, depends, downstream, gross, nodes_of, refuse
from sweep.model import Flat
from sweep.system.flows import Flows
from sweep.system.graph import ModelGraph
from sweep.system.node_values import NodeArrays
from sweep.system.terms import RateTerms

# With more operations in the rates, the nodes of F and V would take minutes and fill the graph.
MOST_OPERATIONS = 150_000


class Derivation:
    """The parts of R0 as nodes, with all that vanishes without infection folded away.

    It keeps none of the model's values. Raises `Unsupported` for a model that has no graph,
    or too large a one.

    Attributes:
        new_infections: the inflow to every state, declared or inferred.
        split: for each infected state, the terms of its new infections, and all its terms.
        uninfected: the uninfected states on which some rate depends.
        empty, occupied: the states that stay at 0 without infection, and the other uninfected.
        start: in `p` and `y0`, the declared state, or the initial one with everyone susceptible.
        growth, gross, jacobian: the `Demography` of the uninfected.
        new, transitions: F and V.
        imports: each infected state's inflow, and then its derivatives by the uninfected.
        full_jacobian, full_matrices: `jacobian`, and F and V, with the empty states not put to 0
            (but for the infected, in the first).
        recovered: the uninfected states whose members `start` makes susceptible.
        sinks: the counters that fill without infection, such as people vaccinated for life.
        carriers: the infected states, and those that stand for an infected `Remainder`.
    """

    def __init__(self, flat: Flat, graph: ModelGraph) -> None:
        if graph.size > MOST_OPERATIONS:
            raise Unsupported(f"has more than {MOST_OPERATIONS:,} operations in its equations")
        self.nodes = nodes = graph.nodes()
        for node in order(nodes.rates):
            if node.op == "opaque":
                raise refuse(node)
        self.rates = rates = RateTerms(nodes, flat)
        self.flows = flows = Flows(rates, set(graph.counters.tolist()), bool(flat.model._flows))
        infected, y = flat.infected, nodes.y
        if nodes.new_infections is not None:
            self.new_infections = nodes.new_infections.copy()
            declared = rates.expand(self.new_infections[infected])
            split = [(new, rates.terms[i]) for i, new in zip(infected, declared, strict=True)]
        else:
            split = [(x.new, x.terms) for x in infer(flat, rates, flows).values()]
            self.new_infections = nodes.graph.array(np.zeros(len(y)))
            self.new_infections[infected] = [rates.total(new) for new, _ in split]
        self.split = split
        # Cancelling terms, not numbers, keeps V exact beside an F that is millions of times larger.
        outflows = nodes.graph.array(np.zeros(len(y)))
        outflows[infected] = [rates.total([*new, *(-x for x in terms)]) for new, terms in split]

        self.uninfected = np.setdiff1d(graph.core, infected)
        self.recovered = np.zeros(0, dtype=int)
        if nodes.disease_free is not None:
            self.start = nodes.disease_free
        else:
            origins = susceptible_origins(rates, flows)
            self.start = with_susceptible_pairs(rates, flows, all_susceptible(nodes.y0, origins))
            self.recovered = np.setdiff1d(np.flatnonzero(~nonzero(self.start)), infected)
        self.empty = self._empty()
        self.occupied = np.setdiff1d(self.uninfected, self.empty)
        self.sinks = graph.counters[nonzero(self._at_rest(nodes.rates[graph.counters]))]

        field, inflows = nodes.rates.copy(), rates.without(nodes.rates[infected], infected)
        imports = np.column_stack([inflows, jacobian(inflows, y[self.uninfected])])
        self.imports, self.carriers = self._at_rest(imports), infected
        for remainder in remainders(rates, flows):
            field[remainder.state] = remainder.balance
            self._eliminate(remainder, infected, outflows)
        healthy = rates.without(field[self.uninfected], infected)
        self.full_jacobian = jacobian(healthy, y[self.uninfected])
        self.jacobian = self._at_rest(self.full_jacobian)
        self.growth = self._at_rest(healthy)
        self.gross = gross(self.growth)
        sides = self.new_infections, outflows
        self.full_matrices = [jacobian(side[infected], y[infected]) for side in sides]
        self.new, self.transitions = map(self._at_rest, self.full_matrices)
        self._kept: dict[str, np.ndarray] = {}
        growth = self.growth[np.isin(self.uninfected, self.occupied)]
        self._has_recruitment = bool(nonzero(rates.without(growth, self.occupied)).any())

    def kept(self, name: str, build: Callable[[], np.ndarray]) -> np.ndarray:
        """Nodes that only a check needs, built once."""
        if name not in self._kept:
            self._kept[name] = build()
        return self._kept[name]

    def _eliminate(self, remainder: Remainder, infected: np.ndarray, outflows: np.ndarray) -> None:
        """Let what passes through a remainder reach its next state at once.

        R0 does not depend on the time spent on the way, so the remainder's state u may be taken
        to follow the infected x, with du/dx = -(d balance/dx) / (d balance/du).
        """
        (state, fed, balance), nodes = remainder, self.nodes
        *by_infected, by_itself = self._at_rest(jacobian(balance, nodes.y[[*infected, state]]))[0]
        row, column = np.searchsorted(infected, fed), 1 + np.searchsorted(self.uninfected, state)
        passed = -self.imports[row, column] / by_itself * (nodes.y[infected] @ by_infected)
        # A remainder of individuals is filled by infection itself, and one of pairs by transitions.
        if state in self.flows.pairs or nodes.new_infections is not None:
            outflows[fed] -= passed
        else:
            self.new_infections[fed] += passed
        inflow = self.imports[row, 0]
        is_real = abs(inflow) > 1e-9 * gross(self.imports[row, :1])[0]
        self.imports[row, 0] = nodes.graph.select(is_real, inflow, 0.0)
        self.imports[row, column] = nodes.graph.const(0.0)
        self.carriers = np.append(self.carriers, state)

    def doubtful(self, y0: State) -> list[tuple[int, int]]:
        """States taken for people and for a count by their order alone, where that moves R0."""
        if self.nodes.disease_free is not None or self._has_recruitment:
            return []
        return [pair for pair in sorted(self.flows.ties) if y0[np.array(pair)].any()]

    def _empty(self) -> np.ndarray:
        """The states that start at 0 and stay there."""
        rates = self.rates
        empty = [i for i, node in enumerate(self.start) if node.equals(0) or i in rates.infected]
        while self.nodes.disease_free is None:
            field = rates.without(self.nodes.rates, empty)
            staying = [i for i in empty if i in rates.infected or field[i].equals(0)]
            if staying == empty:
                break
            empty = staying
        return np.array(empty)

    def _at_rest(self, nodes: np.ndarray) -> np.ndarray:
        return self.rates.without(nodes, self.empty)

    @functools.cached_property
    def is_affine(self) -> bool:
        """Whether the demography is linear in the states, but for a constant inflow."""
        y = self.nodes.y
        solved = np.isin(self.uninfected, self.occupied)
        varying = downstream(order(self.growth[solved]), y)
        is_smooth = all(node.op in ("input", "add", "sub", "neg", "mul", "div") for node in varying)
        return is_smooth and not depends(self.jacobian[np.ix_(solved, solved)], y).any()

    @functools.cached_property
    def _functions(self) -> list[tuple[list[np.ndarray], tuple[Nodes, ...]]]:
        """The outputs and the inputs of the demography, the transmission and the start."""
        t, y, p = self.nodes.t, self.nodes.y, self.nodes.p
        diagonal = gross(np.diagonal(self.jacobian))
        imports = self.nodes.graph.array([sum(map(abs, row[nonzero(row)])) for row in self.imports])
        return [
            ([self.growth, self.gross, self.jacobian, diagonal], (t, y, p)),
            ([self.new, self.transitions, imports], (t, y, p)),
            ([self.start], (p, self.nodes.y0)),
        ]

    @functools.cached_property
    def hash(self) -> str:
        """Of the nodes of `linearisation`, and of their order, which decides the last bits."""
        outputs = nodes_of(*(x for outputs, _ in self._functions for x in outputs))
        numbers = np.array([node.id for node in order(outputs)], np.int64)
        return fingerprint(outputs) + hashlib.sha256(numbers.tobytes()).hexdigest()

    @functools.cached_property
    def arrays(self) -> list[NodeArrays]:
        """The demography, the transmission and the start for NumPy; none if they have a loop."""
        try:
            return [NodeArrays(outputs, *inputs) for outputs, inputs in self._functions]
        except Unsupported:
            return []

    def linearisation(self) -> Linearisation:
        """These nodes as JAX functions."""
        demography, transmission, start = (_for_jax(x, *inputs) for x, inputs in self._functions)
        return Linearisation(
            uninfected=self.uninfected,
            occupied=self.occupied,
            demography=lambda t, y, p: Demography(*demography(t, y, p)),
            transmission=lambda t, y, p: Transmission(*transmission(t, y, p)),
            start=lambda p, y0: start(p, y0)[0],
            jacobian_pattern=nonzero(self.jacobian),
            new_pattern=nonzero(self.new),
            transition_pattern=nonzero(self.transitions),
            is_affine=self.is_affine,
            may_be_empty=self._has_recruitment or self._keeps_everyone(),
        )

    def _keeps_everyone(self) -> bool:
        """Whether all that the occupied states lose goes to another state, as by vaccination."""
        rates, moved = self.rates, self.flows.origins
        losses = [
            (state, term)
            for state in self.occupied.tolist()
            for term in rates.terms[state]
            if term.number < 0 and not rates.vanishes(term)
        ]
        # A matrix of transfers may hold deaths too.
        if not losses or any(rates.is_transfer(loss) for _, loss in losses):
            return False
        return all(
            any(
                rates.parameters(loss) <= rates.parameters(gain)
                for (gainer, key), origin in moved.items()
                if (origin, key) == (state, loss.varying)
                for gain in rates.terms[gainer]
                if gain.varying == key
            )
            for state, loss in losses
        )

    @functools.cached_property
    def demographic(self) -> np.ndarray:
        """Which of `t`, then `p`, then `y0` the disease-free state depends on."""
        nodes, used = self.nodes, set(order(nodes_of(self.growth, self.start)))
        return np.array([node in used for node in nodes_of(nodes.t, nodes.p, nodes.y0)])

    def scales_infection(self, parameter: int) -> bool:
        """Whether R0 has this entry of `p` only through F, and F is linear in it."""
        source = self.nodes.p[parameter]
        if self.demographic[1 + parameter] or source in order(self.transitions):
            return False
        varying = downstream(order(self.new), source)

        def is_linear(node: Node) -> bool:
            if node.op == "mul":
                return not varying.issuperset(node.args)
            if node.op == "div":
                return node.args[1] not in varying
            return node.op in ("input", "add", "sub", "neg")

        return all(map(is_linear, varying))

    def is_timed(self) -> bool:
        """Whether F, V or the demography depend on the time."""
        return bool(depends(nodes_of(self.new, self.transitions, self.growth), self.nodes.t).any())


def _for_jax(outputs: Sequence[np.ndarray], *inputs: Nodes) -> Callable[..., Sequence[Array]]:
    """`to_arrays`, put off until it is called, which for a single question is never."""
    build = functools.cache(lambda: to_arrays(outputs, *inputs))

    def function(*args: Scalar) -> Sequence[Array]:
        return build()(*args)

    return function


def nonzero(nodes: np.ndarray) -> np.ndarray:
    """Which nodes are not the constant 0."""
    return np.array([not node.equals(0) for node in nodes.flat], dtype=bool).reshape(nodes.shape)
