"""A model as a jump process: its states are counts, and its flows move individuals."""

import functools
import hashlib
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Aux, Row, Scalar, Shared, State
from sweep.compiler import Graph, Node, depends, fingerprint, flatten, nodes_of
from sweep.compiler.transforms import copy_into
from sweep.errors import SweepError
from sweep.expression import Expr, Name
from sweep.model import Flat, Inputs
from sweep.system.base import START, STOP
from sweep.system.node_values import NodeValues
from sweep.system.pairing import Flow
from sweep.system.request import Request
from sweep.system.stoichiometry import Stoichiometry
from sweep.system.switches import resolution
from sweep.system.thresholds import Place
from sweep.system.trajectory import Parts, PartShapes, Trajectory


def is_whole(values: Array) -> Array:
    """Whether each value is a count, but for the rounding error of a formula such as 0.07*100."""
    xp = np if isinstance(values, np.ndarray) else jnp
    nearest = xp.rint(values)
    return (abs(values - nearest) <= 1e-13 * (1 + nearest)) & (nearest >= 0) & (nearest < 2.0**53)


class JumpFlows:
    """The flows of a model as jumps. Making it refuses a model whose flows are not that.

    Attributes:
        changes: for each flow, the whole number that it adds to each state, by position.
        counted: marks the states that some flow changes. The others may hold any value.
        volumes: for each state, its count over its value. That is 1, but for SBML's concentrations.
        hash: of the flows, which a model's hash does not tell apart when they are inferred.
    """

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, flat = inputs, inputs.flat
        self._list = Stoichiometry.of(flat)
        self._list.require_certain("A stochastic run")
        self._nodes, flows = self._list.nodes, self._list.flows
        if not flows:
            raise SweepError(
                f"{flat.model.name} has no flows, so nothing is left to chance. Give [flows] a "
                'line such as "S -> I" = "beta*S*I/N".'
            )
        self._rates = [flow.rate for flow in flows]
        self.volumes = np.ones(flat.y0.size)
        for state, size in flat.model._volumes:
            if any(flat.states.slices[state].start in flow.changes for flow in flows):
                volume = self._fixed(nodes_of(*self._nodes.formulas([Name(size)])))
                self.volumes[flat.states.slices[state]] = volume
        self.changes = [self._whole_changes(flow) for flow in flows]
        self.counted = np.isin(range(flat.y0.size), [i for each in self.changes for i in each])
        described = f"{fingerprint(self._rates)} {self.changes} {self.volumes.tolist()}"
        self.hash = hashlib.sha256(described.encode()).hexdigest()

    def rates(self, t: Node, y: Sequence[Node], p: Sequence[Node]) -> list[Node]:
        """The rate of each flow, on the graph of `t`. It is 0 while there is nobody to take."""
        nodes, g, guarded = self._nodes, t.graph, []
        inputs = dict(zip(nodes_of(nodes.t, nodes.y, nodes.p), [t, *y, *p], strict=True))
        for rate, changes in zip(copy_into(g, self._rates, inputs), self.changes, strict=True):
            for i in (i for i, change in changes.items() if change < 0):
                rate = g.select(y[i] >= -changes[i] / self.volumes[i].item(), rate, 0.0)
            guarded.append(rate)
        return guarded

    def shortest_stay(self, t: float) -> tuple[str, float]:
        """The state that is left soonest at the initial values, and the mean time spent in it."""
        flat = self._inputs.flat
        y = np.where(self.counted, np.maximum(flat.y0, 1 / self.volumes), flat.y0)
        rates, leaving = NodeValues(self._nodes, t, y, flat.p)(self._rates), np.zeros(len(y))
        for rate, changes in zip(np.nan_to_num(rates), self.changes, strict=True):
            for i in (i for i, change in changes.items() if change < 0):
                leaving[i] -= rate * changes[i] / (y[i] * self.volumes[i])
        first = int(leaving.argmax())
        return flat.states.labels[first], 1 / max(leaving[first], 1e-300)

    def fractions(self, t: float) -> Iterator[tuple[int, str]]:
        """The events that may leave a count between two whole numbers, each with such a state."""
        flat = self._inputs.flat
        # At counts with no small factor, any share of one shows. So does a share that is varied.
        y = np.where(self.counted, (1009 + 210 * np.arange(flat.y0.size)) / self.volumes, flat.y0)
        p = np.where(self._unsettled() & np.isin(flat.p, (0, 1)), 0.37, flat.p)
        for i in range(len(flat.events)) if (_set_by_events(flat) & self.counted).any() else ():
            after = flatten(Graph(), functools.partial(flat.apply_event, i, t), y, p, flat.y0)[0]
            counts = np.array([x.value if x.op == "const" else 0 for x in after]) * self.volumes
            for state in np.flatnonzero(self.counted & ~is_whole(abs(counts)))[:1]:
                yield i, flat.states.labels[state]

    def _whole_changes(self, flow: Flow) -> dict[int, int]:
        values = self._fixed(list(flow.changes.values())) * self.volumes[list(flow.changes)]
        if not is_whole(abs(values)).all():
            raise SweepError(
                f'The flow "{self._list.name(flow)}" does not move a fixed whole number of '
                "individuals, so it cannot be a jump. Give it whole stoichiometries, and do not "
                "vary or change those, or the size of a compartment."
            )
        return {i: round(x) for i, x in zip(flow.changes, values.tolist(), strict=True) if round(x)}

    def _fixed(self, numbers: list[Node]) -> np.ndarray:
        """The values of nodes, or NaN for those that may differ among runs or during one."""
        if all(node.op == "const" for node in numbers):
            return np.array([node.value for node in numbers])
        flat, nodes = self._inputs.flat, self._nodes
        varies = depends(numbers, nodes_of(nodes.t, nodes.y, nodes.p[self._unsettled()]))
        values = NodeValues(nodes, 0.0, flat.y0, flat.p)(numbers)
        return np.where(varies.any(axis=1), np.nan, values)

    def _unsettled(self) -> np.ndarray:
        """Marks the parameters that may differ among runs, or during one."""
        flat = self._inputs.flat
        names = {address.name for event in flat.events for address in event.changes}
        names |= {address.name for address in self._inputs.varied}
        if self._inputs.varied:
            names |= {name for name, start in flat.starts.items() if callable(start)}
        marks = np.zeros(flat.p.size, bool)
        for name in names & flat.parameters.shapes.keys():
            marks[flat.parameters.slices[name]] = True
        return marks


class JumpProcess(Trajectory):
    """A trajectory whose model's states change only by `jumps`, and at events.

    `rates` gives the integrands. Between segments, a count that an event has left between two whole
    numbers goes to one of them at random, with the mean that it had and with any whole total kept
    (systematic sampling: Madow 1949). The engine puts a uniform number for that into
    `aux[lot]`, and finds 1 there afterwards if it has been used.
    """

    def __init__(self, request: Request, jumps: JumpFlows) -> None:
        self.jumps = jumps
        super().__init__(request, locate=False)
        self.lot = int(self._aux.positions("lot", ())[0])

    def begin(
        self, row: Row, shared: Shared, perturbation: Array | None = None
    ) -> tuple[jax.Array, jax.Array]:
        y, aux = super().begin(row, shared)
        states = self._state.unpack(y)
        counts = states["y"] * self.jumps.volumes
        whole = jnp.where(is_whole(counts), jnp.rint(counts), jnp.nan) / self.jumps.volumes
        states["y"] = jnp.where(self.jumps.counted, whole, states["y"])
        return self._state.pack(states), aux

    def parameters(self, aux: Aux) -> Array:
        return self._aux.pick(aux, "p")

    def _paced_by(self) -> list[Expr]:
        return []

    def _more_aux(self) -> PartShapes:
        return {"lot": ()}

    def _rates(self, t: Scalar, y: State, aux: Aux) -> Parts:
        return {name: self._value(x.args[0], t, y, aux) for x, name in self._integrals.items()}

    def _noticed(self, place: Place, course: list[Array], parts: Parts) -> Parts:
        """A count jumps, so its side of a threshold is just where it is, with nothing between."""
        assert self._thresholds
        is_exact, now = self._thresholds.has_states, self._thresholds.begin(place)
        signs = {k: jnp.where(is_exact, x, parts[k]) for k, x in now._asdict().items()}
        course = [jnp.where(is_exact, now.sign, sign) for sign in course]
        return super()._noticed(place, course, parts | signs)

    def _after_event(self, t: Scalar, y: State, parts: Parts) -> tuple[jax.Array, Parts]:
        y, parts = super()._after_event(t, y, parts)
        states, rounded = self._state.unpack(y), _set_by_events(self._flat) & self.jumps.counted
        counts = states["y"] * self.jumps.volumes
        whole = jnp.where(is_whole(counts), jnp.rint(counts), jnp.floor(counts))
        shares = jnp.where(rounded & ~is_whole(counts), counts - whole, 0.0)
        whole += jnp.diff(jnp.floor(jnp.cumsum(shares) + parts["lot"]), prepend=0.0)
        states["y"] = jnp.where(rounded, whole / self.jumps.volumes, states["y"])
        return self._state.pack(states), parts | {"lot": jnp.where(shares.sum() > 0, 1.0, 0.0)}

    def _states(self, y: State, aux: Aux) -> State:
        return self._state.pick(y, "y")

    def _inside(self, t: Scalar, aux: Aux) -> Scalar:
        """With `t` named once, interval arithmetic gives bounds that stay within the segment."""
        if not self.schedule.switches:
            return t
        tiny = resolution(self._aux.pick(aux, "t0"), self._aux.pick(aux, "t1"))
        inside = jnp.minimum(jnp.maximum(t, aux[START] + tiny), aux[STOP] - tiny)
        return jnp.where(aux[START] < aux[STOP], inside, t)


def _set_by_events(flat: Flat) -> np.ndarray:
    """Marks the states that an event sets."""
    marks = np.zeros(flat.y0.size, bool)
    for address in (address for event in flat.events for address in event.changes):
        if address.name in flat.states.shapes:
            marks[flat.states.positions(address.name, address.index)] = True
    return marks
