"""The course of each arrow and the place of its label, chosen so that nothing overlaps.

Lengths are in points, with y upwards. A rectangle is its centre and its half sizes, as 4 numbers.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

_ALONG = np.linspace(0, 1, 41)[:, None]
_ROW_GAP, _LEAST_GAP, _STUB = 50.0, 42.0, 22.0
# The cost of a label or a box that is touched; a crossing of two arrows costs about 3.
_OVERLAP = 100.0
# An arc's angle to the straight line in degrees, and the reach of its control points.
_ARCS = (25, 0.3), (45, 0.25), (45, 0.4), (65, 0.2), (65, 0.35), (65, 0.5), (90, 0.32), (90, 0.55)
# Directions in degrees, the best first: births come in from the left, and deaths leave downwards.
_INFLOW = (180, 90, 135, 225, 270, 45, 315, 0, 112, 158, 202, 248)
_OUTFLOW = (270, 90, 315, 225, 45, 135, 0, 180, 292, 248, 68, 112)


class Link(NamedTuple):
    """An arrow between two boxes, or a box and the outside (None), and its label's half sizes."""

    source: int | None
    target: int | None
    label: np.ndarray


class Route(NamedTuple):
    """The control points of a cubic Bézier curve, as (4, 2), and the rectangle of its label."""

    curve: np.ndarray
    label: np.ndarray


class Arrangement(NamedTuple):
    """The rectangles of the boxes, a route for each link, and how many of those touch something."""

    boxes: np.ndarray
    routes: list[Route]
    overlaps: int


def laid_out(cells: np.ndarray, sizes: np.ndarray, links: Sequence[Link]) -> Arrangement:
    """Boxes of the half `sizes` at their `cells`, moved apart until their arrows have room."""
    tried = []
    for stretch in 1.0, 1.2, 1.45, 1.8:
        tried.append(_Router(_boxes(cells, sizes, links, stretch), links).layout())
        if not tried[-1].overlaps:
            break
    return min(tried, key=lambda layout: layout.overlaps)


def points_on(curve: np.ndarray, along: np.ndarray = _ALONG) -> np.ndarray:
    rest = 1 - along
    return np.hstack([rest**3, 3 * rest**2 * along, 3 * rest * along**2, along**3]) @ curve


def _boxes(
    cells: np.ndarray, sizes: np.ndarray, links: Sequence[Link], stretch: float
) -> np.ndarray:
    gaps = np.full(cells[:, 0].max() + 1, _LEAST_GAP)
    for source, target, label in links:
        if source is not None and target is not None:
            left, right = sorted(cells[[source, target], 0])
            if right == left + 1:
                gaps[right] = max(gaps[right], 2 * label[0] + 18)
    width, height = 2 * sizes.max(axis=0)
    x = np.cumsum(gaps * stretch + width)[cells[:, 0]]
    return np.column_stack([x, -cells[:, 1] * (_ROW_GAP * stretch + height), sizes])


class _Router:
    """Each link in turn takes the best of its routes, given all the others, for a few rounds."""

    def __init__(self, boxes: np.ndarray, links: Sequence[Link]) -> None:
        self._boxes, self._links = boxes, links
        self._options = [list(self._options_of(link)) for link in links]
        self._routes: dict[int, Route] = {}
        self._points: dict[int, np.ndarray] = {}

    def layout(self) -> Arrangement:
        def length(i: int) -> float:
            ends = [end for end in self._links[i][:2] if end is not None]
            return np.inf if len(ends) < 2 else np.ptp(self._boxes[ends, :2], axis=0).sum()

        order = sorted(range(len(self._links)), key=length)
        for _ in range(4):
            before = dict(self._routes)
            costs = [self._choose(i) for i in order]
            if before and all(
                np.array_equal(x.label, self._routes[i].label) for i, x in before.items()
            ):
                break
        routes = [self._routes[i] for i in range(len(order))]
        return Arrangement(self._boxes, routes, sum(cost >= _OVERLAP for cost in costs))

    def _choose(self, i: int) -> float:
        """Give a link its cheapest route. Gives the cost."""
        others = [k for k in self._routes if k != i]
        labels = np.array([self._routes[k].label for k in others]).reshape(-1, 4)
        lines = np.vstack([np.zeros((0, 2)), *(self._points[k] for k in others)])
        solid, least = np.vstack([self._boxes, labels]), np.inf
        for cost, curve, places in self._options[i]:
            if cost >= least:
                continue
            points = _evenly(curve)
            near = lines[_inside(lines, _around(points)[None], 5)[:, 0]]
            close = (np.abs(points[:, None] - near).max(axis=2) < 3.5).any(axis=1)
            cost += 1.2 * close.sum() + 10 * close[[0, -1]].sum()
            cost += _OVERLAP * _inside(points, labels, 2).any(axis=0).sum()
            if cost >= least:
                continue
            apart = np.abs(places[:, None, :2] - solid[:, :2]) - places[:, None, 2:] - solid[:, 2:]
            touched = (apart.max(axis=2) < 3).sum(axis=1) + _inside(lines, places, 2).any(axis=0)
            touched += _inside(points, places, 0.5).any(axis=0)
            # A label beside another arrow could be taken for that one's.
            crowded = _inside(lines, places, 8).any(axis=0)
            totals = cost + _OVERLAP * touched + 2.5 * crowded + 0.3 * np.arange(len(places))
            if totals.min() < least:
                least = totals.min()
                self._routes[i], self._points[i] = Route(curve, places[totals.argmin()]), points
        return least

    def _options_of(self, link: Link) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
        """The routes that a link may take: a cost, a curve and the places for its label."""
        source, target, label = link
        ends = [i for i in (source, target) if i is not None]
        others = np.delete(self._boxes, ends, axis=0)
        curves = self._between(*ends) if len(set(ends)) == 2 else self._stubs(link, ends[0])
        for cost, curve, tip in curves:
            if tip is None:
                along = np.array([[0.5], [0.38], [0.62], [0.27], [0.73], [0.18], [0.82]])
                at = points_on(curve, along)
                normal = _turned(_unit(points_on(curve, along + 0.01) - at))
                bulge = (at[0] - self._boxes[ends, :2].mean(axis=0)) @ normal[0]
                normal *= np.sign(bulge if abs(bulge) > 1 else normal[0] @ [0.1, 1])
                at, normal = np.repeat(at, 2, axis=0), np.stack([normal, -normal], 1).reshape(-1, 2)
                centres = at + normal * (np.abs(normal) @ label + 3.5)[:, None]
            else:
                at, outward = tip
                centres = (at + (label + 2.5) * np.round(outward * 1.2))[None]
            places = np.hstack([centres, np.broadcast_to(label, centres.shape)])
            yield (
                cost + _OVERLAP * _inside(_evenly(curve), others, 5).any(axis=0).sum(),
                curve,
                places,
            )

    def _between(self, source: int, target: int) -> Iterator[tuple[float, np.ndarray, None]]:
        a, b = self._boxes[source], self._boxes[target]
        ahead, span = _unit(b[:2] - a[:2]), np.linalg.norm(b[:2] - a[:2])
        twins = [x[:2] for x in self._links if {x.source, x.target} == {source, target}]
        for side in (1, -1) if len(twins) > 1 else (0,):
            shift = 4.5 * side * _turned(ahead)
            start, end = _edge(a, ahead, shift), _edge(b, -ahead, shift)
            yield 0.5 * (side < 0), np.linspace(start, end, 4), None
        for (angle, reach), side in itertools.product(
            _ARCS,
            (1, -1),
        ):
            aside = side * np.sin(np.radians(angle)) * _turned(ahead)
            out, back = (aside + sign * np.cos(np.radians(angle)) * ahead for sign in (1, -1))
            start, end = _edge(a, out), _edge(b, back)
            curve = np.array([start, start + reach * span * out, end + reach * span * back, end])
            yield 3 + 8 * reach + angle / 40 + 2 * (aside[1] < 0), curve, None

    def _stubs(self, link: Link, box: int) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
        """Short arrows from or to the outside, and loops within an array; with their tips."""
        for rank, angle in enumerate(_OUTFLOW if link.target is None else _INFLOW):
            outward = np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
            for length in (_STUB,) if link.source == link.target else (_STUB, 1.7 * _STUB):
                start = _edge(self._boxes[box], outward)
                curve = np.linspace(start, start + length * outward, 4)
                tip = np.array([curve[-1], outward])
                if link.source == link.target:
                    aside, far = 6 * _turned(outward), start + 1.3 * length * outward
                    first, last = (_edge(self._boxes[box], outward, x) for x in (aside, -aside))
                    curve = np.array([first, far + 2.5 * aside, far - 2.5 * aside, last])
                cost = 0.8 * rank + 3 * (length > _STUB)
                yield cost, curve[::-1] if link.source is None else curve, tip


def _evenly(curve: np.ndarray) -> np.ndarray:
    """Points along a curve, about 3 points apart."""
    length = np.linalg.norm(np.diff(curve, axis=0), axis=1).sum()
    return points_on(curve, np.linspace(0, 1, int(length / 3) + 2)[:, None])


def _edge(box: np.ndarray, direction: np.ndarray, shift: np.ndarray | float = 0.0) -> np.ndarray:
    """Where a ray from near the centre of a box leaves it."""
    room = box[2:] + 1 - np.sign(direction) * shift
    return box[:2] + shift + direction * (room / np.maximum(np.abs(direction), 1e-9)).min()


def _inside(points: np.ndarray, rectangles: np.ndarray, margin: float) -> np.ndarray:
    """Whether each point (a row) is within `margin` of each rectangle."""
    x, y = (
        np.abs(points[:, k, None] - rectangles[:, k]) < rectangles[:, k + 2] + margin
        for k in (0, 1)
    )
    return x & y


def _around(points: np.ndarray) -> np.ndarray:
    low, high = points.min(axis=0), points.max(axis=0)
    return np.append(high + low, high - low) / 2


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _turned(vectors: np.ndarray) -> np.ndarray:
    """By a right angle, to the left."""
    return vectors[..., ::-1] * [-1, 1]
