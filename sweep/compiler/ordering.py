"""An order of computation that keeps few values alive.

A graph is built an array at a time, and in that order every partial result would be spilled.
"""

from collections.abc import Iterator, Sequence

from sweep.compiler.graph import Node


class Ordering:
    def __init__(self, nodes: Sequence[Node]) -> None:
        """`nodes` are all that remain to be computed, arguments first."""
        self._heights: dict[Node, int] = {}
        for node in nodes:
            self._heights[node] = 1 + max((self._heights.get(a, 0) for a in node.args), default=0)

    def by_levels(self) -> list[Node]:
        """All that remains, with independent operations side by side. For small kernels only."""
        nodes = sorted(self._heights, key=self._heights.__getitem__)
        self._heights.clear()
        return nodes

    def of(self, output: Node) -> Iterator[Node]:
        """What `output` still needs, depth first, with the longest chain first."""
        heights, stack = self._heights, [(output, False)]
        while stack:
            node, ready = stack.pop()
            if ready and node in heights:
                del heights[node]
                yield node
            elif node in heights:
                stack.append((node, True))
                waiting = sorted(filter(heights.__contains__, node.args), key=heights.__getitem__)
                stack += [(arg, False) for arg in waiting]
