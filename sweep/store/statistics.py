"""The range of a variable that may be larger than memory."""

import math

import numpy as np

from sweep.store.result import Variable


def spread(variable: Variable) -> dict[str, float]:
    """`min`, `mean` and `max` of the finite values, if any, and how many others are `missing`."""
    least, most, total, count = math.inf, -math.inf, 0.0, 0
    size = math.prod(variable.data.shape)
    for block in variable.blocks():
        if not (finite := np.isfinite(block)).all():
            block = block[finite]
        if block.size:
            least, most = min(least, float(block.min())), max(most, float(block.max()))
            with np.errstate(over="ignore"):
                part = float(block.sum(dtype=np.float64)) / size
            total += part if math.isfinite(part) else float((block / size).sum())
            count += block.size
    if not count:
        return {"missing": size}
    mean = min(max(total * (size / count), least), most)
    return {"min": least, "mean": mean, "max": most, "missing": size - count}
