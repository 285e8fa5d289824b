"""The sums of `checksums` in machine code, which passes over the words once, and not four times."""

import ctypes
import functools
from collections.abc import Callable

import numpy as np

from sweep.compiler import machine

# The outer loop takes the words that share a block and a q, and the inner one eight of those at a
# time. After n rounds, `a` is the sum of a lane's words z[j], and `b` is that of (n - j) z[j]. So
# the inner loop needs no multiplication.
_TEXT = """
declare <8 x i64> @llvm.masked.load.v8i64.p0(ptr, i32, <8 x i1>, <8 x i64>)
declare i64 @llvm.vector.reduce.add.v8i64(<8 x i64>)
declare i64 @llvm.umin.i64(i64, i64)

define void @kernel(ptr %words, i64 %start, i64 %stop, i64 %length, i64 %stretch, ptr %totals) {
entry:
  br label %outer
outer:
  %at = phi i64 [%start, %entry], [%end, %add]
  %q = udiv i64 %at, %stretch
  %r = urem i64 %at, %stretch
  %block = udiv i64 %at, %length
  %into = urem i64 %at, %length
  %in_stretch = sub i64 %stretch, %r
  %in_block = sub i64 %length, %into
  %in_all = sub i64 %stop, %at
  %in_both = call i64 @llvm.umin.i64(i64 %in_stretch, i64 %in_block)
  %size = call i64 @llvm.umin.i64(i64 %in_both, i64 %in_all)
  %end = add i64 %at, %size
  %offset = sub i64 %at, %start
  %first = getelementptr i64, ptr %words, i64 %offset
  %one_size = insertelement <8 x i64> poison, i64 %size, i32 0
  %sizes = shufflevector <8 x i64> %one_size, <8 x i64> poison, <8 x i32> zeroinitializer
  br label %inner
inner:
  %i = phi i64 [0, %outer], [%next, %inner]
  %places = phi <8 x i64> [LANES, %outer], [%next_places, %inner]
  %a = phi <8 x i64> [zeroinitializer, %outer], [%next_a, %inner]
  %b = phi <8 x i64> [zeroinitializer, %outer], [%next_b, %inner]
  %inside = icmp slt <8 x i64> %places, %sizes
  %word = getelementptr i64, ptr %first, i64 %i
  %x = call <8 x i64> @llvm.masked.load.v8i64.p0(
    ptr %word, i32 1, <8 x i1> %inside, <8 x i64> zeroinitializer)
  %high = lshr <8 x i64> %x, splat (i64 32)
  %z = xor <8 x i64> %x, %high
  %next_a = add <8 x i64> %a, %z
  %next_b = add <8 x i64> %b, %next_a
  %next_places = add <8 x i64> %places, splat (i64 8)
  %next = add i64 %i, 8
  %is_more = icmp ult i64 %next, %size
  br i1 %is_more, label %inner, label %add
add:
  %places_a = mul <8 x i64> %next_places, %next_a
  %eight_b = shl <8 x i64> %next_b, splat (i64 3)
  %moments = sub <8 x i64> %places_a, %eight_b
  %moment = call i64 @llvm.vector.reduce.add.v8i64(<8 x i64> %moments)
  %plain = call i64 @llvm.vector.reduce.add.v8i64(<8 x i64> %next_a)
  %shift = mul i64 %r, %plain
  %by_r = add i64 %moment, %shift
  %twice = shl i64 %by_r, 1
  %sum = add i64 %twice, %plain
  %two_q = shl i64 %q, 1
  %factor = add i64 %two_q, 1
  %part = mul i64 %sum, %factor
  %total = getelementptr i64, ptr %totals, i64 %block
  %old = load i64, ptr %total
  %new = add i64 %old, %part
  store i64 %new, ptr %total
  %goes_on = icmp ult i64 %end, %stop
  br i1 %goes_on, label %outer, label %exit
exit:
  ret void
}
""".replace("LANES", f"<{', '.join(f'i64 {lane}' for lane in range(8))}>")

# From contiguous words, the place of the first, the words in a block and in a stretch, and totals.
Summing = Callable[[np.ndarray, int, int, int, np.ndarray], None]


@functools.cache
def compiled() -> Summing | None:
    """A function that adds to the totals of the blocks. None where there is no machine code."""
    pointer, whole = ctypes.c_void_p, ctypes.c_int64
    try:
        kernel = machine.Code(machine.compiled(_TEXT), pointer, whole, whole, whole, whole, pointer)
    except machine.NoMachineCode:
        return None

    def add(words: np.ndarray, start: int, length: int, stretch: int, totals: np.ndarray) -> None:
        stop = start + len(words)
        if not 0 <= start < stop <= length * len(totals):
            raise IndexError("These words are not within the blocks.")
        kernel(words.ctypes.data, start, stop, length, stretch, totals.ctypes.data)

    return add
