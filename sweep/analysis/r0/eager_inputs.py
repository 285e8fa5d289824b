"""A run's parameters and initial state in NumPy, for a question that compiles nothing."""

from collections.abc import Sequence

import numpy as np

from sweep.arrays import Array, Row
from sweep.compiler import Graph, depends, flatten, nodes_of
from sweep.model import Address, Inputs
from sweep.system.node_values import NodeArrays


class EagerInputs:
    """`Inputs`, with derivatives by the values `by`. Raises `Unsupported` if it has no graph."""

    def __init__(self, inputs: Inputs, by: Sequence[Address] = ()) -> None:
        graph, self._zero = Graph(), np.zeros(len(by))
        self._row, nudge = graph.inputs("row", len(inputs.varied)), graph.inputs("nudge", len(by))
        given = self._row, graph.inputs("fixed", len(inputs.fixed)), nudge
        self._nodes = flatten(graph, lambda row, fixed, x: inputs(row, fixed, by, x), *given)
        self._arrays = NodeArrays(self._nodes, *given)

    def __call__(self, row: Row, fixed: Array) -> list[np.ndarray]:
        """`p` and `y0`."""
        return self._arrays(row, fixed, self._zero)

    def chained(self, gradient: Sequence[np.ndarray], row: Row, fixed: Array) -> np.ndarray:
        """The derivatives by `by` of what has this `gradient` by `p` and `y0`."""
        return self._arrays.gradients(gradient, row, fixed, self._zero)[-1]

    def moving(self) -> np.ndarray:
        """Which entries of `p` and then `y0` depend on the row."""
        return depends(nodes_of(*self._nodes), self._row).sum(axis=1) > 0
