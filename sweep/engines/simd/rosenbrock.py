"""One step of Rodas5P, on the graph."""

import numpy as np

from sweep.compiler import Node
from sweep.engines import rodas5p, tuning
from sweep.engines.simd.linearised import Linearised
from sweep.engines.simd.step import Field, Step, combine, horner


def step(field: Field, t: Node, y: np.ndarray, h: Node, interpolated: bool = False) -> Step:
    """`t` and `y` must be inputs. If `interpolated`, the error covers the interpolant too."""
    rate = 1.0 / h
    linear = Linearised(field(t, y), t, y, rate * (1 / rodas5p.GAMMA))
    stages: list[np.ndarray] = []
    for weights, coupling, time, drift in zip(
        rodas5p.STATES, rodas5p.COUPLING, rodas5p.TIMES, rodas5p.DRIFT, strict=True
    ):
        state = combine(weights, stages, y)
        right = field(t + h * time, state) + linear.by_time * (h * drift)
        if stages:
            total = combine([weight / coupling[0] for weight in coupling], stages)
            right = right + total * (rate * coupling[0])
        stages.append(linear.solve(right))
    end = state + stages[-1]
    a, b, c = (combine(weights, stages) for weights in rodas5p.INTERPOLANT)
    polynomial, error = [y, end - y + a, b - a, c - b, -c], stages[-1]
    if interpolated:
        x = tuning.PROBE
        slope = horner([term * float(i) for i, term in enumerate(polynomial)][1:], x) * rate
        miss = linear.solve(field(t + h * x, horner(polynomial, x)) - slope)
        error = np.abs(error) + np.abs(miss)
    return Step(end, error, 1.0, polynomial, sound=linear.sound)
