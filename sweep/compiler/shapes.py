"""How a kernel is laid out for this processor. Each choice is by timing, and changes no result.

A kernel for `one_run` is not optimised, which would take as long as tens of thousands of its steps.
Loops over blocks always are, since their work is far greater than their code.
"""

import enum
from typing import NamedTuple

from sweep.compiler import machine

# Sizes of a kernel, in nodes. A larger one has work enough to hide its own latency.
_MINUTE, _TINY, _SMALL = 250, 1000, 1500


class Structure(enum.Enum):
    """What the step of a loop mostly consists of."""

    CHAIN = enum.auto()  # operations that each wait for the one before
    SERIES = enum.auto()  # the recurrences of a series, with no search along it
    OTHER = enum.auto()


class Shape(NamedTuple):
    lanes: int
    # Whether independent operations go side by side, at the price of more live values.
    by_levels: bool = False
    # How many shared numbers are kept as scalars, and spread at each use.
    as_scalars: range = range(0)
    # Whether to keep LLVM from making masked stores of the updates.
    whole_stores: bool = False
    # Whether to keep LLVM from reordering. To spare registers, it would make long chains.
    in_order: bool = False
    # Whether truths stay as wide as numbers. LLVM would pack those that span several registers.
    wide_truths: bool = False
    unoptimized: bool = False


def of_map(size: int, has_blocks: bool = False, one_run: bool = False) -> Shape:
    """Two registers a value hide latency. Over blocks, the entries do that."""
    width = machine.host().width
    if has_blocks or one_run:
        return Shape(width, unoptimized=not has_blocks)
    return Shape(width * (2 if size < _SMALL else 1))


def of_loop(size: int, structure: Structure, has_blocks: bool, one_run: bool) -> Shape:
    width = machine.host().width
    if has_blocks or one_run:
        return of_map(size, has_blocks, one_run)._replace(whole_stores=True)
    if width == 8:
        # So many shared numbers, such as a contact matrix, would fill the cache as whole vectors.
        # With more still, keeping them as scalars doubles the time to compile.
        return of_map(size)._replace(as_scalars=range(100, 512))
    # Without AVX-512 there are half the registers, a spread is an instruction of its own, and a
    # masked store is slow.
    chained = structure is Structure.CHAIN
    double = size < (_SMALL if chained else _TINY)
    registers = 4 if chained and size < _MINUTE else 1 + double
    by_levels, is_avx = size < _SMALL and registers < 4, width == 4
    in_order = is_avx and (size >= _SMALL or structure is Structure.SERIES)
    return Shape(width * registers, by_levels, range(0), True, in_order, is_avx and registers > 1)
