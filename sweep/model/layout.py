"""Named arrays laid end to end in one vector, and the addresses of their elements."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Scalar
from sweep.errors import SweepError, suggest
from sweep.expression import Call, Index, Initial, Name, Number, canonical, parse


class Layout:
    """The place of each named array in one flat vector."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes = dict(shapes)
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, shape in shapes.items():
            self.slices[name] = slice(self.size, self.size + math.prod(shape))
            self.size += math.prod(shape)

    @property
    def labels(self) -> list[str]:
        """A name for each entry of the vector: `S`, `I[2]`, `C[0,1]`."""
        return [
            str(Address(name, index))
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]

    def positions(self, name: str, index: tuple[int, ...] = ()) -> np.ndarray:
        """Where a name, or a part of it, lies in the vector."""
        part = self.slices[name]
        return np.arange(part.start, part.stop).reshape(self.shapes[name])[index].reshape(-1)

    def unpack(self, vector: Array) -> dict[str, Array]:
        return {name: self.pick(vector, name) for name in self.shapes}

    def pick(self, vector: Array, name: str) -> Array:
        part, shape = self.slices[name], self.shapes[name]
        if not isinstance(vector, jax.Array):
            return vector[part].reshape(shape) if shape else vector[part.start]
        # Several times quicker to trace than indexing.
        return jax.lax.slice(vector, (part.start,), (part.stop,)).reshape(shape)

    def pack(self, values: Mapping[str, Any]) -> jax.Array:
        """The vector of `values`, with 0 for the names left out."""
        parts = []
        for name, shape in self.shapes.items():
            value = jnp.asarray(values.get(name, 0.0), dtype=float)
            value = value if value.shape == shape else jnp.broadcast_to(value, shape)
            parts.append(jax.lax.reshape(value, (value.size,)))
        return jax.lax.concatenate(parts, 0) if parts else jnp.zeros(0)


class Values:
    """What a model's function gets as `y` and `p`: values by attribute or by key.

    It has no public methods, so that every name is free for the model.
    """

    __slots__ = ("__kind", "__names", "__read", "__seen")

    def __init__(self, kind: str, names: Collection[str], read: Callable[[str], Scalar]) -> None:
        self.__kind, self.__names, self.__read = kind, names, read
        self.__seen: dict[str, Any] = {}

    def __getitem__(self, key: str) -> Any:
        name = canonical(str(key))
        if name not in self.__names:
            raise SweepError(
                f'The model uses the {self.__kind} "{key}", which is not defined. '
                + suggest(name, self.__names)
            )
        if name not in self.__seen:
            self.__seen[name] = self.__read(name)
        return self.__seen[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        # `p.lambda_` reaches a name that Python keeps for itself.
        return self[name if name in self.__names else name.removesuffix("_")]

    def __contains__(self, name: str) -> bool:
        return canonical(name) in self.__names

    def __iter__(self) -> Iterator[str]:
        return iter(self.__names)


@dataclass(frozen=True)
class Address:
    """A parameter or an initial value, whole or in part: `beta`, `C[0,1]`, `I(0)`, `I[2](0)`."""

    name: str
    index: tuple[int, ...] = ()
    initial: bool = False

    def __str__(self) -> str:
        index = f"[{','.join(map(str, self.index))}]" if self.index else ""
        return f"{self.name}{index}{'(0)' if self.initial else ''}"

    @property
    def key(self) -> str:
        """The whole value that this is a part of."""
        return str(Address(self.name, (), self.initial))

    @classmethod
    def parse(cls, address: str) -> Address:
        match parse(str(address), f'The name "{address}"'):
            case Name(name):
                return cls(name)
            # The second is a state named like a function.
            case Initial(name) | Call(name, (Number(0.0),)):
                return cls(name, (), True)
            case Index(Name(name), index):
                return cls(name, index)
            case Index(Initial(name), index):
                return cls(name, index, True)
        raise SweepError(f'"{address}" is not a name. Write it as beta, C[0,1], I(0) or I[2](0).')

    def shape_in(self, shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
        """The shape of what this names, among whole values of `shapes`."""
        if self.key not in shapes:
            if f"{self.name}(0)" in shapes:
                start = Address(self.name, self.index, True)
                raise SweepError(f'"{self}" is a state. Write "{start}" for its initial value.')
            raise SweepError(
                f'"{self}" is not a parameter or an initial value. {suggest(self.key, shapes)}'
            )
        shape = shapes[self.key]
        if len(self.index) > len(shape) or any(
            not 0 <= i < n for i, n in zip(self.index, shape, strict=False)
        ):
            has = f"has the shape {shape}, counted from 0" if shape else "is a single number"
            raise SweepError(f'"{self}" does not exist: {self.key} {has}.')
        return shape[len(self.index) :]
