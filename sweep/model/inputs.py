"""From a row of a design to the parameters and initial state of its run."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Row, Scalar
from sweep.errors import SweepError
from sweep.model.flat import Flat
from sweep.model.layout import Address, Layout
from sweep.model.values import resolve

_NONE = np.zeros(0)


class Inputs:
    """The map from a design's row to the parameters `p` and the initial state `y0` of its run.

    Call it as `inputs(row, fixed)`. Values that are formulas are worked out anew for each row.
    The model's other values come in through `fixed`, so compiled code serves any of them.
    """

    def __init__(self, flat: Flat, varied: Sequence[str] = ()) -> None:
        self.flat = flat
        self.layout = Layout(flat.shapes)
        self.varied = self.addresses(varied)
        self.fixed = np.concatenate([flat.p, flat.y0])

    def addresses(self, names: Sequence[str]) -> tuple[Address, ...]:
        """Checked addresses of single numbers."""
        addresses = tuple(map(Address.parse, names))
        for i, address in enumerate(addresses):
            if shape := address.shape_in(self.flat.shapes):
                element = Address(address.name, address.index + (0,) * len(shape), address.initial)
                raise SweepError(
                    f'"{address}" is an array. Name one element, such as "{element}", or multiply '
                    "it by a parameter of its own."
                )
            if address in addresses[:i]:
                raise SweepError(f'"{address}" is named twice. Keep one of them.')
        return addresses

    def elements(self, name: str | None = None) -> list[Address]:
        """Each single number under `name`; by default, of all parameters and initial values."""
        wholes = [Address.parse(key) for key in ([name] if name else self.flat.shapes)]
        return [
            Address(whole.name, whole.index + index, whole.initial)
            for whole in wholes
            for index in np.ndindex(whole.shape_in(self.flat.shapes))
        ]

    def position(self, address: Address) -> int:
        """Where a single number lies in `p` followed by `y0`."""
        return int(self.layout.positions(address.key, address.index)[0])

    def __call__(
        self, row: Row, fixed: Array, nudged: Sequence[Address] = (), nudge: Array = _NONE
    ) -> tuple[jax.Array, jax.Array]:
        """`(p, y0)`. `nudge[i]` perturbs `nudged[i]`, so that derivatives can be taken at 0."""

        def adjust(key: str, value: Scalar) -> Scalar:
            if not callable(self.flat.starts[key]):
                value = self.layout.pick(fixed, key)
            value = self._placed(key, self.varied, row, value)
            if any(address.key == key for address in nudged):
                value = value + self._placed(key, nudged, nudge, jnp.zeros(jnp.shape(value)))
            return value

        values = resolve(self.flat.starts, adjust)
        vector = self.layout.pack({key: values[key] for key in self.flat.starts})
        size = self.flat.parameters.size
        return vector[:size], vector[size:]

    def _placed(
        self, key: str, addresses: Sequence[Address], numbers: Array, value: Scalar
    ) -> Scalar:
        """The `value` of `key`, with `numbers[i]` at each of `addresses` that lies within it."""
        source = np.full(self.flat.shapes[key], -1)
        for i, address in enumerate(addresses):
            if address.key == key:
                source[address.index] = i
        if (source < 0).all():
            return value
        if not source.shape:
            return numbers[int(source)]
        return jnp.where(source >= 0, jnp.asarray(numbers)[np.maximum(source, 0)], value)
