"""A jump process on the graph, with the random numbers of each replicate."""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from sweep.compiler import Node, flatten, nodes_of, order, philox, substitute
from sweep.engines.simd.program import Program, fewer_divisions
from sweep.status import Status
from sweep.system.jumps import JumpProcess
from sweep.system.switches import resolution

# A rate that is further below 0 than this is no rounding error.
_NEGATIVE = -1e-12
# What a random number is for. A leap numbers its own purposes from the last of these on.
JUMP, RESTART, LOT, LEAP = 0.0, 1.0, 2.0, 3.0


class Proposal(NamedTuple):
    """What happens next to a run, unless its segment ends first."""

    time: Node
    # Whether that time belongs to this segment.
    is_within: Node
    # The new values then, of the states and of what the method keeps.
    updates: dict[Node, Node]
    # The `Status` that the rates give the run.
    fault: Node


class JumpMethod(Protocol):
    """A way to draw a run's jumps.

    Attributes:
        limit: the status of a run that takes too many steps.
        is_on_grid: whether the jumps come at set times, which those of a series may equal.
    """

    limit: Status
    is_on_grid: bool

    def restart(self, t: Node, draws: Node) -> dict[Node, Node]:
        """What the method keeps, for a run that starts at `t`, or that an event changes then."""

    def propose(self) -> Proposal:
        """It must not depend on where the run has paused since its last jump."""


class JumpProgram(Program):
    """A row ends in its own number and the replicate's. `shared` ends in the seed and the step.

    The generator's key is the seed, and its counter is (draws, purpose, replicate, row).

    Attributes:
        states, counts: the model's states, which are the first of `y`, and the individuals in each.
        draws: how many times the run has drawn.
        start, step, tiny: the run's first time, the length of a leap, and the resolution of time.
    """

    def __init__(self, process: JumpProcess, row_size: int, shared_size: int) -> None:
        super().__init__(process, row_size + 2, shared_size + 3, blocks=False)
        self.process, g = process, self.graph
        self._row, self._replicate = list(self.columns)[row_size : row_size + 2]
        self.start, (*self._key, self.step) = self.shared[0], self.shared[shared_size:][:3]
        self.tiny = flatten(g, resolution, self.start, self.end).item()
        self._volumes = process.jumps.volumes.tolist()
        self.states = self.y[: len(self._volumes)]
        pairs = zip(self.states, self._volumes, strict=True)
        self.counts = [y if volume == 1 else g.op("rint", y * volume) for y, volume in pairs]
        self._parameters = flatten(g, process.parameters, self._aux)
        self.draws = self.keep(g.const(0.0))
        self._first[self.status] = self._fault_of_counts(self._first)

    def keep(self, first: Node | None = None) -> Node:
        """One more number that each run keeps. Without a `first` value, `restart` gives it."""
        (node,) = self._kept("kept", 1)
        self._first[node] = self.graph.const(0.0) if first is None else first
        return node

    def uniforms(self, draws: Node, purpose: Node | float) -> list[Node]:
        return philox.uniforms(self._key, [draws, purpose, self._replicate, self._row])

    def flow_rates(self, t: Node) -> list[Node]:
        rates = self.process.jumps.rates(t, list(self.states), list(self._parameters))
        return list(fewer_divisions(self.graph.array(rates), self.states, t))

    def of_run(self, function: Callable[..., object]) -> list[Node]:
        """The nodes of one of the system's functions of `(t, y, aux)`."""
        return nodes_of(flatten(self.graph, function, self.t, self.y, self._aux))

    def moved(self, amounts: Iterable[Callable[[float], Node]]) -> dict[Node, Node]:
        """The counts after each flow has added `amount(change)` to each of its states."""
        parts: dict[int, list[Node]] = {}
        for amount, changes in zip(amounts, self.process.jumps.changes, strict=True):
            for i, change in changes.items():
                parts.setdefault(i, []).append(amount(float(change)))
        return {self.y[i]: (self.counts[i] + total(x)) / self._volumes[i] for i, x in parts.items()}

    def fault(self, rates: Iterable[Node], is_finite: Node) -> Node:
        g, lowest = self.graph, functools.reduce(self.xp.smaller, rates)
        negative = g.select(lowest < _NEGATIVE, float(Status.BELOW_ZERO), 0.0)
        return g.select(is_finite, negative, float(Status.NOT_FINITE))

    def adopt(self, method: JumpMethod) -> None:
        """Have `method` start each run, and start it afresh after an event that changes its rates.

        Any other end of a segment draws nothing, so a replicate does not depend on its outputs.
        """
        g = self.graph
        self._first |= method.restart(self.start, g.const(0.0))
        if not self.next_segment:
            return
        lot, draws = self._aux[self.process.lot], self.draws + 1.0
        drawn = {lot: self.uniforms(self.draws, LOT)[0]}
        new = self.next_segment
        new.update(zip(list(new), substitute(list(new.values()), drawn), strict=True))
        read = {*self.states, *order(self.flow_rates(self.t))}
        changes = [~g.op("eq", old, new[old]) for old in new if old in read and new[old] is not old]
        changed = functools.reduce(operator.or_, changes, new[lot] > 0.0)
        afresh = method.restart(self.t, draws) | {self.draws: draws}
        new |= {old: g.select(changed, value, old) for old, value in afresh.items()}
        fault = self._fault_of_counts(new)
        new[self.status] = g.select(fault > 0.0, fault, new.get(self.status, self.status))

    def _fault_of_counts(self, values: Mapping[Node, Node]) -> Node:
        counts = [values[node] for node in self.states[self.process.jumps.counted]]
        return self.fault(counts, abs(total(counts)) < np.inf)


def total(nodes: list[Node]) -> Node:
    """The sum, in pairs, so that few additions wait for each other."""
    half = len(nodes) // 2
    return total(nodes[:half]) + total(nodes[half:]) if half else nodes[0]
