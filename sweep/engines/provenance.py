"""What a model computes, as a hash, and the values that it is run with."""

import hashlib
import json
import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from sweep.compiler import Graph, Unsupported, fingerprint, nodes_of, order
from sweep.compiler.transforms import refuse
from sweep.engines.memory import remembered
from sweep.model import Flat, Inputs


class Traced:
    """A model's functions, traced now: a Python function may read values that later change.

    `obstacle` says why it cannot be compiled, if so, and `size` is the operations in its field.
    """

    def __init__(self, flat: Flat) -> None:
        inputs = Inputs(flat)

        def everything(t: Any, y: Any, p: Any, y0: Any, fixed: Any) -> list[Any]:
            parts = [flat.field(t, y, p), inputs(np.zeros(0), fixed), flat.event_times(p, y0)]
            parts += [flat.apply_event(i, t, y, p, y0) for i in range(len(flat.events))]
            parts += [flat.definitions(t, y, p)]
            parts += [flat.new_infections(t, y, p)] if flat.declares_new_infections else []
            parts += [flat.disease_free(p, y0)] if flat.declares_disease_free else []
            return jax.tree.leaves(parts)

        sizes = {"y": flat.y0.size, "p": flat.p.size, "y0": flat.y0.size, "x": inputs.fixed.size}
        self.obstacle, self.size = "", 0
        try:
            graph = Graph()
            args = [graph.input("t"), *(graph.inputs(name, n) for name, n in sizes.items())]
            parts = graph.call(everything, *args)
            computation, self.size = fingerprint(nodes_of(*parts)), len(order(parts[0]))
            for node in order(parts[0]):
                if node.op == "opaque":
                    self.obstacle = str(refuse(node))
            self.opaque = any(node.op == "opaque" for node in order(nodes_of(*parts)))
        except Unsupported as error:
            jaxpr = jax.make_jaxpr(everything)(0.0, *map(np.zeros, sizes.values()))
            constants = [hashlib.sha256(np.asarray(c).tobytes()).hexdigest() for c in jaxpr.consts]
            computation = re.sub(r" at 0x\w+", "", f"{jaxpr} {constants}")
            self.obstacle, self.opaque = str(error), True
        names = [list(flat.names.items()), flat.infected.tolist()]
        names += [[(name, states.tolist()) for name, states in flat.pathogens.items()]]
        self.hash = hashlib.sha256(json.dumps([computation, names]).encode()).hexdigest()
        # The hash cannot see into a callback, so within a process such a model is only itself.
        self.identity = (self.hash, flat.model if self.opaque else None)


def traced(flat: Flat) -> Traced:
    """A fresh trace, unless the model is built in or from a file that holds no code."""
    model = flat.model
    if not model._closed:
        return Traced(flat)
    formulas = [(k, x if callable(x) else flat.shapes[k]) for k, x in flat.starts.items()]
    key = (model._equations, model.infected, *model._pathogens.items(), *formulas)
    return remembered(key, lambda: Traced(flat))


def model_hash(flat: Flat) -> str:
    return traced(flat).hash


def describe(flat: Flat, varied: Sequence[str] = (), trace: Traced | None = None) -> dict[str, Any]:
    """The model's part of `Task.describe`. Values that follow from others are in the hash."""
    values = Inputs(flat).layout.unpack(np.concatenate([flat.p, flat.y0]))
    fixed = {
        name: np.asarray(value).tolist()
        for name, value in values.items()
        if name not in varied and not callable(flat.starts[name])
    }
    return {"model": flat.record(), "model_hash": (trace or traced(flat)).hash, "fixed": fixed}
