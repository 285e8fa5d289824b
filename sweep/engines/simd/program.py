"""A system on the graph, with a column of the kernels' table for each number that a run keeps."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Aux, Scalar, State
from sweep.compiler import Graph, Node, downstream, flatten, nodes_of, order, substitute
from sweep.compiler.kernels import Kernel, map_kernel
from sweep.numerics.arithmetic import GraphArithmetic
from sweep.numerics.methods.base import horner
from sweep.numerics.peaks import no_peaks
from sweep.numerics.step_control import Limits, StepControl
from sweep.system.base import DONE, START, STOP, System, locate_crossing, track_peaks


class Program:
    """The nodes of a run, and the kernels for all that it does outside its steps.

    Attributes:
        columns: the column of each input that differs among runs.
        shared: the inputs that all runs share.
        t, y, aux, peaks: the state of a run. `stop` ends its segment, and `end` the run.
        lowest: the lowest values so far of the states that are watched.
        h, steps, status: its next step, the steps so far, and its `Status`.
        stiffness: a score that reaches 1 when the run is found to be stiff.
    """

    def __init__(self, system: System, row_size: int, shared_size: int) -> None:
        g = self.graph = Graph()
        self.system, self.xp = system, GraphArithmetic(g)
        self.columns: dict[Node, int] = {}
        row, given = self._kept("row", row_size), g.inputs("shared", shared_size)
        limits = g.inputs("limits", len(Limits._fields))
        self.control = StepControl(self.xp, Limits(*limits), system.blocks, system.relative)
        self.shared, self.end = nodes_of(given, limits), given[1]
        y0, aux0 = flatten(g, system.begin, row, given)
        self.y = self._kept("y", len(y0))
        self.t, self.h, self.status, self.steps, self.stiffness = run = self._kept("run", 5)
        # Only the part of `aux` that changes needs columns; the rest follows from the row.
        self.aux, self._next_segment = aux0.copy(), np.zeros(0)
        if system.is_segmented:
            before = g.inputs("aux", len(aux0))
            y, aux = flatten(g, system.next_segment, self.y, before)
            changing = [i for i, node in enumerate(aux) if node is not before[i] or i <= DONE]
            self.aux[changing] = self._kept("aux", len(changing))
            columns = dict(zip(before, self.aux, strict=True))
            self._next_segment = substitute(nodes_of(y, aux), columns)
        self.stop, now = self.aux[STOP], (self.t, self.y, self.aux)
        self._rates = _fewer_divisions(flatten(g, system.rates, *now), self.y, self.t)
        self.series = flatten(g, system.series_quantities, *now)
        count = len(flatten(g, system.peak_quantities, *now))
        self.peaks = self._kept("peak", 3 * count).reshape(count, 3)
        self._y0, watched = y0, system.watch.positions
        self.lowest = self._kept("lowest", len(watched))
        first = nodes_of(y0, aux0, g.array(no_peaks(count)), aux0[START], g.array(np.zeros(4)))
        kept = nodes_of(self.y, self.aux, self.peaks, run, self.lowest)
        pairs = zip(kept, nodes_of(first, y0[watched]), strict=True)
        self._first = {node: value for node, value in pairs if node is not value}

    def rates(self, t: Node, y: np.ndarray) -> np.ndarray:
        return substitute(self._rates, {self.t: t} | dict(zip(self.y, y, strict=True)))

    def series_at(self, t: Node, y: np.ndarray) -> np.ndarray:
        return substitute(self.series, {self.t: t} | dict(zip(self.y, y, strict=True)))

    def crossing(self, polynomial: list[np.ndarray], t1: Node, accepted: Node) -> list[Node]:
        """`locate_crossing` in a step from `t` to `t1`, with this dense output."""

        def locate(terms: Array, span: Array, aux: Aux, wanted: Array) -> tuple[Array, Array]:
            path, (t0, t1) = functools.partial(horner, list(terms)), span
            return locate_crossing(self.system, path, len(terms) - 1, (t0, t1), aux, wanted > 0)

        given = np.array(polynomial), [self.t, t1], self.aux, self.xp.where(accepted, 1.0, 0.0)
        return nodes_of(*flatten(self.graph, locate, *given))

    def lowest_after(self, polynomial: list[np.ndarray], y: np.ndarray) -> np.ndarray:
        """`lowest` after a step to `y`, with this dense output."""

        def track(lowest: Array, terms: Array, y: State) -> Array:
            path = functools.partial(horner, list(terms))
            return self.system.watch.after_step(lowest, path, len(terms) - 1, y)

        if not self.lowest.size:
            return self.lowest
        return flatten(self.graph, track, self.lowest, np.array(polynomial), y)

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
        given = np.array(polynomial), [self.t, t1], self.aux, self.control.limits[:2]
        new = flatten(g, track, self.peaks, *given)
        g.guard = outer
        return self.xp.where(accepted, new, self.peaks)

    def kernel(self, new: Mapping[Node, Node], columns: Mapping[Node, int] | None = None) -> Kernel:
        """A kernel that gives the inputs in `new` their new values."""
        columns = columns or self.columns
        outputs = {columns[node]: value for node, value in new.items() if value is not node}
        return map_kernel(columns, self.shared, outputs)

    def begin_kernel(self) -> Kernel:
        return self.kernel(self._first)

    def next_segment_kernel(self) -> Kernel:
        """Takes each good run that has reached the end of its segment into the next."""
        g = self.graph
        going = g.op("eq", self.status, 0.0) & g.op("eq", self.aux[DONE], 0.0)
        due = going & ~(self.t < self.stop)
        pairs = zip(nodes_of(self.y, self.aux), self._next_segment, strict=True)
        new = {old: g.select(due, new, old) for old, new in pairs if new is not old}
        return self.kernel(new | {self.steps: self.steps + g.select(due, 1.0, 0.0)})

    def finish_kernel(self) -> tuple[Kernel, int, int]:
        """After `columns`, it writes the results, the series' ends, and the flags of the watch.

        Also counts the results and the flags.
        """

        def finish(y: State, aux: Aux, found: Array) -> jax.Array:
            end: Scalar = aux[STOP]
            last = self.system.series_quantities(end, y, aux)
            return jnp.append(self.system.finish(y, aux, found), last)

        values = flatten(self.graph, finish, self.y, self.aux, self.peaks)
        given = self.lowest, self.y, self._y0, self.control.limits[:2]
        flags = flatten(self.graph, self.system.watch.verdict, *given)
        outputs = dict(enumerate(nodes_of(values, flags), len(self.columns)))
        kernel = map_kernel(self.columns, self.shared, outputs)
        return kernel, len(values) - len(self.series), len(flags)

    def _kept(self, name: str, count: int) -> np.ndarray:
        return with_columns(self.columns, self.graph.inputs(name, count))


def with_columns(columns: dict[Node, int], inputs: np.ndarray) -> np.ndarray:
    """`inputs`, each of which gets the next free column."""
    columns.update({node: i for i, node in enumerate(inputs, len(columns))})
    return inputs


def _fewer_divisions(rates: np.ndarray, y: np.ndarray, t: Node) -> np.ndarray:
    """Multiply by the inverse of what is fixed during a run, which is then worked out once."""
    nodes = order(rates)
    of_state, moving = downstream(nodes, y), downstream(nodes, [*y, t])

    def rewrite(node: Node, args: list[Node]) -> Node | None:
        if node.op == "div" and node.args[0] in of_state and node.args[1] not in moving:
            return args[0] * (1.0 / args[1]) if not node.depth else None
        return None

    return substitute(rates, {}, rewrite)
