"""A model near the states in which nobody is infected, as the functions that R0 needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Parameters, Scalar, State
from sweep.engines import devices
from sweep.model import Flat


class Demography(NamedTuple):
    """The rates of the uninfected states. A gross size is that before gains and losses cancel."""

    rates: Array
    gross: Array
    jacobian: Array
    gross_diagonal: Array


class Transmission(NamedTuple):
    """The matrices F and V of the infected states."""

    new: Array
    transitions: Array
    # What reaches each infected state from the uninfected alone, or would if they grew.
    imports: Array


@dataclass(frozen=True)
class Linearisation:
    """The demography and the transmission, each for a state `y` with 0 for the infected."""

    # The uninfected states on which some rate depends, and those of them that can be non-zero.
    uninfected: np.ndarray
    occupied: np.ndarray
    demography: Callable[[Scalar, State, Parameters], Demography]
    transmission: Callable[[Scalar, State, Parameters], Transmission]
    # From `(p, y0)`, the state with everyone susceptible; None where the flows are not known.
    start: Callable[[Parameters, State], Array] | None
    jacobian_pattern: np.ndarray
    new_pattern: np.ndarray
    transition_pattern: np.ndarray
    # Whether the demography is linear in the states, but for a constant inflow.
    is_affine: bool = False
    # Whether all the uninfected states may be empty: some are born, or those who leave live on.
    may_be_empty: bool = False
    # The library of the arrays that its functions take and give.
    xp: ModuleType = jnp

    def on_numpy(self) -> Linearisation:
        """The same for NumPy's arrays, by compiling each function."""
        return replace(
            self,
            demography=on_numpy(self.demography),
            transmission=on_numpy(self.transmission),
            start=self.start and on_numpy(self.start),
            xp=np,
        )


def on_numpy[T](function: Callable[..., T]) -> Callable[..., T]:
    """A JAX function of floats, compiled for the CPU, with NumPy's arrays as its results."""
    compiled = jax.jit(function)

    def call(*args: Scalar) -> T:
        with jax.enable_x64(True), jax.default_device(devices.cpu()):
            return jax.tree.map(np.array, compiled(*(np.asarray(x, float) for x in args)))

    return call


def by_differentiation(flat: Flat, core: np.ndarray) -> Linearisation:
    """By differentiation alone, for a model whose function has no scalar graph."""
    infected = flat.infected
    uninfected = np.setdiff1d(core, infected)

    def demography(t: Scalar, y: State, p: Parameters) -> Demography:
        jacobian = jax.jacfwd(flat.field, 1)(t, y, p)[np.ix_(uninfected, uninfected)]
        size = jnp.abs(jacobian)
        rates = flat.field(t, y, p)[uninfected]
        return Demography(rates, size @ jnp.abs(y[uninfected]), jacobian, jnp.diagonal(size))

    def transmission(t: Scalar, y: State, p: Parameters) -> Transmission:
        whole = jax.jacfwd(flat.field, 1)(t, y, p)[infected]
        new = jax.jacfwd(flat.new_infections, 1)(t, y, p)[np.ix_(infected, infected)]
        imports = jnp.abs(flat.field(t, y, p)[infected]) + jnp.abs(whole[:, uninfected]).sum(axis=1)
        return Transmission(new, new - whole[:, infected], imports)

    full = np.ones((len(infected),) * 2, dtype=bool)
    everything = np.ones((len(uninfected),) * 2, dtype=bool)
    return Linearisation(
        uninfected, uninfected, demography, transmission, None, everything, full, full
    )
