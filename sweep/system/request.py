"""What is wanted of a run: its items, such as `peak(I)`, and their derivatives."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Row, Scalar, Shared
from sweep.expression import Call, Expr
from sweep.model import Address, Inputs, Layout

Shapes = Mapping[Call, tuple[int, ...]]
# The items that have a value at each time of the series, and those that integrate a formula.
SERIES, INTEGRALS = ("series", "per_interval"), ("integral", "per_interval")


@dataclass(frozen=True)
class Request:
    """Items with their `shapes`, and the `addresses` of the numbers to differentiate them by."""

    inputs: Inputs
    shapes: Shapes
    addresses: tuple[Address, ...] = ()

    @property
    def sizes(self) -> tuple[int, int]:
        """The lengths of a row and of the shared vector."""
        return len(self.inputs.varied), 2 + self.inputs.fixed.size

    def start(
        self, row: Row, shared: Shared, perturbation: Array | None = None
    ) -> tuple[jax.Array, jax.Array]:
        """`p` and `y0` of a run, with `perturbation` added at the addresses."""
        row, fixed = row[: self.sizes[0]], shared[2 : self.sizes[1]]
        if perturbation is None:
            return self.inputs(row, fixed)
        return self.inputs(row, fixed, self.addresses, perturbation)

    def addressed(self, row: Row, shared: Shared) -> jax.Array:
        """The run's values at the addresses."""
        positions = np.array([self.inputs.position(address) for address in self.addresses])
        return jnp.concatenate(self.start(row, shared))[positions]


class ItemFormulas:
    """The formulas of the items that have one of these `names`, end to end in one vector."""

    def __init__(self, items: Shapes, *names: str) -> None:
        self.shapes = {item.args[0]: shape for item, shape in items.items() if item.name in names}
        self._layout = Layout({str(i): shape for i, shape in enumerate(self.shapes.values())})
        self.formulas, self.size = list(self.shapes), self._layout.size

    def pick(self, vector: Array, formula: Expr) -> Array:
        return self._layout.pick(vector, str(self.formulas.index(formula)))

    def among(self, formulas: Collection[Expr]) -> np.ndarray:
        """Marks the entries of some `formulas`."""
        sizes = np.array([math.prod(shape) for shape in self.shapes.values()], int)
        return np.repeat(np.array([x in formulas for x in self.formulas], bool), sizes)


def joined(parts: Sequence[Scalar]) -> jax.Array:
    """Items end to end, as one vector."""
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(part) for part in parts)])


def split(block: Array, shapes: Shapes, axis: int) -> dict[Call, Array]:
    """Cut an axis that holds items end to end into the items."""
    parts, first = {}, 0
    for item, shape in shapes.items():
        part = block[(slice(None),) * axis + (slice(first, first + math.prod(shape)),)]
        parts[item] = part.reshape(block.shape[:axis] + shape + block.shape[axis + 1 :])
        first += math.prod(shape)
    return parts
