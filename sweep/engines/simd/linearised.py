"""The linear system that every stage of a Rosenbrock step solves: (shift - J) x = right.

A total such as the population N makes each row of J that uses it dense. So a total gets an unknown
and an equation of its own, which keeps the factors sparse and leaves x the same.
"""

import numpy as np

from sweep.compiler import Node, jacobian, order
from sweep.engines.simd.elimination import Factors

# A pivot this small beside the identity's part of the matrix rejects the step.
_LEAST_PIVOT = 1e-4
# Where births from a total balance deaths at rate d, its pivot is rightly shift / (shift + d).
_LEAST_FOR_TOTAL = 1e-9
_FEWEST_TERMS = 4


class Linearised:
    """`by_time` is the slope's derivative by `t`. `sound` is whether every pivot is safe."""

    def __init__(self, slope: np.ndarray, t: Node, y: np.ndarray, shift: Node) -> None:
        totals = _totals(slope, y)
        self._zeros = t.graph.array(np.zeros(len(totals)))
        slopes = _finite(jacobian(slope, [*y, *totals, t]))
        sums = np.hstack([jacobian(totals, y), np.tile(self._zeros, (len(totals), 1))])
        matrix = -np.vstack([slopes[:, :-1], sums])
        matrix[np.diag_indices(len(matrix))] += [shift] * len(y) + [1.0] * len(totals)
        self._factors, self.by_time = Factors(matrix), slopes[:, -1]
        self.sound = t.graph.const(True)
        for i, pivot in enumerate(self._factors.pivots):
            self.sound &= abs(pivot) > (shift * _LEAST_PIVOT if i < len(y) else _LEAST_FOR_TOTAL)

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._factors.solve(np.append(right, self._zeros))[: len(right)]


def _totals(slope: np.ndarray, y: np.ndarray) -> list[Node]:
    """Plain sums of states only: any other row might be NaN in a branch that is not taken."""
    nodes, terms = order(slope), dict.fromkeys(y, 1)
    for node in nodes:
        if node.op in ("add", "sub") and all(arg in terms for arg in node.args):
            terms[node] = sum(terms[arg] for arg in node.args)
    used = dict.fromkeys(arg for node in nodes if node not in terms for arg in node.args)
    return [node for node in used if terms.get(node, 0) >= _FEWEST_TERMS]


def _finite(slopes: np.ndarray) -> np.ndarray:
    """A power such as I^0.9 has an infinite slope at 0, where the state stays."""
    if not any(node.op in ("pow", "sqrt") for node in order(slopes)):
        return slopes
    return np.frompyfunc(lambda x: x.graph.select(abs(x) < np.inf, x, 0.0), 1, 1)(slopes)
