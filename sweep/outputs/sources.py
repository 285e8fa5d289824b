"""What the sources of outputs have in common."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.engines.system import Call as Batch
from sweep.expression import Call
from sweep.model import Address, Inputs

Shapes = Mapping[Call, tuple[int, ...]]
# For rows: each item as `(runs, *shape)`, with time last for a series, and the runs' status.
# With derivatives, an item is `(runs, 1 + addresses, *shape)`: its value, then one for each.
Source = Callable[[Any, Batch], tuple[dict[Call, Any], Any]]


@dataclass(frozen=True)
class Request:
    """The items that one source must give, and the numbers to differentiate them by, if any."""

    inputs: Inputs
    shapes: Shapes
    addresses: tuple[Address, ...] = ()

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self.inputs.varied), 2 + self.inputs.fixed.size

    def start(self, row: Any, shared: Any, nudge: Any = None) -> tuple[jax.Array, jax.Array]:
        """`p` and `y0` of a run, with `nudge` added at the addresses."""
        row, fixed = row[: self.sizes[0]], shared[2 : self.sizes[1]]
        return self.inputs(row, fixed, *(() if nudge is None else (self.addresses, nudge)))

    def addressed(self, row: Any, shared: Any) -> jax.Array:
        """The run's values at the addresses."""
        positions = np.array([self.inputs.position(address) for address in self.addresses])
        return jnp.concatenate(self.start(row, shared))[positions]


def split(block: Any, shapes: Shapes, axis: int) -> dict[Call, Any]:
    """Cut an axis that holds items end to end into the items."""
    parts, first = {}, 0
    for item, shape in shapes.items():
        part = block[(slice(None),) * axis + (slice(first, first + math.prod(shape)),)]
        parts[item] = part.reshape(block.shape[:axis] + shape + block.shape[axis + 1 :])
        first += math.prod(shape)
    return parts


def joined(parts: Sequence[Any]) -> jax.Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(part) for part in parts)])
