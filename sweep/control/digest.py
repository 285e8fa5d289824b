"""Python functions have no text to record, so a result knows them by what they compute."""

import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def digest(function: Callable[..., Any], *args: Any) -> str:
    jaxpr = jax.make_jaxpr(function)(*args)
    hashed = hashlib.sha256(re.sub(r" at 0x\w+", "", str(jaxpr)).encode())
    for constant in jaxpr.consts:
        hashed.update(np.asarray(constant).tobytes())
    return hashed.hexdigest()
