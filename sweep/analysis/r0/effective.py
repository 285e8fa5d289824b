"""Rt, the effective reproduction number: the spectral radius of F V^-1 at a moment of a run."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from sweep.analysis.r0.derivation import Derivation, nonzero
from sweep.analysis.r0.per_case import PerCaseRates
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.arrays import Array, Parameters, Scalar, State
from sweep.compiler.arrays import to_arrays
from sweep.errors import SweepError
from sweep.model import Flat
from sweep.numerics.arithmetic import repeat, variation
from sweep.numerics.elimination import inverse, negligible
from sweep.numerics.patterns import reachable
from sweep.numerics.perron import spectral_radius
from sweep.system.graph import ModelGraph

# A solver's error may take an entry of F V^-1 this far below 0, as when S runs out.
_NOISE = 1e-5

AtMoment = Callable[[Scalar, State, Parameters], jax.Array]


def effective_number(flat: Flat, pathogen: str | None = None) -> AtMoment:
    """Rt of all infection or of one pathogen, from `(t, y, p)`. It is NaN where there is none.

    Models that share the derivation of R0 get the very same function.
    """
    r0, graph = ReproductionNumber(flat), ModelGraph.of(flat)
    derivation = derivation_for(r0, "Rt")

    def rates_of(name: str | None) -> PerCaseRates:
        states = flat.pathogens[name] if name else flat.infected
        key = (PerCaseRates, r0.method, name)
        return graph.kept(key, lambda: PerCaseRates(derivation, flat.infected, states))

    def build() -> AtMoment:
        if not flat.pathogens or any(rates_of(name).is_fed for name in flat.pathogens):
            counted = flat.pathogens[pathogen] if pathogen else flat.infected
            return _radius(derivation, rates_of(None), counted)
        if pathogen:
            return _radius(derivation, rates_of(pathogen), flat.pathogens[pathogen])
        each = [effective_number(flat, name) for name in flat.pathogens]
        largest = _sealed(lambda x: spectral_radius(jnp.diag(x), np.eye(len(x), dtype=bool)))
        return lambda t, y, p: largest(jnp.stack([rt(t, y, p) for rt in each]))

    return graph.kept((effective_number, r0.method, pathogen), build)


def derivation_for(r0: ReproductionNumber, output: str) -> Derivation:
    """R0's derivation, for an `output` that needs F and V away from the disease-free state."""
    flat, derivation = r0.flat, r0.derivation
    if derivation is None:
        raise SweepError(
            f"{output} needs the terms of the equations, but {flat.model.name} "
            f"{ModelGraph.of(flat).obstacle}. Write its rates in plain arithmetic, or use R0."
        )
    if len(derivation.carriers) > len(flat.infected):
        rest = flat.states.labels[derivation.carriers[-1]]
        raise SweepError(
            f"{output} needs a state for all who are infected, but {flat.model.name} has some as "
            f"the rest of a total, beside {rest}. Give them an equation, and list it as infected."
        )
    return derivation


def _radius(derivation: Derivation, rates: PerCaseRates, counted: np.ndarray) -> AtMoment:
    """The spectral radius of the part of F V^-1 that belongs to the `counted` states."""
    matrices, nodes = np.array([rates.new, rates.transitions]), derivation.nodes
    used = new_pattern, transition_pattern = nonzero(matrices)
    entries = np.flatnonzero(new_pattern.any(axis=1) & np.isin(rates.states, counted))
    pattern = new_pattern[entries].astype(float) @ reachable(transition_pattern)[:, entries] > 0
    numbers = to_arrays([np.array([*matrices[used], rates.unlisted])], nodes.t, nodes.y, nodes.p)
    places = np.where(used, np.cumsum(used).reshape(used.shape), 0)

    def radius(values: jax.Array) -> jax.Array:
        new, transitions = jnp.append(0.0, values)[places]
        sojourn_times, pivots = inverse(transitions, transition_pattern)
        generation = new[entries] @ sojourn_times[:, entries]
        is_valid = jnp.all(pivots > negligible(values) * jnp.abs(jnp.diagonal(transitions)))
        is_valid &= jnp.all(sojourn_times >= -_NOISE * jnp.max(sojourn_times))
        is_valid &= jnp.all(generation >= -_NOISE) & (values[-1] == 0)
        found = spectral_radius(jnp.where(generation < 0, 0.0, generation), pattern)
        # The factor makes the derivatives NaN too.
        return jnp.where(is_valid, 1.0, jnp.nan) * found

    sealed = _sealed(radius)
    return lambda t, y, p: sealed(numbers(t, y, p)[0])


def _sealed(function: Callable[[jax.Array], Array]) -> Callable[[jax.Array], jax.Array]:
    """A function of a vector, which the model's graph sees only as its value and its gradient.

    The graph cannot differentiate an iteration, as the stiff method must, and it would take the
    function's tests for conditions that a run has to locate. A loop of one turn hides both.
    """

    @jax.custom_jvp
    def sealed(x: jax.Array) -> jax.Array:
        def turn(_: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            value, gradient = jax.value_and_grad(function)(state[1])
            value = jnp.where(jnp.isnan(jnp.sum(state[1])), jnp.nan, value)
            return value, jnp.where(jnp.isfinite(gradient), gradient, 0.0)

        value, gradient = repeat(1, turn, (jnp.zeros(()), jax.lax.stop_gradient(x)))
        return value + jnp.sum(gradient * variation(x))

    sealed.defjvp(functools.partial(jax.jvp, function))
    return jax.jit(sealed, inline=True)
