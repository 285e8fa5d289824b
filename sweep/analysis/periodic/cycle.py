"""One period of a model without infection, as a `System` that any engine can integrate.

The run goes from the model's start to the opening of the cycle, where the unknown values z are put
in, and then on for one period T. Beside it grows a small infection whose new cases are scaled by s:

    X' = (s F(t) - V(t)) X,    X = identity at the opening

The spectral radius of X after T, the monodromy matrix, is its growth over a period. Each column
is kept as its shape, which adds up to 1, and the logarithm of its size, since seasons can take that
through hundreds of powers of ten.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from sweep.analysis.periodic.forced import ForcedModel
from sweep.arrays import Array, Aux, Row, Scalar, Shared, State
from sweep.expression import Expr
from sweep.model import Layout
from sweep.numerics.arithmetic import variation
from sweep.numerics.patterns import irreducible_blocks, stacked
from sweep.numerics.perron import spectral_radius
from sweep.system.base import STOP
from sweep.system.compartments import Compartments
from sweep.system.differentiable import DifferentiableTrajectory
from sweep.system.request import Request, joined
from sweep.system.trajectory import Parts, PartShapes

# Stands in for 0 where a pulse has removed all the infected.
_TINY = 1e-30


class CycleResults(NamedTuple):
    """What a `Cycle` gives, end to end."""

    # The unknown values as the run from the start reaches the opening, and after the period.
    arrived: Array
    after: Array
    # The integrals of imports, of negative entries of F, and of positive ones off V's diagonal.
    faults: Array
    # The logarithm of the spectral radius of the monodromy matrix.
    growth: Array

    @classmethod
    def of(cls, values: Array) -> CycleResults:
        """From their numbers, which are on the last axis."""
        n = (values.shape[-1] - 4) // 2
        return cls(values[..., :n], values[..., n : 2 * n], values[..., -4:-1], values[..., -1])


class Cycle(DifferentiableTrajectory):
    """A row ends in z and then s. Where z is NaN, the run goes on from where it has arrived.

    A perturbation has an entry for each address of the request, and then for z and s. It follows
    the infected `states`, by their places among the infected; with none, it only moves z.
    """

    def __init__(
        self, request: Request, model: ForcedModel, period: Expr, states: np.ndarray
    ) -> None:
        flat, self._model, self._period = request.inputs.flat, model, period
        blocks = [states[b] for b in irreducible_blocks(model.pattern[np.ix_(states, states)])]
        # Those that make no new cases of their own have no say in the threshold.
        self._stacks = stacked([b for b in blocks if model.new_pattern[np.ix_(b, b)].any()])
        self._infection = Layout(
            {f"shape{k}": (*x.shape, x.shape[1]) for k, x in enumerate(self._stacks)}
        )
        super().__init__(Request(request.inputs, {}, request.addresses))
        self.segments, self._only_peaks = self.segments + 1, False
        self._is_infected = np.isin(range(self.size), flat.infected)
        self._is_unknown = np.isin(range(flat.y0.size), model.unknown)
        # A population may pass through a trough and return, as may the share of a state.
        followed = np.flatnonzero(self._is_unknown & ~Compartments.of(flat).is_signed)
        shapes = [self._state.positions(name) for name in self._infection.shapes]
        self.relative = np.concatenate([followed, *shapes])

    @property
    def widest(self) -> int:
        """The most infected states that all feed each other."""
        return max((stack.shape[1] for stack in self._stacks), default=0)

    def finish(self, y: State, aux: Aux, found: Array) -> jax.Array:
        """The unknown values before and after the period, and then the whole state."""
        parts, t = self._aux.unpack(aux), aux[STOP]
        last = y + variation(parts["period"]) * self.rates(t, y, aux)
        after = jnp.append(self._state.pick(last, "y"), parts["p"])[self._model.unknown]
        return self._if_defined(joined([parts["arrived"], after, last]), t, y, aux)

    def results(self, values: Array) -> jax.Array:
        """The `CycleResults` of what `finish` gave. A large matrix would not fit into a kernel."""
        states, growths = self._state.unpack(values[-self.size :]), []
        for k in range(len(self._stacks)):
            for shape, logs in zip(states[f"shape{k}"], states[f"logs{k}"], strict=True):
                top = stop_gradient(logs.max())
                monodromy = jnp.where(shape < 0, 0.0, shape) * jnp.exp(logs - top)
                radius = spectral_radius(monodromy, np.ones(shape.shape, bool))
                growths.append(jnp.where(radius == 0, np.log(_TINY), top + jnp.log(radius)))
        growth = jnp.array(growths or [-1.0]).max()
        return joined([values[: -self.size], states["faults"], growth])

    def _more_states(self) -> PartShapes:
        logs = {f"logs{k}": stack.shape for k, stack in enumerate(self._stacks)}
        return super()._more_states() | self._infection.shapes | logs | {"faults": (3,)}

    def _more_aux(self) -> PartShapes:
        vectors = dict.fromkeys(("z", "nudge", "arrived"), self._model.unknown.shape)
        return super()._more_aux() | vectors | dict.fromkeys(("scale", "opening", "period"), ())

    def _first_parts(self, row: Row, shared: Shared, perturbation: Array | None) -> Parts:
        model, request = self._model, self._request
        count, given = len(request.addresses), row[request.sizes[0] :]
        nudge = jnp.zeros_like(given) if perturbation is None else perturbation[count:]
        own = perturbation[:count] if count and perturbation is not None else None
        parts = super()._first_parts(row, shared, own)
        t0, p, y0 = parts["t0"], parts["p"], parts["y0"]
        period = self._flat.value(self._period, t0, y0, p, y0)
        opening = model.opening(t0, period, p, y0)
        assert model.start
        return (
            parts
            | {"y0": model.start(p, y0), "t1": stop_gradient(opening + period)}
            | {"z": given[:-1], "nudge": nudge[:-1], "scale": given[-1] + nudge[-1]}
            | {"opening": opening, "period": period}
        )

    def _stops_after(self, t: Scalar, change: Scalar, parts: Parts) -> jax.Array:
        opening = jnp.where(parts["opening"] > t, parts["opening"], jnp.inf)
        return jnp.append(super()._stops_after(t, change, parts), opening)

    def _rates(self, t: Scalar, y: State, aux: Aux) -> Parts:
        y = jnp.where(self._is_infected, 0.0, y)
        rates = super()._rates(t, y, aux)
        rates["y"] = jnp.where(self._is_unknown, rates["y"], 0.0)
        p, states = self._aux.pick(aux, "p"), self._state.unpack(y)
        new, transitions, imports = self._model.transmission(t, self._states(y, aux), p)
        if not self._stacks:
            return rates | {"faults": stop_gradient(joined([imports, 0.0, 0.0]))}
        between = jnp.where(np.eye(len(new), dtype=bool), 0.0, transitions)
        faults = [imports, jnp.maximum(-new, 0.0).sum(), jnp.maximum(between, 0.0).sum()]
        matrix = self._aux.pick(aux, "scale") * new - transitions
        for k, stack in enumerate(self._stacks):
            shape = states[f"shape{k}"]
            change = _blocks(matrix, stack) @ shape
            rates[f"logs{k}"] = growth = change.sum(axis=1) / (shape.sum(axis=1) + _TINY)
            rates[f"shape{k}"] = change - shape * growth[:, None]
        return rates | {"faults": stop_gradient(joined(faults))}

    def _after_event(self, t: Scalar, y: State, parts: Parts) -> tuple[jax.Array, Parts]:
        infected, apply = self._flat.infected, super()._after_event
        before = jnp.where(self._is_infected, 0.0, y)
        y, after = apply(t, before, parts)
        states = self._state.unpack(jnp.where(self._is_infected, 0.0, y))
        states["faults"] += stop_gradient(joined([abs(y[infected]).sum(), 0.0, 0.0]))
        if self._model.moves_infected:

            def moved(x: jax.Array) -> jax.Array:
                return apply(t, before.at[infected].set(x), parts)[0][infected]

            jump = jax.jacfwd(moved)(jnp.zeros(len(infected)))
            for k, stack in enumerate(self._stacks):
                states[f"shape{k}"] = _blocks(jump, stack) @ states[f"shape{k}"]
        return self._opened(t == parts["opening"], states, after)

    def _opened(self, is_now: Array, states: Parts, parts: Parts) -> tuple[jax.Array, Parts]:
        """The state and the parts with z put in and the infection begun, if that `is_now`."""
        unknown, values = self._model.unknown, jnp.append(states["y"], parts["p"])
        z = jnp.where(jnp.isnan(parts["z"]), stop_gradient(values[unknown]), parts["z"])
        y, p = jnp.split(values.at[unknown].set(z + parts["nudge"]), [self._flat.y0.size])
        fresh: Parts = {name: np.eye(shape[-1]) for name, shape in self._infection.shapes.items()}
        fresh |= {f"logs{k}": 0.0 for k in range(len(self._stacks))} | {"y": y, "faults": 0.0}
        changes = {"p": p, "arrived": values[unknown]}
        return (
            self._state.pack(
                states | {k: jnp.where(is_now, x, states[k]) for k, x in fresh.items()}
            ),
            parts | {k: jnp.where(is_now, x, parts[k]) for k, x in changes.items()},
        )


def _blocks(matrix: jax.Array, stack: np.ndarray) -> jax.Array:
    return matrix[stack[:, :, None], stack[:, None, :]]
