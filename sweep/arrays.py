"""Names for the arrays that signatures speak of. Shapes are those of one run."""

import jax
import numpy as np

# Numbers that may be traced by JAX, or plain.
type Array = jax.Array | np.ndarray
type Scalar = jax.Array | np.ndarray | float
# A truth value, or an array of them.
type Mask = jax.Array | np.ndarray | bool

# The state vector y, and a model's parameter vector p.
type State = Array
type Parameters = Array
# The auxiliary state of a run: all that it keeps besides y, which is fixed within a segment.
type Aux = Array
# The values that a design varies, for one run; and as a matrix, for many.
type Row = Array
type Rows = Array
# What all runs of a call share: the start time, the end time, then the model's own values.
type Shared = Array
