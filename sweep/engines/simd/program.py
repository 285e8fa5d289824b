"""A system on the graph, with a column of the kernels' table for each number that a run keeps."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Aux, Scalar, State
from sweep.compiler import Graph, Node, downstream, flatten, nodes_of, order, substitute
from sweep.compiler.flatten import Trace
from sweep.compiler.kernels import Columns, Kernel, map_kernel
from sweep.compiler.tensors import Partition, Tensor, Value, as_nodes
from sweep.numerics.arithmetic import GraphArithmetic
from sweep.numerics.methods.base import horner
from sweep.numerics.peaks import no_peaks
from sweep.numerics.step_control import Limits, StepControl
from sweep.system.base import CROSSED, DONE, START, STOP, System, locate_crossing, track_peaks

# A shorter state is quicker with a node for each number, all in registers.
_LEAST_FOR_BLOCKS = 32


class Program:
    """The nodes of a run, and the kernels for all that it does outside its steps.

    A long vector is kept as its parts (see `Partition`), of which each array is one node.

    Attributes:
        columns: the column of each input that differs among runs.
        shared: the inputs that all runs share.
        t, y, peaks: the state of a run. `y` has a node for each of its `parts`.
        aux: the first entries of its auxiliary state. `stop` ends its segment, and `end` the run.
        lowest: the lowest values so far of the states that are watched.
        tallies, subtotals: which parts of `y` are tallies, and what has been moved out of them.
        h, steps, status: its next step, the steps so far, and its `Status`.
        stiffness: a score that reaches 1 when the run is found to be stiff.
        next_segment: the new value of each input that changes between segments.
        series: the quantities whose series are wanted, in `series_parts`.
    """

    def __init__(
        self,
        system: System,
        row_size: int,
        shared_size: int,
        blocks: bool = True,
        one_run: bool = False,
    ) -> None:
        """Without `blocks`, each number is a node of its own, however long the state is.

        With `one_run`, the kernels are those that are soonest compiled.
        """
        begin = Trace(system.begin, (row_size,), (shared_size,))
        (size,), (aux_size,) = begin.shapes
        rates = Trace(system.rates, (), (size,), (aux_size,))
        parts = _partition(system, rates, size, aux_size) if blocks else Partition(size)
        self.parts, self.one_run = parts, one_run
        g = self.graph = Graph(parts.has_blocks)
        self.system, self.xp, self.columns = system, GraphArithmetic(g), Columns()
        row, limits = self._kept("row", row_size), g.inputs("limits", len(Limits._fields))
        shared = self._in_one_part(shared_size)
        self.shared = nodes_of(inputs := shared.inputs(g, "shared"), limits)
        self.end = as_nodes(shared.joined(inputs)[1:2])[0]
        relative = np.flatnonzero(np.isin(parts.starts, system.relative))
        self.control = StepControl(self.xp, Limits(*limits), system.blocks, relative)

        self._y0, self._aux = begin(g, row, shared.joined(inputs))
        # The first value of each input that has a column.
        self._first: dict[Node, Node] = {}
        self.y = self._state("y", parts, self._y0)
        run = nodes_of(as_nodes(self._aux[:DONE])[START], g.array(np.zeros(4)))
        progress = self._state("run", Partition(len(run)), g.array(run))
        self.t, self.h, self.status, self.steps, self.stiffness = progress
        self.next_segment = self._segments(size, aux_size) if system.is_segmented else {}
        self.aux = as_nodes(self._aux[: CROSSED + 1])
        self.stop, now = self.aux[STOP], (self.t, parts.joined(self.y), self._aux)
        self._rates = fewer_divisions(parts.split(rates(g, *now)), self.y, self.t)
        series = flatten(g, system.series_quantities, *now)
        self.series_parts = Partition.of(series)
        self.series = self.series_parts.split(series)
        count = len(flatten(g, system.peak_quantities, *now))
        self.peaks = self._state("peak", Partition(3 * count), g.array(no_peaks(count).ravel()))
        self.peaks = self.peaks.reshape(count, 3)
        self._watched = self._in_one_part(len(system.watch.positions))
        self.lowest = self._state("lowest", self._watched, self._y0[system.watch.positions])
        self.tallies = np.flatnonzero(np.isin(parts.starts, system.tallies))
        self.subtotals = self.columns.add(
            g.array([g.input("subtotal", part.size) for part in self.y[self.tallies]])
        )
        self._first |= dict.fromkeys(self.subtotals, g.const(0.0))

    def rates(self, t: Node, y: np.ndarray) -> np.ndarray:
        return substitute(self._rates, {self.t: t} | dict(zip(self.y, y, strict=True)))

    def series_at(self, t: Node, y: np.ndarray) -> np.ndarray:
        return substitute(self.series, {self.t: t} | dict(zip(self.y, y, strict=True)))

    def crossing(self, polynomial: list[np.ndarray], t1: Node, accepted: Node) -> list[Node]:
        """`locate_crossing` in a step from `t` to `t1`, with this dense output."""

        def locate(terms: Array, span: Array, aux: Aux, wanted: Array) -> tuple[Array, Array]:
            path, (t0, t1) = functools.partial(horner, list(terms)), span
            return locate_crossing(self.system, path, len(terms) - 1, (t0, t1), aux, wanted > 0)

        given = [self.t, t1], self._aux, self.xp.where(accepted, 1.0, 0.0)
        return nodes_of(*flatten(self.graph, locate, self._joined(polynomial), *given))

    def lowest_after(self, polynomial: list[np.ndarray], y: np.ndarray) -> np.ndarray:
        """`lowest` after a step to `y`, with this dense output."""
        g, watch, degree = self.graph, self.system.watch, len(polynomial) - 1

        def looking(looks: int, lowest: np.ndarray) -> np.ndarray:
            def track(lowest: Array, terms: Array, y: State) -> Array:
                return watch.after_step(lowest, functools.partial(horner, list(terms)), looks, y)

            given = self._watched.joined(lowest), self._joined(polynomial), self._joined(y)
            return self._watched.split(flatten(g, track, *given))

        if not self.lowest.size:
            return self.lowest
        if self.parts.has_blocks or degree < 2 or not watch.closely.any():
            return looking(degree, self.lowest)
        # Few steps come near 0, by their first terms, and yet end above it.
        is_near, at = g.const(False), watch.positions[watch.closely]
        for start, slope, bend, end in zip(*(x[at] for x in (*polynomial[:3], y)), strict=True):
            falls = start + slope + self.xp.smaller(bend, 0.0) < 0.0
            is_near |= falls & (end > 0.0)
        ends = nodes_of(looking(1, self.lowest))
        lowest = g.when(is_near, lambda x: nodes_of(looking(degree, g.array(x))), ends, ends)
        return g.array(lowest)

    def peaks_after(
        self, polynomial: list[np.ndarray], t1: Node, accepted: Node, is_explicit: bool
    ) -> np.ndarray:
        """The peaks after a step from `t` to `t1`, with this dense output, if it is accepted."""

        def track(found: Array, terms: Array, span: Array, aux: Aux, tolerances: Array) -> Array:
            path, (t0, t1), (rtol, atol) = functools.partial(horner, list(terms)), span, tolerances
            return track_peaks(self.system, found, path, (t0, t1), aux, (rtol, atol), is_explicit)

        if not self.peaks.size:
            return self.peaks
        g, outer = self.graph, self.graph.guard
        g.guard = outer & accepted
        given = self._joined(polynomial), [self.t, t1], self._aux, self.control.limits[:2]
        new = as_nodes(flatten(g, track, self.peaks, *given))
        g.guard = outer
        return self.xp.where(accepted, new, self.peaks)

    def kernel(self, new: Mapping[Node, Node], columns: Columns | None = None) -> Kernel:
        """A kernel that gives the inputs in `new` their new values."""
        columns = columns or self.columns
        new = {node: value for node, value in new.items() if value is not node}
        outputs = {columns[node]: value for node, value in new.items()}
        sizes = [node.size or 1 for node in new]
        return map_kernel(columns, self.shared, outputs, sizes, self.one_run)

    def begin_kernel(self) -> Kernel:
        return self.kernel(self._first)

    def next_segment_kernel(self) -> Kernel:
        """Takes each good run that has reached the end of its segment into the next."""
        g = self.graph
        going = g.op("eq", self.status, 0.0) & g.op("eq", self.aux[DONE], 0.0)
        due = going & ~(self.t < self.stop)
        new = {old: g.select(due, new, old) for old, new in self.next_segment.items()}
        done = new[self.aux[DONE]]
        new[self.status] = g.select(done > 1.0, done, new.get(self.status, self.status))
        return self.kernel(new | {self.steps: self.steps + g.select(due, 1.0, 0.0)})

    def finish_kernel(self) -> tuple[Kernel, int, int]:
        """After `columns`, it writes the results, the series' ends, and the flags of the watch.

        Also counts the results and the flags.
        """

        def finish(y: State, aux: Aux, found: Array, *watch: Array) -> tuple[jax.Array, jax.Array]:
            end: Scalar = aux[STOP]
            lowest, y0, tolerances = watch
            flags = self.system.watch.verdict(lowest, y, y0, tolerances)
            last = self.system.series_quantities(end, y, aux)
            return jnp.concatenate([self.system.finish(y, aux, found), last, flags]), flags

        watch = self._watched.joined(self.lowest), self._y0, self.control.limits[:2]
        y = self.y.copy()
        y[self.tallies] += self.subtotals
        now = self._joined(y), self._aux, self.peaks
        values, flags = flatten(self.graph, finish, *now, *watch)
        parts = Partition.of(values)
        outputs = zip(
            (self.columns.height + parts.starts).tolist(), parts.split(values), strict=True
        )
        kernel = map_kernel(self.columns, self.shared, dict(outputs), parts.sizes, self.one_run)
        return kernel, len(values) - self.series_parts.length - len(flags), len(flags)

    def _segments(self, size: int, aux_size: int) -> dict[Node, Node]:
        """The inputs' values in the next segment. Only what that changes of `aux` gets columns."""
        g, next_segment = self.graph, Trace(self.system.next_segment, (size,), (aux_size,))
        y, whole = self._joined(self.y), self._in_one_part(aux_size)
        before = whole.joined(whole.inputs(g, "unknown"))
        after = Tensor.of(g, next_segment(g, y, before)[1])
        changing = after.addresses != Tensor.of(g, before).addresses
        changing[: DONE + 1] = True
        breaks = after[changing].breaks() | (np.arange(changing.sum()) <= CROSSED + 1)
        parts = Partition(len(breaks), breaks if g.has_blocks else None)
        kept = self._state("aux", parts, self._aux[changing])
        addresses = Tensor.of(g, self._aux).addresses.copy()
        addresses[changing] = Tensor.of(g, parts.joined(kept)).addresses
        self._aux = Tensor(g, addresses) if g.has_blocks else Tensor(g, addresses).nodes()
        y, aux = next_segment(g, y, self._aux)
        new = nodes_of(self.parts.split(y), parts.split(aux[changing]))
        return dict(zip(nodes_of(self.y, kept), new, strict=True))

    def _state(self, name: str, parts: Partition, first: Value) -> np.ndarray:
        """Inputs with columns for a vector that a run keeps, and that starts as `first`."""
        inputs = self.columns.add(parts.inputs(self.graph, name))
        self._first |= zip(inputs, parts.split(first), strict=True)
        return inputs

    def _kept(self, name: str, count: int) -> np.ndarray:
        return self.columns.add(self.graph.inputs(name, count))

    def _joined(self, parts: np.ndarray | list[np.ndarray]) -> Value:
        return self.parts.joined(np.array(parts))

    def _in_one_part(self, length: int) -> Partition:
        return Partition(length, np.zeros(length, bool) if self.graph.has_blocks else None)


def _partition(system: System, rates: Trace, size: int, aux_size: int) -> Partition:
    """The parts of the state: the arrays in which its rates come, if it is long enough to gain."""
    length = size // system.blocks
    if length < _LEAST_FOR_BLOCKS:
        return Partition(size)
    g = Graph(has_blocks=True)
    y, aux = (Tensor.joined(g, [g.input("", n)], [n]) for n in (size, aux_size))
    everywhere = Tensor.of(g, rates(g, g.input("t"), y, aux)).breaks()
    breaks = np.array(everywhere.reshape(-1, length).any(axis=0))
    for kind in system.relative, system.tallies:
        breaks |= np.diff(np.isin(range(length), kind), prepend=False)
    breaks[0] = True
    return Partition(size, np.tile(breaks, system.blocks))


def fewer_divisions(rates: np.ndarray, y: np.ndarray, t: Node) -> np.ndarray:
    """Multiply by the inverse of what is fixed during a run, which is then worked out once."""
    nodes = order(rates)
    of_state, moving = downstream(nodes, y), downstream(nodes, [*y, t])

    def rewrite(node: Node, args: list[Node]) -> Node | None:
        if node.op == "div" and node.args[0] in of_state and node.args[1] not in moving:
            return args[0] * (1.0 / args[1]) if not node.depth else None
        return None

    return substitute(rates, {}, rewrite)
