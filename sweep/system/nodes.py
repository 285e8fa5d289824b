"""A model's equations as nodes of one graph, to which formulas can be added."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Parameters, Scalar, State
from sweep.compiler import (
    Graph,
    Node,
    flatten,
    nodes_of,
)
from sweep.compiler.flatten import Trace
from sweep.compiler.transforms import copy_into
from sweep.expression import Expr, evaluate
from sweep.model import Flat


class ModelNodes:
    """A model's functions as nodes of `graph`, in the inputs `t`, `y`, `p` and `y0`.

    Attributes:
        rates: dy/dt.
        flows: the rate of each declared flow, and its change to each state, by position.
        equations: the part of dy/dt that is not in `flows`.
        definitions: the nodes of each definition.
        new_infections: the declared inflow to each state, or None.
        disease_free: the declared state, in `p` and `y0`, or None.
    """

    rates: np.ndarray
    definitions: dict[str, np.ndarray]
    new_infections: np.ndarray | None
    disease_free: np.ndarray | None

    def __init__(self, flat: Flat, is_sketch: bool = False) -> None:
        self._flat, self.graph = flat, Graph(is_sketch=is_sketch)
        self.t, self.y = self.graph.input("t"), self.graph.inputs("y", flat.y0.size)
        self.p = self.graph.inputs("p", flat.p.size)
        self.y0 = self.graph.inputs("y0", flat.y0.size)

    def fill(self, trace: Trace) -> list[Node]:
        """Put the `trace` of the model on the graph. Gives the nodes of all that it computes."""
        fixed = self.graph.inputs("x", len(self.p) + len(self.y0))
        parts = trace(self.graph, self.t, self.y, self.p, self.y0, fixed)
        self.rates, *_, self.definitions, self.new_infections, self.disease_free = parts
        return nodes_of(*jax.tree.leaves(parts))

    def copy(self) -> ModelNodes:
        """The same in a new graph."""
        new, parts = ModelNodes(self._flat), self._functions()
        old_inputs, new_inputs = (nodes_of(x.t, x.y, x.p, x.y0) for x in (self, new))
        inputs = dict(zip(old_inputs, new_inputs, strict=True))
        copies = iter(copy_into(new.graph, nodes_of(*jax.tree.leaves(parts)), inputs))

        def copied(nodes: np.ndarray) -> np.ndarray:
            return np.array([next(copies) for _ in nodes.flat], object).reshape(nodes.shape)

        parts = jax.tree.map(copied, parts)
        new.rates, new.definitions, new.new_infections, new.disease_free = parts
        return new

    def formulas(self, formulas: Sequence[Expr]) -> list[np.ndarray]:
        """The nodes of checked formulas, such as `beta*S*I/N`."""

        def values(t: Scalar, y: State, p: Parameters, y0: State, *known: Array) -> list[jax.Array]:
            scope = self._flat.scope(t, y, p, y0, dict(zip(self.definitions, known, strict=True)))
            return [jnp.asarray(evaluate(formula, scope, t), float) for formula in formulas]

        if not formulas:
            return []
        return flatten(self.graph, values, self.t, self.y, self.p, self.y0, *self._known())

    @property
    def flows(self) -> list[tuple[Node, dict[int, Node]]]:
        return self._declared[0]

    @property
    def equations(self) -> np.ndarray:
        return self._declared[1]

    @functools.cached_property
    def _declared(self) -> tuple[list[tuple[Node, dict[int, Node]]], np.ndarray]:
        flat, zero = self._flat, self.graph.const(0.0)
        if not flat.flows:
            return [], self.rates

        def values(t: Scalar, y: State, p: Parameters, *known: Array) -> tuple:
            found = flat.flow_values(t, y, p, dict(zip(self.definitions, known, strict=True)))
            return found, flat.equations(t, y, p) if flat.model._flows else None

        found, equations = flatten(self.graph, values, self.t, self.y, self.p, *self._known())
        flows = []
        for flow, (rates, *changes) in zip(flat.flows, found, strict=True):
            for rate, ends in zip(rates.flat, flow.positions(flat.states), strict=True):
                net = dict.fromkeys(ends, zero)
                for end, change in zip(ends, changes, strict=True):
                    net[end] += change.item()
                flows.append((rate, {i: x for i, x in net.items() if not x.equals(0)}))
        if equations is None:
            # In SBML a species has either reactions or a rule.
            equations = self.rates.copy()
            equations[[i for _, changes in flows for i in changes]] = zero
        return flows, equations

    def _known(self) -> list[np.ndarray]:
        """The definitions, with conditions as numbers."""
        as_number = np.frompyfunc(lambda x: self.graph.select(x, 1.0, 0.0) if x.truth else x, 1, 1)
        return list(map(as_number, self.definitions.values()))

    def conditions(self, formulas: Sequence[Expr] = ()) -> list[Node]:
        """The truth of each event's condition, and then of each element of some `formulas`."""
        own, given = [], (self.t, self.y, self.p, self.y0)
        if self._flat.conditions:
            own = flatten(self.graph, self._flat.event_conditions, *given)
        others = [~self.graph.op("eq", x, 0.0) for x in nodes_of(*self.formulas(formulas))]
        return nodes_of(*own, others)

    def _functions(self) -> tuple:
        return self.rates, self.definitions, self.new_infections, self.disease_free
