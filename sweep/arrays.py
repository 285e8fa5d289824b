"""Names for the arrays that signatures speak of. Shapes are those of one run."""

from typing import TypeAlias

import jax
import numpy as np

# Numbers that may be traced by JAX, or plain.
Array: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = jax.Array | np.ndarray | float
# A truth value, or an array of them.
Mask: TypeAlias = jax.Array | np.ndarray | bool

# The state vector y, and a model's parameter vector p.
State: TypeAlias = Array
Parameters: TypeAlias = Array
# The auxiliary state of a run: all that it keeps besides y, which is fixed within a segment.
Aux: TypeAlias = Array
# The values that a design varies, for one run; and as a matrix, for many.
Row: TypeAlias = Array
Rows: TypeAlias = Array
# What all runs of a call share: the start time, the end time, then the model's own values.
Shared: TypeAlias = Array
