"""What a model is: `Model` for users, and `Flat`, its view as vectors, for everything else."""

import jax

from sweep.model.definition import Model
from sweep.model.flat import Flat
from sweep.model.inputs import Inputs
from sweep.model.layout import Address, Layout

jax.config.update("jax_enable_x64", True)

__all__ = ["Address", "Flat", "Inputs", "Layout", "Model"]
