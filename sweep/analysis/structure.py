"""What a model's rates depend on, whatever the values of its parameters."""

import jax
import numpy as np

from sweep.compiler import Graph, Unsupported, depends
from sweep.errors import SweepError
from sweep.model import Flat


class Structure:
    """Splits the states into counters, such as deaths, and the core, which they cannot affect.

    Attributes:
        counters, core: positions in the state vector.
        timed: whether any rate depends on the time.
    """

    def __init__(self, flat: Flat) -> None:
        try:
            uses = _traced(flat)
        except Unsupported:
            uses = _probed(flat)
        self.timed = bool(uses[:, 0].any())
        core = np.ones(flat.states.size, dtype=bool)
        for _ in range(flat.states.size):
            core &= uses[core, 1:].any(axis=0)
        # With nothing to count, the states are the model itself.
        core |= not core.any()
        self.core, self.counters = np.flatnonzero(core), np.flatnonzero(~core)


def require_states(flat: Flat) -> None:
    if not flat.states.size:
        raise SweepError(f"{flat.model.name} has no states, so it has no equilibria. Add a state.")


def _traced(flat: Flat) -> np.ndarray:
    """Whether each rate uses the time (the first column) and each state."""
    graph = Graph()
    t, y = graph.input("t"), graph.inputs("y", flat.states.size)
    rates = graph.call(flat.field, t, y, graph.inputs("p", flat.parameters.size))
    return np.asarray(depends(list(rates), [t, *y]))


def _probed(flat: Flat) -> np.ndarray:
    """The same, for a model that cannot be flattened: change each input and see what follows."""
    random = np.random.default_rng(0)
    field = jax.jit(lambda x, p: flat.field(x[0], x[1:], p))
    typical = np.append(flat.span()[1], np.full(flat.states.size, np.abs(flat.y0).max() or 1.0))
    uses = np.zeros((flat.states.size, typical.size), dtype=bool)
    for _ in range(16):
        with jax.ensure_compile_time_eval():
            p = np.where(flat.p == 0, random.uniform(size=flat.p.size), flat.p)
            x, other = typical * 10 ** random.uniform(-3, 3, (2, typical.size))
            rates = np.asarray(field(x, p))
            for j, moved in enumerate(np.where(np.eye(x.size, dtype=bool), other, x)):
                uses[:, j] |= np.asarray(field(moved, p)) != rates
    return uses
