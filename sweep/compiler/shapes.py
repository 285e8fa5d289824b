"""How a kernel is laid out for this processor. Each choice is by timing, and changes no result."""

from typing import NamedTuple

from sweep.compiler import machine

# Sizes of a kernel, in nodes. A larger one has work enough to hide its own latency.
_MINUTE, _TINY, _SMALL = 250, 600, 1500


class Shape(NamedTuple):
    lanes: int
    # Whether independent operations go side by side, at the price of more live values.
    by_levels: bool
    # How many shared numbers are kept as scalars, and spread at each use.
    as_scalars: range
    # Whether to keep LLVM from making masked stores of the updates.
    whole_stores: bool


def map_lanes(size: int, has_blocks: bool = False) -> int:
    """Two registers a value hide latency. Over blocks, the entries do that."""
    return machine.host().width * (2 if size < _SMALL and not has_blocks else 1)


def of_loop(size: int, chained: bool, has_blocks: bool = False) -> Shape:
    width = machine.host().width
    if has_blocks:
        return Shape(width, False, range(0), True)
    if width == 8:
        # So many shared numbers, such as a contact matrix, would fill the cache as whole vectors.
        # With more still, keeping them as scalars doubles the time to compile.
        return Shape(map_lanes(size), False, range(100, 512), False)
    # Without AVX-512 there are half the registers, a spread is an instruction of its own, and a
    # masked store is slow.
    double = size < (_SMALL if chained else _TINY)
    registers = 4 if chained and size < _MINUTE else 1 + double
    return Shape(width * registers, size < _SMALL and registers < 4, range(0), True)
