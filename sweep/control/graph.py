"""A control problem as a graph of scalar operations, and what can be read off that graph."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Scalar
from sweep.compiler import (
    Graph,
    Node,
    depends,
    downstream,
    fingerprint,
    flatten,
    nodes_of,
    order,
    to_jax,
)
from sweep.compiler.transforms import Nodes
from sweep.control.goals import moving_limit
from sweep.control.system import ControlSystem
from sweep.errors import SweepError
from sweep.model import Address
from sweep.system.switches import Switches

_JUMPING = ("lt", "le", "eq", "floor", "ceil", "rint", "trunc", "rem")
_HIDDEN = ("opaque", "loop")
_MOST_NODES = 600


class ProblemGraph:
    """The whole of a `ControlSystem` as nodes. Raises `Unsupported` if it cannot be flattened.

    It is not built on a copy of `ModelGraph`'s nodes, because result files know a problem by
    `hash`, which rests on the names and the layout of the inputs here.
    """

    def __init__(self, system: ControlSystem) -> None:
        self.system, graph = system, Graph()
        self.t, self.z = graph.input("t"), graph.inputs("z", system.size)
        self.u = graph.inputs("u", len(system.positions))
        self.constants = graph.inputs("c", system.constants)
        row = graph.inputs("row", len(system.inputs.varied))
        fixed = graph.inputs("fixed", len(system.inputs.fixed))

        def everything(
            t: Scalar, z: Array, u: Array, constants: Array, row: Array, fixed: Array
        ) -> dict:
            flat = system.flat
            y, p, y0 = system.moment(z, u, constants)
            integrals = z[system.size - len(system.integrands) :]
            events = [flat.apply_event(i, t, y, p, y0) for i in range(len(flat.events))]
            return {
                "rates": system.rates_at(t, y, p, y0),
                "values": system.values_at(t, y, p, y0, integrals),
                "parameters": system.parameters(u, constants),
                "events": [(y, p[np.array(system.changed, int)]) for y, p in events],
                "times": jnp.concatenate([flat.event_times(p, y0), *flat.event_repeats(p, y0)]),
                "prepared": system.prepare(row, fixed),
                "caps": system.capped_at(t, y, p, y0),
            }

        self.parts = flatten(graph, everything, self.t, self.z, self.u, self.constants, row, fixed)
        self.rates = self.parts["rates"]
        self.nodes = order(self.rates)
        # All that is evaluated along a run.
        self._running = nodes_of(self.rates, *(values for values, _ in self.parts["caps"]))

    @functools.cached_property
    def hash(self) -> tuple[str, bool]:
        """A hash of what is computed, and whether the graph shows all of that."""
        parts = self.parts
        events = [array for event in parts["events"] for array in event]
        caps = [array for cap in parts["caps"] for array in cap]
        outputs = nodes_of(self.rates, parts["values"], *events, *parts["prepared"], *caps)
        return fingerprint(outputs), all(node.op != "opaque" for node in order(outputs))

    def check(self, controls: Sequence[Address]) -> None:
        """Refuse a control that does nothing, or that is read where it has no meaning."""
        flat, parts = self.system.flat, self.parts

        def used_in(nodes: Nodes) -> list[Address]:
            used = depends(nodes, self.u).max(axis=0, initial=False)
            return [control for control, is_used in zip(controls, used, strict=True) if is_used]

        for control in used_in(parts["parameters"][self.system.changed]):
            raise SweepError(
                f'An event sets the control "{control}", or a parameter that is a formula in it. '
                "Let the event set a parameter of its own, and multiply the two in the equations."
            )
        for control in used_in(nodes_of(parts["times"], *(nodes_of(*e) for e in parts["events"]))):
            raise SweepError(
                f'An event uses the control "{control}", but a control acts over time, not at an '
                "instant. Give the event a parameter of its own, and sweep over that."
            )
        for goal, value in zip(self.system.goals, parts["values"], strict=True):
            for control in used_in([value]):
                raise SweepError(
                    f'{goal.place} uses the control "{control}" outside an integral. '
                    f"Put it inside one, as in integral({control}^2)."
                )
        for cap, (_, limit) in zip(self.system.caps, parts["caps"], strict=True):
            if depends(limit, nodes_of(self.z, self.u)).any():
                raise moving_limit(cap)
        acting = used_in(self.rates[: flat.states.size])
        for control in controls:
            if control not in acting:
                raise SweepError(
                    f'The control "{control}" affects nothing: no equation of {flat.model.name} '
                    "depends on it. Use it in the equations, or take it out of bounds."
                )
        # The states that the objective depends on, directly or through other states.
        reach = depends(self.rates, nodes_of(self.z, self.u))
        for event in parts["events"]:
            after = nodes_of(*event)
            reach[: len(after), : len(self.z)] |= depends(after, self.z)
        influential = depends([parts["values"][0]], self.z)[0]
        for _ in self.z:
            influential = influential | reach[influential, : len(self.z)].any(axis=0)
        if not reach[influential, len(self.z) :].any():
            goal = self.system.goals[0]
            raise SweepError(
                f'{goal.place} is "{goal.source}", which no control affects. '
                "Use the states that the controls act on."
            )

    def separable(self) -> bool:
        """Whether every rate is a sum of a parabola or a line in each control."""
        # The powers of the controls in each node's terms, as tuples of control numbers.
        terms: dict[Node, set[tuple[int, ...]]] = {u: {(i,)} for i, u in enumerate(self.u)}
        for node in self.nodes:
            if not any(arg in terms for arg in node.args):
                continue
            first, *others = (terms.get(arg, {()}) for arg in node.args)
            if node.op == "mul":
                terms[node] = {a + b for a in first for b in others[0]}
            elif (
                node.op in ("add", "sub", "neg")
                or (node.op == "div" and node.args[1] not in terms)
                or (node.op == "select" and node.args[0] not in terms)
            ):
                terms[node] = first.union(*others)
            else:
                return False
            if any(len(term) > 2 or len(set(term)) > 1 for term in terms[node]):
                return False
        return True

    def switches_on_state(self) -> bool:
        """Whether a rate or a cost has a condition on a state, at which it may jump."""
        nodes = order(self._running)
        moving = downstream(nodes, self.z[: self.system.flat.states.size])
        return any(node.op in _JUMPING and node in moving for node in nodes)

    @functools.cached_property
    def switches(self) -> Switches:
        """The conditions on time, such as `t < 30`."""
        hidden = [node for node in order(self._running) if node.op in _HIDDEN]
        return Switches(self._running, self.t, nodes_of(self.z, self.u, hidden), self.constants)

    def controlled(self) -> np.ndarray:
        """Which entries of `p` are controls, or formulas in them."""
        return depends(self.parts["parameters"], self.u).max(axis=1)

    def scalar_rates(self, size: int) -> Callable[..., jax.Array] | None:
        """The first `size` rates as folded scalar code, where that is faster than the original."""
        if len(self.nodes) > _MOST_NODES or any(node.op in _HIDDEN for node in self.nodes):
            return None
        return to_jax(self.rates[:size], self.t, self.z[:size], self.u, self.constants)
