"""The devices that JAX offers."""

from importlib.util import find_spec

import jax

from sweep.engines.options import Solver
from sweep.errors import SweepError

# The packages that give JAX other devices than the processor.
_PLUGINS = ("jax_plugins", "libtpu")


def cpu() -> jax.Device:
    """The processor, for work that stays off a GPU even where that is JAX's default."""
    return jax.local_devices(backend="cpu")[0]


def is_cpu(solver: Solver) -> bool:
    """Whether `choose` gives the processor. If that is plain, JAX's back end need not start."""
    if solver.device == "cpu" or (solver.device == "auto" and not any(map(find_spec, _PLUGINS))):
        return True
    return choose(solver)[0].platform == "cpu"


def choose(solver: Solver) -> list[jax.Device]:
    """All local devices of the kind that `solver.device` asks for."""
    if solver.device == "auto":
        return jax.local_devices()
    try:
        return jax.local_devices(backend=solver.device)
    except RuntimeError:
        raise SweepError(
            f'device is "{solver.device}", but JAX finds none. For an NVIDIA GPU, install the cuda '
            'extra with pip install ".[cuda]" in the sweep folder; or use the device "cpu".'
        ) from None
