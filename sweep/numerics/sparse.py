"""An LU factorisation unrolled over a matrix's pattern, with pivots on the diagonal."""

import numpy as np

from sweep.compiler import Node, Unsupported
from sweep.numerics.patterns import triangular_blocks

_MAX_UPDATES = 40_000


class SparseLU:
    """A = L U for a matrix (n, n) of nodes, within each block of its block-triangular form.

    Entries that are the constant 0 cost nothing. No rows are exchanged, so the caller must test
    the `pivots`.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        self._rows = [{j: x for j, x in enumerate(row) if not x.equals(0)} for row in matrix]
        pattern = np.array([[j in row for j in range(len(matrix))] for row in self._rows], bool)
        blocks = triangular_blocks(pattern.reshape(len(matrix), len(matrix)))
        self._blocks = [self._eliminated(block.tolist()) for block in blocks]
        self.pivots: list[Node] = [row[i] for i, row in enumerate(self._rows)]
        self._inverses = [1.0 / pivot for pivot in self.pivots]

    def _eliminated(self, block: list[int]) -> list[int]:
        """Factorise a diagonal block in place, in the order that fills least (Markowitz)."""
        rows, left, sequence, updates = self._rows, set(block), [], 0
        while left:
            below = {k: [i for i in sorted(left) if i != k and k in rows[i]] for k in sorted(left)}
            k = min(below, key=lambda k: len(below[k]) * (len(left.intersection(rows[k])) - 1))
            left.remove(k)
            sequence.append(k)
            right = sorted(left.intersection(rows[k]))
            updates += len(below[k]) * len(right)
            if updates > _MAX_UPDATES:
                raise Unsupported("has a Jacobian too large to unroll")
            for i in below[k]:
                rows[i][k] = rows[i][k] * (1.0 / rows[k][k])
                for j in right:
                    rows[i][j] = rows[i].get(j, 0.0) - rows[i][k] * rows[k][j]
        return sequence

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The nodes x (n,) with A x = `right`, by forward and back substitution."""
        x = right.copy()
        solved: list[int] = []
        for block in self._blocks:
            for i in block:
                x[i] = self._reduced(x, i, solved)
                solved.append(i)
            for position, i in reversed(list(enumerate(block))):
                x[i] = self._reduced(x, i, block[:position:-1]) * self._inverses[i]
        return x

    def _reduced(self, x: np.ndarray, i: int, known: list[int]) -> Node:
        total = x[i]
        for j in filter(self._rows[i].__contains__, known):
            total = total - self._rows[i][j] * x[j]
        return total
