"""A system on the graph, with a column of the table for each number that a run keeps."""

import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from sweep.compiler import Graph, Node, downstream, nodes_of, order, substitute
from sweep.compiler.kernels import Kernel, map_kernel
from sweep.engines import peaks
from sweep.engines.simd.step import horner
from sweep.engines.system import DONE, START, STOP, System, no_peaks


class Program:
    def __init__(self, system: System, row_size: int, shared_size: int) -> None:
        g = self.graph = Graph()
        self.system = system
        self.columns: dict[Node, int] = {}
        row, given = self.kept("row", row_size), g.inputs("shared", shared_size)
        self.rtol, self.atol, self.max_steps, self.max_step, self.stiff_product = limits = g.inputs(
            "limits", 5
        )
        self.shared, self.end = nodes_of(given, limits), given[1]
        y0, m0 = g.call(system.begin, row, given)
        self.y = self.kept("y", len(y0))
        self.t, self.h, self.status, self.steps, self.stiff = self.kept("run", 5)
        # Only the part of the memo that changes needs columns; the rest follows from the row.
        self.m, self._crossed = m0.copy(), None
        if system.breaks:
            unknown = g.inputs("m", len(m0))
            y, m = g.call(system.cross, self.y, unknown)
            changing = [i for i, node in enumerate(m) if node is not unknown[i] or i <= DONE]
            self.m[changing] = self.kept("m", len(changing))
            self._crossed = substitute(nodes_of(y, m), dict(zip(unknown, self.m, strict=True)))
        self.stop = self.m[STOP]
        self._field = _fewer_divisions(g.call(system.field, self.t, self.y, self.m), self.y, self.t)
        self.sampled = g.call(system.sampled, self.t, self.y, self.m)
        count = len(g.call(system.watched, self.t, self.y, self.m))
        self.peaks = self.kept("peak", 3 * count).reshape(count, 3)
        start = [*y0, *m0, *g.array(no_peaks(count)).flat, m0[START], *g.array(np.zeros(4))]
        state = nodes_of(self.y, self.m, self.peaks, [self.t, self.h, self.status, self.steps])
        self._start = dict(zip([*state, self.stiff], start, strict=True))
        self._expressions = {n for n, first in zip(self.m, m0, strict=True) if n is first}

    def kept(self, name: str, count: int) -> np.ndarray:
        nodes = self.graph.inputs(name, count)
        self.columns.update({node: i for i, node in enumerate(nodes, len(self.columns))})
        return nodes

    def field(self, t: Node, y: np.ndarray) -> np.ndarray:
        return substitute(self._field, {self.t: t} | dict(zip(self.y, y, strict=True)))

    def samples(self, t: Node, y: np.ndarray) -> np.ndarray:
        return substitute(self.sampled, {self.t: t} | dict(zip(self.y, y, strict=True)))

    def peaks_after(
        self, polynomial: list[np.ndarray], t1: Node, counts: Node, explicit: bool
    ) -> np.ndarray:
        """The peaks after a step from `t`, where it `counts`."""

        def track(old: Any, terms: Any, t0: Any, t1: Any, m: Any, rtol: Any, atol: Any) -> Any:
            path = functools.partial(horner, list(terms))
            return peaks.over_step(self.system, old, path, (t0, t1), m, (rtol, atol), explicit)

        if not self.peaks.size:
            return self.peaks
        g, outer = self.graph, self.graph.guard
        g.guard = outer & counts
        args = (self.peaks, np.array(polynomial), self.t, t1, self.m, self.rtol, self.atol)
        new = g.call(track, *args)
        g.guard = outer
        return np.frompyfunc(lambda a, b: g.select(counts, a, b), 2, 1)(new, self.peaks)

    def kernel(self, new: Mapping[Node, Node], columns: Mapping[Node, int] | None = None) -> Kernel:
        """A kernel that gives the inputs in `new` their new values."""
        columns = columns or self.columns
        outputs = {columns[node]: value for node, value in new.items() if value is not node}
        return map_kernel(columns, self.shared, outputs)

    def beginning(self) -> Kernel:
        return self.kernel({n: v for n, v in self._start.items() if n not in self._expressions})

    def crossing(self) -> Kernel:
        """Take each good run that has reached the end of its segment into the next."""
        g = self.graph
        due = g.op("eq", self.status, 0.0) & g.op("eq", self.m[DONE], 0.0) & ~(self.t < self.stop)
        pairs = zip(nodes_of(self.y, self.m), nodes_of(self._crossed), strict=True)
        new = {old: g.select(due, new, old) for old, new in pairs if new is not old}
        return self.kernel(new | {self.steps: self.steps + g.select(due, 1.0, 0.0)})

    def ending(self) -> tuple[Kernel, int]:
        """A kernel that writes the results, then the last samples, after the kept columns."""

        def finish(y: Any, m: Any, found: Any) -> Any:
            return jnp.append(self.system.finish(y, m, found), self.system.sampled(m[STOP], y, m))

        values = self.graph.call(finish, self.y, self.m, self.peaks)
        outputs = dict(enumerate(values, len(self.columns)))
        return map_kernel(self.columns, self.shared, outputs), len(values) - len(self.sampled)


def _fewer_divisions(field: np.ndarray, y: np.ndarray, t: Node) -> np.ndarray:
    """Multiply by the inverse of what is fixed during a run, which is then worked out once."""
    nodes = order(field)
    of_state, moving = downstream(nodes, y), downstream(nodes, [*y, t])

    def rewrite(node: Node, args: list[Node]) -> Node | None:
        if node.op == "div" and node.args[0] in of_state and node.args[1] not in moving:
            return args[0] * (1.0 / args[1]) if not node.depth else None
        return None

    return substitute(field, {}, rewrite)
