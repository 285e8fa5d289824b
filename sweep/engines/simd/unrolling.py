"""A stiff method on a state that is made of blocks.

Its Jacobian and its sparse factors need a node for each number. So its step is built on the
entries of the blocks, which works for a model of up to a few hundred states.
"""

import numpy as np

from sweep.compiler import Node, substitute
from sweep.compiler.blocks import unrolled
from sweep.compiler.tensors import Partition, as_nodes
from sweep.numerics.methods.base import Length, Method, RightSide, Step

# Rates of more operations than this would have a step that takes over half a minute to compile.
_MOST_OPERATIONS = 20_000


class Unrolled:
    """A `Method` that carries nothing from step to step, for a state in these `parts`."""

    def __init__(self, method: Method, parts: Partition) -> None:
        self._method, self._parts, self.controller = method, parts, method.controller
        self.is_explicit, self.chooses_step = method.is_explicit, method.chooses_step

    def carried(self, field: RightSide, t: Node, y: np.ndarray) -> np.ndarray:
        return y[:0]

    def step(
        self,
        field: RightSide,
        t: Node,
        y: np.ndarray,
        length: Length,
        carried: np.ndarray,
        dense: bool,
    ) -> Step:
        parts, entries = self._parts, as_nodes(self._parts.joined(y))
        found = zip(unrolled([*field(t, y)], [t, *y], _MOST_OPERATIONS), parts.sizes, strict=True)
        rates = np.concatenate([np.resize(nodes, size) for nodes, size in found])

        def on_entries(time: Node, state: np.ndarray) -> np.ndarray:
            return substitute(rates, {t: time} | dict(zip(entries, state, strict=True)))

        step = self._method.step(on_entries, t, entries, length, carried, dense)
        polynomial = [parts.split(term) for term in step.polynomial]
        return step._replace(
            y=parts.split(step.y), error=parts.split(step.error), polynomial=polynomial
        )
