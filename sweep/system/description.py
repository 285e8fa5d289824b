"""What a result records of its model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sweep.model import Flat, Inputs
from sweep.system.graph import ModelGraph


def describe(flat: Flat, varied: Sequence[str] = ()) -> dict[str, Any]:
    """The model's part of `Task.describe`. Values that follow from others are in the hash."""
    inputs = Inputs(flat)
    fixed = {
        name: np.asarray(value).tolist()
        for name, value in inputs.layout.unpack(inputs.fixed).items()
        if name not in varied and not callable(flat.starts[name])
    }
    return {"model": flat.record(), "model_hash": ModelGraph.of(flat).hash, "fixed": fixed}
