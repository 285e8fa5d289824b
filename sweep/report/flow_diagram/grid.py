"""The place of each box on a grid: the main chain from left to right, and populations in rows."""

import itertools
from collections.abc import Sequence

import numpy as np

from sweep.numerics.patterns import irreducible_blocks

Edge = tuple[int, int]
# A longer chain turns back on the next row.
_MOST_COLUMNS = 7
_TRIALS_PER_BOX = 350


def cells(count: int, moves: Sequence[Edge], productions: Sequence[Edge]) -> np.ndarray:
    """The column and the row of each box, as (count, 2). Rows count downwards.

    Boxes that `moves` join are a population. A box by itself goes below those that produce it.
    """
    joined = np.zeros((count, count), dtype=bool)
    for a, b in moves:
        joined[a, b] = joined[b, a] = True
    groups = sorted(map(sorted, irreducible_blocks(joined)), key=lambda x: (len(x) == 1, x[0]))
    found, top = np.zeros((count, 2), dtype=int), 0
    for group in (x for x in groups if len(x) > 1):
        own = [(group.index(a), group.index(b)) for a, b in moves if a in group and a != b]
        producers = [group.index(a) for a, b in productions if a in group and b not in group]
        found[group] = _Population(len(group), own, producers).arranged() + [0, top]
        top = found[:, 1].max() + 1
    width = max(found[:, 0].max() + 1, 4)
    taken = {(x, top - 1) for x in range(found[found[:, 1] == top - 1, 0].max(initial=0) + 2)}
    for box in (x[0] for x in groups if len(x) == 1):
        near = [found[a, 0] for a, b in productions if b == box]
        # One that nothing produces may share the last row, with a gap before it.
        rows = range(top if near else max(top - 1, 0), top + count)
        free = (x for x in itertools.product(range(width), rows) if x not in taken)
        found[box] = cell = min(free, key=lambda x: (x[1], abs(x[0] - np.mean(near or [0]))))
        taken.add(cell)
    return found


class _Population:
    """Boxes joined by arrows, placed by simulated annealing from a layout in layers."""

    def __init__(self, count: int, edges: Sequence[Edge], producers: Sequence[int]) -> None:
        self._producers = np.array(producers, dtype=int)
        self._count, self._edges = count, list(dict.fromkeys(edges))
        self._back: set[Edge] = set()
        self._order: list[int] = []
        entered = {b for _, b in edges}
        for start in sorted(range(count), key=lambda box: box > 0 and box in entered):
            self._visit([start])
        # The longest path to each box, without the arrows that lead back.
        self._paths = {box: [box] for box in range(count)}
        for a in reversed(self._order):
            for b in (b for x, b in self._edges if x == a and (a, b) not in self._back):
                self._paths[b] = max(self._paths[b], [*self._paths[a], b], key=len)
        self._chain = max(self._paths.values(), key=len)
        lines = [x for x in self._edges if x not in self._back or x[::-1] not in self._edges]
        self._from, self._to = np.array(lines).T
        self._is_back = np.array([x in self._back for x in lines])
        self._is_main = np.array([x in itertools.pairwise(self._chain) for x in lines])

    def _visit(self, path: list[int]) -> None:
        if path[-1] in self._order:
            return
        for a, b in sorted(x for x in self._edges if x[0] == path[-1]):
            if b in path:
                self._back.add((a, b))
            else:
                self._visit([*path, b])
        self._order.append(path[-1])

    def arranged(self) -> np.ndarray:
        now = np.zeros((self._count, 2), dtype=int)
        depths = [0] * self._count
        for box in sorted(range(self._count), key=lambda box: box not in self._chain):
            layer = len(self._paths[box]) - 1
            now[box] = layer, (depths[layer] + 1) // 2 * (-1) ** (depths[layer] + 1)
            depths[layer] += 1
        # Seeded, so that a model always has the same diagram.
        random, cost = np.random.default_rng(0), self._cost(now)
        best, least = now, cost
        trials = min(_TRIALS_PER_BOX * self._count, 5000) if cost > self._ideal() else 0
        for temperature in np.geomspace(0.8, 0.03, trials):
            new, box = now.copy(), int(random.integers(self._count))
            cell = now[box] + random.integers(-1, 2, 2) * random.integers(1, 3, 2)
            if random.random() < 0.15:
                new[now[:, 0] >= now[box, 0]] += np.sign(cell - now[box])
                if len(np.unique(new @ [1000, 1])) < self._count:
                    continue
            else:
                new[(now == cell).all(axis=1)], new[box] = now[box], cell
            if (other := self._cost(new)) < cost - temperature * np.log(random.random()):
                now, cost = new, other
                best, least = (now, cost) if cost < least - 1e-9 else (best, least)
        column, row = (np.unique(x, return_inverse=True)[1] for x in best.T)
        band, column = np.divmod(column, _MOST_COLUMNS)
        column = np.where(band % 2, _MOST_COLUMNS - 1 - column, column)
        return np.column_stack([column, row + band * (row.max() + 1)])

    def _ideal(self) -> float:
        """The cost of a plain chain, which needs no search."""
        return float(self._is_main.sum())

    def _cost(self, cells: np.ndarray) -> float:
        """Arrows should be short, level and to the right, and cross neither boxes nor arrows."""
        start, step = cells[self._from], cells[self._to] - cells[self._from]
        across, down = step[:, 0], np.abs(step[:, 1])
        length = np.hypot(across, down)
        forward = length + 0.25 * (across * down != 0) + 3 * (across < 0) + 0.45 * (across == 0)
        forward += self._is_main * 1.2 * (down > 0)
        # Each box, along each arrow and to the side of it.
        offset = cells[None] - start[:, None]
        along = (offset * step[:, None]).sum(axis=2) / length[:, None] ** 2
        side = offset[..., 0] * step[:, 1, None] - offset[..., 1] * step[:, 0, None]
        hit = ((along > 0) & (along < 1) & (np.abs(side) < 0.46 * length[:, None])).any(axis=1)
        parted = side[:, self._from] * side[:, self._to] < 0
        crossings = (parted & parted.T).sum() / 2
        arrows = np.where(self._is_back, 0.15 * length + 0.2 * hit, forward + 1.1 * hit)
        # What is produced lies below, so the way there should be clear.
        buried = (cells[:, 1].max() - cells[self._producers, 1]).sum()
        return float(arrows.sum() + 1.5 * (crossings + buried) + 0.3 * np.ptp(cells[:, 1]))
