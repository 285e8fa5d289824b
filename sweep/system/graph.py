"""The model as a graph of scalar operations, and what can be read off that graph."""

import functools
import hashlib
import json
import re
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Parameters, Scalar, State
from sweep.cache import cached
from sweep.compiler import (
    Unsupported,
    depends,
    fingerprint,
    order,
)
from sweep.compiler.flatten import Trace
from sweep.compiler.graph import without_collection
from sweep.compiler.transforms import refuse
from sweep.expression import Expr
from sweep.model import Flat, Inputs
from sweep.model.flows import DeclaredFlow
from sweep.model.layout import Values
from sweep.system.nodes import ModelNodes

# Rates of more operations than this are read from a sketch.
_LARGE = 8000
# A model without nodes is probed state by state, if it has no more than this many.
_MOST_PROBED = 200


class ModelGraph:
    """The structure of a model. Its values are inputs, so models that differ only in them share it.

    Get one with `ModelGraph.of`. Whatever is read off it is worked out on demand, and kept.

    Attributes:
        hash: of all that the model computes. Result files know a model by it.
        identity: equal for two models that may share compiled code.
        obstacle: why the rates cannot be compiled, completing "the model ...", or else empty.
        size: the number of operations in the rates.
    """

    @staticmethod
    def of(flat: Flat) -> ModelGraph:
        """The graph of a view. A model with Python code of the user's is traced for each view.

        Its function may read a global that has changed. If the trace is the same as an earlier
        one, the earlier graph is given, with all that has been read off it.
        """

        def traced() -> ModelGraph:
            vectors = flat.y0, flat.p, flat.y0, np.append(flat.p, flat.y0)
            trace = Trace(functools.partial(_everything, flat), (), *(x.shape for x in vectors))
            key = (ModelGraph, trace.signature, json.dumps(_names(flat)), _ends(flat.flows))
            graph = cached(key, lambda: ModelGraph(flat, trace))
            if graph.identity[1] in (None, flat.model):
                return graph
            return cached((*key, flat.model), lambda: ModelGraph(flat, trace))

        def recognised() -> ModelGraph:
            signature = _own_signature(flat)
            graph = cached((ModelGraph, signature), traced) if signature else traced()
            return graph if graph.identity[1] in (None, flat.model) else traced()

        if ModelGraph not in flat.derived:
            model = flat.model
            starts = [(k, x if callable(x) else flat.shapes[k]) for k, x in flat.starts.items()]
            key = (model._equations, model.infected, *model._pathogens.items(), *starts)
            flat.derived[ModelGraph] = cached(key, traced) if model._closed else recognised()
        return flat.derived[ModelGraph]

    def __init__(self, flat: Flat, trace: Trace) -> None:
        self._flat, self._trace = flat, trace
        self._kept: dict[Hashable, Any] = {}
        self._nodes: ModelNodes | None = None
        self.obstacle, self.size = "", 0
        try:
            with without_collection():
                computation, is_opaque = self._build()
        except Unsupported as error:
            self.obstacle, is_opaque = str(error), True
            vectors = flat.y0, flat.p, flat.y0, Inputs(flat).fixed
            jaxpr = jax.make_jaxpr(functools.partial(_everything, flat))(0.0, *vectors)
            constants = [hashlib.sha256(np.asarray(c).tobytes()).hexdigest() for c in jaxpr.consts]
            computation = re.sub(r" at 0x\w+", "", f"{jaxpr} {constants}")
        # Other flows with the same sum give other stochastic runs.
        flows = [self._flows_fingerprint()] if flat.model._flows else []
        self.hash = hashlib.sha256(
            json.dumps([computation, _names(flat), *flows]).encode()
        ).hexdigest()
        # The hash cannot see into a callback, so within a process such a model is only itself.
        owner = flat.model if is_opaque else None
        # Nor does it show a user's rules for derivatives, so such code is not kept on disk.
        rules = object() if not flat.model._closed and trace.has_own_derivatives else None
        self.identity = (self.hash + _ends(flat.flows), owner, rules)

    def _build(self) -> tuple[str, bool]:
        """Build the nodes. Gives their fingerprint, and whether any operation is opaque."""
        nodes = ModelNodes(self._flat)
        outputs = nodes.fill(self._trace)
        self._nodes, operations = nodes, order(nodes.rates)
        self.size = len(operations)
        for node in operations:
            if node.op == "opaque":
                self.obstacle = str(refuse(node))
        others = order(outputs, set(operations).__contains__)
        return fingerprint(outputs), any(node.op == "opaque" for node in (*operations, *others))

    def _flows_fingerprint(self) -> list:
        flows = self._nodes.flows if self._nodes else []
        outputs = [node for rate, changes in flows for node in (rate, *changes.values())]
        return [fingerprint(outputs), [list(changes) for _, changes in flows]]

    def nodes(self) -> ModelNodes:
        """A copy of the nodes to build on. Raises `Unsupported` for a model that has none.

        Were nodes added to a shared graph, their order, and with it the last bits of a result,
        would depend on what had been asked before.
        """
        if self._nodes is None:
            raise Unsupported(self.obstacle)
        return self._nodes.copy()

    @property
    def is_large(self) -> bool:
        return self.size > _LARGE

    def outline(self) -> ModelNodes:
        """Nodes to read the model's structure from: for a large model a sketch, and else `nodes()`.

        A sketch has the same conditions, signs and dependence, but not the same values.
        """

        def sketch() -> ModelNodes:
            with without_collection():
                nodes = ModelNodes(self._flat, is_sketch=True)
                nodes.fill(self._trace)
            return nodes

        return self.kept(ModelNodes, sketch) if self.is_large else self.nodes()

    def kept[T](self, key: Hashable, build: Callable[[], T]) -> T:
        """`build()`, once for each `key`. It must not depend on the model's values."""
        if key not in self._kept:
            self._kept[key] = build()
        return self._kept[key]

    @functools.cached_property
    def dependence(self) -> np.ndarray:
        """Whether each rate (a row) uses the time (the first column) and each state."""
        nodes = self._nodes
        return depends(nodes.rates, [nodes.t, *nodes.y]) if nodes else _probed(self._flat)

    @property
    def is_timed(self) -> bool:
        """Whether any rate depends on the time."""
        if self._nodes is None and self._flat.y0.size > _MOST_PROBED:
            return uses_time(self._flat)
        if self.is_large:
            return self.kept("is_timed", lambda: self.outline().t in order(self.outline().rates))
        return bool(self.dependence[:, 0].any())

    @functools.cached_property
    def core(self) -> np.ndarray:
        """The positions of all states but the counters."""
        uses = self.dependence[:, 1:]
        core = np.ones(len(uses), dtype=bool)
        while (core != (used := core & uses[core].any(axis=0))).any():
            core = used
        # With nothing to count, the states are the model itself.
        return np.flatnonzero(core | (not core.any()))

    @functools.cached_property
    def counters(self) -> np.ndarray:
        """The positions of the states, such as deaths, that cannot affect the others."""
        return np.setdiff1d(np.arange(len(self.dependence)), self.core)

    def varies(self, formula: Expr) -> bool:
        """Whether a formula may change during a run, events apart."""

        def build() -> bool:
            try:
                nodes = self.outline()
                return bool(depends(nodes.formulas([formula])[0], [nodes.t, *nodes.y]).any())
            except Unsupported:
                return True

        return self.kept(("varies", formula), build)


def uses_time(flat: Flat, formulas: Sequence[Expr] = ()) -> bool:
    """Whether the rates or the `formulas` so much as read `t`. It needs no nodes."""

    def everything(t: Scalar, y: State, p: Parameters) -> list[jax.Array]:
        return [flat.field(t, y, p), *(flat.value(x, t, y, p, y) for x in formulas)]

    jaxpr = jax.make_jaxpr(everything)(jnp.zeros(()), flat.y0, flat.p).jaxpr
    return any(jaxpr.invars[0] is atom for eqn in jaxpr.eqns for atom in eqn.invars)


def _names(flat: Flat) -> list:
    pathogens = [(name, states.tolist()) for name, states in flat.pathogens.items()]
    names = [list(flat.names.items()), flat.infected.tolist(), pathogens]
    options = [
        (i, x.once, x.holds_before, x.is_persistent, x.fixes_values)
        for i, x in flat.conditions.items()
    ]
    # Only a model whose events do not have one time each has this part.
    if (owners := flat.event_owners.tolist()) != list(range(len(flat.events))):
        names += [owners, options]
    return names


def _everything(flat: Flat, t: Scalar, y: State, p: Parameters, y0: State, fixed: Array) -> tuple:
    """All that a model computes. The hash rests on this order, and on the names of the inputs."""
    return (
        flat.field(t, y, p),
        Inputs(flat)(np.zeros(0), fixed),
        flat.event_times(p, y0),
        [flat.apply_event(i, t, y, p, y0) for i in range(len(flat.events))],
        flat.event_repeats(p, y0),
        flat.event_conditions(t, y, p, y0),
        flat.definitions(t, y, p),
        flat.new_infections(t, y, p) if flat.declares_new_infections else None,
        flat.disease_free(p, y0) if flat.declares_disease_free else None,
    )


def _own_signature(flat: Flat) -> Hashable:
    """What the user's functions compute, traced alone, in a third of the time of `_everything`.

    It is None for a model with events, flows or a declared disease-free state.
    """
    model, states, shapes = flat.model, flat.states.shapes, flat.shapes
    if flat.events or flat.flows or flat.declares_disease_free:
        return None
    functions = model._equations, model._new_infections, model._definitions
    formulas = {key: start for key, start in flat.starts.items() if callable(start)}

    def own(t: Scalar, *arrays: Array) -> tuple:
        y = Values("state", states, dict(zip(states, arrays, strict=False)).__getitem__)
        read = dict(zip(shapes, arrays[len(states) :], strict=True)).__getitem__
        p, starts = (
            Values("parameter", flat.parameters.shapes, read),
            Values("parameter", shapes, read),
        )
        results = [function and dict(function(t, y, p)) for function in functions]
        return results, {key: formula(starts) for key, formula in formulas.items()}

    trace = Trace(own, (), *states.values(), *shapes.values())
    return trace.signature, trace.tree, model.infected, *model._pathogens.items(), *shapes.items()


def _ends(flows: Sequence[DeclaredFlow]) -> str:
    """A digest of what declared flows change. The hash of an SBML model leaves that out."""
    changes = repr([(flow.place, flow.changes) for flow in flows])
    return hashlib.sha256(changes.encode()).hexdigest() if flows else ""


def _probed(flat: Flat) -> np.ndarray:
    """`dependence` of a model that has no nodes: change each input, and see what follows."""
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
