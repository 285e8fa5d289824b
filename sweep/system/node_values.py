"""The numbers that a model's nodes have, found without compiling anything."""

import functools
import math
import operator
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from sweep.arrays import Parameters, Scalar, State
from sweep.compiler import Graph, Node, jacobian, nodes_of, order
from sweep.compiler.operations import FOLD
from sweep.compiler.transforms import Nodes, refuse
from sweep.lookup import Lookup
from sweep.system.nodes import ModelNodes

# Python's operators are ten times as quick on one number, but its division raises an error at 0.
_ON_NUMBERS = FOLD | {"add": operator.add, "sub": operator.sub, "mul": operator.mul}


class NodeValues:
    """`values(nodes)` gives the numbers of any nodes in `t`, `y` and `p`, in the same shape.

    It adds nothing to the graph. The result of a loop or an opaque operation is NaN.
    """

    def __init__(self, nodes: ModelNodes, t: float, y: State, p: Parameters) -> None:
        # Nodes in the initial values are evaluated at `y` too.
        inputs = [nodes.t, *nodes.y, *nodes.y0, *nodes.p]
        numbers = np.concatenate([[t], y, y, p]).tolist()
        self._known: dict[Node, float | None] = dict(zip(inputs, numbers, strict=True))

    def __call__(self, nodes: Nodes) -> np.ndarray:
        known, wanted = self._known, np.asarray(nodes, dtype=object)
        if missing := [node for node in wanted.flat if node not in known]:
            with np.errstate(all="ignore"):
                for node in order(missing, known.__contains__):
                    if node not in known:
                        known[node] = _value(node, [known[arg] for arg in node.args])
        numbers = [math.nan if known[node] is None else known[node] for node in wanted.flat]
        return np.array(numbers, dtype=float).reshape(wanted.shape)


def _value(node: Node, args: list[float | None]) -> float | None:
    """None stands for a number that is not known, which times 0 is still 0."""
    if node.op == "const":
        return node.value
    if node.op in FOLD and None not in args:
        return _ON_NUMBERS[node.op](*args)
    return 0.0 if node.op == "mul" and 0 in args else None


class NodeArrays:
    """`function(*arrays)` gives the numbers of `outputs`, for arrays in place of `inputs`.

    It suits nodes that are wanted again and again: like operations at one depth are a single call
    of NumPy. Raises `Unsupported` for a loop or an opaque operation.
    """

    def __init__(self, outputs: Sequence[np.ndarray], *inputs: Nodes) -> None:
        sources, nodes = nodes_of(*inputs), order(nodes_of(*outputs))
        depths: dict[Node, int] = {}
        layers: dict[tuple[int, str], list[Node]] = defaultdict(list)
        for node in nodes:
            depths[node] = 1 + max([depths[arg] for arg in node.args], default=-1)
            if node.op not in ("input", "const"):
                if (node.op not in FOLD or node.op == "bit_or") and not isinstance(node.op, Lookup):
                    raise refuse(node)
                layers[depths[node], node.op].append(node)
        constants = [node for node in nodes if node.op == "const"]
        place = {node: i for i, node in enumerate([*sources, *constants])}
        # Each layer's operation, the places of its results, and those of each of its arguments.
        self._layers: list[tuple[str, slice, np.ndarray]] = []
        for key in sorted(layers):
            group, first = layers[key], len(place)
            arguments = np.array([[place[arg] for arg in node.args] for node in group]).T
            place.update(zip(group, range(first, first + len(group)), strict=True))
            self._layers.append((key[1], slice(first, len(place)), arguments))
        self._blank = np.zeros(len(place))
        self._blank[[place[node] for node in constants]] = [node.value for node in constants]
        self._ends = np.cumsum([len(nodes_of(given)) for given in inputs])
        self._outputs = [
            np.array([place[n] for n in x.flat], int).reshape(x.shape) for x in outputs
        ]

    def __call__(self, *arrays: Scalar) -> list[np.ndarray]:
        values = self._values(arrays)
        return [values[places] for places in self._outputs]

    def gradients(self, weights: Sequence[np.ndarray], *arrays: Scalar) -> list[np.ndarray]:
        """By each input, of the sum of the first outputs times `weights`, in reverse mode."""
        values = self._values(arrays)
        adjoints = np.zeros(len(values))
        for places, weight in zip(self._outputs, weights, strict=False):
            np.add.at(adjoints, places, weight)
        for op, results, arguments in reversed(self._layers):
            # What has no weight adds nothing, even where its slope is infinite.
            if (used := adjoints[results] != 0).any():
                places, weight = arguments[:, used], adjoints[results][used]
                for own, slope in zip(places, _partials(op, values[places]), strict=True):
                    np.add.at(adjoints, own, weight * slope)
        return np.split(adjoints, self._ends)[:-1]

    def _values(self, arrays: Sequence[Scalar]) -> np.ndarray:
        values = self._blank.copy()
        values[: self._ends[-1]] = np.concatenate(arrays, axis=None)
        for op, results, arguments in self._layers:
            values[results] = _on_arrays(op, *values[arguments])
        return values


def _on_arrays(op: str, *args: np.ndarray) -> np.ndarray:
    if isinstance(op, Lookup):
        return np.array([op.of_number(*numbers) for numbers in zip(*args, strict=True)])
    return np.where(*args) if op == "select" else FOLD[op](*args)


@functools.lru_cache(64)
def _rule(op: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The arguments of one operation, and its derivative by each, as nodes."""
    graph = Graph()
    args = graph.inputs("x", count)
    return args, jacobian([graph.op(op, *args)], args)[0]


def _partials(op: str, args: np.ndarray) -> list[np.ndarray]:
    """The derivatives of `op` by each of its arguments, which are the rows of `args`."""
    inputs, slopes = _rule(op, len(args))
    known = dict(zip(inputs, args, strict=True))
    for node in order(slopes):
        if node not in known:
            numbers = [known[arg] for arg in node.args]
            known[node] = _on_arrays(node.op, *numbers) if numbers else node.value
    return [known[node] for node in slopes]
