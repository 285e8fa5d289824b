"""One step of Rodas5P, on the graph."""

import numpy as np

from sweep.compiler import Node, jacobian, order
from sweep.engines import rodas5p, tuning
from sweep.engines.simd.elimination import Factors
from sweep.engines.simd.step import Field, Step, combine, horner

# A pivot this small beside the identity's part of the matrix rejects the step.
_LEAST_PIVOT = 1e-4


def step(field: Field, t: Node, y: np.ndarray, h: Node, interpolated: bool = False) -> Step:
    """`t` and `y` must be inputs. If `interpolated`, the error covers the interpolant too."""
    slopes = _finite(jacobian(field(t, y), [*y, t]))
    rate = 1.0 / h
    matrix = -slopes[:, :-1]
    matrix[np.diag_indices(len(y))] += rate * (1 / rodas5p.GAMMA)
    factors = Factors(matrix)
    stages: list[np.ndarray] = []
    for weights, coupling, time, drift in zip(
        rodas5p.STATES, rodas5p.COUPLING, rodas5p.TIMES, rodas5p.DRIFT, strict=True
    ):
        state = combine(weights, stages, y)
        right = field(t + h * time, state) + slopes[:, -1] * (h * drift)
        if stages:
            total = combine([weight / coupling[0] for weight in coupling], stages)
            right = right + total * (rate * coupling[0])
        stages.append(factors.solve(right))
    end = state + stages[-1]
    a, b, c = (combine(weights, stages) for weights in rodas5p.INTERPOLANT)
    sound = t.graph.const(True)
    for pivot in factors.pivots:
        sound &= abs(pivot) > rate * (_LEAST_PIVOT / rodas5p.GAMMA)
    polynomial, error = [y, end - y + a, b - a, c - b, -c], stages[-1]
    if interpolated:
        x = tuning.PROBE
        slope = horner([term * float(i) for i, term in enumerate(polynomial)][1:], x) * rate
        miss = factors.solve(field(t + h * x, horner(polynomial, x)) - slope)
        error = np.abs(error) + np.abs(miss)
    return Step(end, error, 1.0, polynomial, sound=sound)


def _finite(slopes: np.ndarray) -> np.ndarray:
    """A power such as I^0.9 has an infinite slope at 0, where the state stays."""
    if not any(node.op in ("pow", "sqrt") for node in order(slopes)):
        return slopes
    return np.frompyfunc(lambda x: x.graph.select(abs(x) < np.inf, x, 0.0), 1, 1)(slopes)
