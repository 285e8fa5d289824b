"""One step of Tsit5, on the graph."""

import numpy as np

from sweep.compiler import Node
from sweep.engines import tsit5
from sweep.engines.simd.step import Field, Step, combine


def step(field: Field, t: Node, y: np.ndarray, h: Node, slope: np.ndarray) -> Step:
    stages, state = [slope], y
    for time, weights in zip(tsit5.TIMES, tsit5.STAGES, strict=True):
        # Taking out the first weight saves a multiplication for each state.
        total = combine([weight / weights[0] for weight in weights], stages)
        before, state = state, y + total * (h * weights[0])
        stages.append(field(t + h * time, state))
    error = combine([weight / tsit5.ERROR[0] for weight in tsit5.ERROR], stages)
    higher = [combine(weights, stages) * h for weights in tsit5.INTERPOLANT]
    return Step(state, error, h * tsit5.ERROR[0], [y, slope * h, *higher], stages, state - before)
