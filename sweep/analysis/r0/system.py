"""What R0 needs to know of a model where nobody is infected."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.model import Flat


class Demography(NamedTuple):
    """The rates of the living states, with their sizes before gains and losses cancel."""

    rates: Any
    gross: Any
    jacobian: Any
    gross_diagonal: Any


class Transmission(NamedTuple):
    new: Any
    transitions: Any
    # What reaches each infected state from the uninfected alone, or would if they grew.
    leaks: Any


@dataclass(frozen=True)
class System:
    """The functions take `(t, y, p)`, with 0 in `y` for the infected."""

    # The uninfected states on which some rate depends, and among them those that can be non-zero.
    living: np.ndarray
    occupied: np.ndarray
    demography: Callable[..., Demography]
    transmission: Callable[..., Transmission]
    # From `(p, y0)`, the state with everyone susceptible; None where the flows are not known.
    start: Callable[[jax.Array, jax.Array], jax.Array] | None
    jacobian_pattern: np.ndarray
    new_pattern: np.ndarray
    transition_pattern: np.ndarray
    is_affine: bool = False
    # Whether all the living states may be empty: some are born, or those who leave live on.
    may_be_empty: bool = False


def without_structure(flat: Flat, core: np.ndarray) -> System:
    """By differentiation alone, for a model whose function has no scalar graph."""
    infected = flat.infected
    living = np.setdiff1d(core, infected)

    def demography(t: Any, y: jax.Array, p: jax.Array) -> Demography:
        jacobian = jax.jacfwd(flat.field, 1)(t, y, p)[np.ix_(living, living)]
        size = jnp.abs(jacobian)
        rates = flat.field(t, y, p)[living]
        return Demography(rates, size @ jnp.abs(y[living]), jacobian, jnp.diagonal(size))

    def transmission(t: Any, y: jax.Array, p: jax.Array) -> Transmission:
        whole = jax.jacfwd(flat.field, 1)(t, y, p)[infected]
        new = jax.jacfwd(flat.new_infections, 1)(t, y, p)[np.ix_(infected, infected)]
        leaks = jnp.abs(flat.field(t, y, p)[infected]) + jnp.abs(whole[:, living]).sum(axis=1)
        return Transmission(new, new - whole[:, infected], leaks)

    full = np.ones((len(infected),) * 2, dtype=bool)
    everything = np.ones((len(living),) * 2, dtype=bool)
    return System(living, living, demography, transmission, None, everything, full, full)
