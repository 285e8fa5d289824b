"""The chance that an infection dies out early, by a multitype branching process.

At the disease-free state, a flow f happens at the rate a[f, i] for each one in the infected state
i, and leaves n[f, i, j] in each state j in that one's place (Allen and Lahodny 2012). The chances
q (m,) that the line of one individual ends are the least root of

    g[i] = sum over f of a[f, i] (product over j of q[j]^n[f, i, j] - q[i]) = 0

and from x0 infected the chance is the product of q[i]^x0[i]. As g is convex, Newton's method rises
to that root from q = 0. Where R0 is at most 1, q = 1.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from sweep.analysis.r0.derivation import nonzero
from sweep.analysis.r0.disease_free import flagged
from sweep.analysis.r0.linearisation import on_numpy
from sweep.analysis.r0.next_generation import R0Values
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.arrays import Array, Mask, Parameters, Scalar, State
from sweep.compiler import Node, Unsupported, fingerprint, jacobian, nodes_of, substitute
from sweep.compiler.arrays import to_arrays
from sweep.compiler.graph import integer_power
from sweep.errors import SweepError
from sweep.model import Inputs
from sweep.numerics.arithmetic import variation
from sweep.numerics.eager import namespace
from sweep.numerics.elimination import inverse, negligible
from sweep.numerics.newton import polished
from sweep.status import Status, explain
from sweep.system.node_values import NodeArrays
from sweep.system.pairing import Flow
from sweep.system.stoichiometry import Stoichiometry

NAME = "extinction_probability()"
# Nodes as a function of arrays.
Function = Callable[..., Sequence[Array]]


class BranchingProcess:
    """`process(t, p, y0)` gives the chance of extinction and a status, as a pure JAX function.

    The model is frozen at the time `t`, as it is for R0.

    Attributes:
        hash: of its equations, since the flows that are inferred may depend on the model's values.
    """

    def __init__(self, r0: ReproductionNumber) -> None:
        self._r0, flat, stoichiometry = r0, r0.flat, Stoichiometry.of(r0.flat)
        derivation, nodes, infected = r0.derivation, stoichiometry.nodes, flat.infected
        if derivation is None or derivation.flows.pairs:
            raise SweepError(
                f"{NAME} follows individuals through the flows, but the states of "
                f"{flat.model.name} are not all counts of individuals. Use R0."
            )
        graph, zero = nodes.graph, nodes.graph.const(0.0)
        flows = [flow for flow in stoichiometry.flows if not {*flow.changes}.isdisjoint(infected)]
        per_case = jacobian([flow.rate for flow in flows], nodes.y[infected])
        per_case = substitute(per_case, dict.fromkeys(nodes.y[derivation.empty], zero))
        happens = nonzero(per_case)
        stoichiometry.require_certain(NAME, [flows[f] for f in np.flatnonzero(happens.any(axis=1))])

        q, rates = graph.inputs("q", len(infected)), graph.inputs("a", int(happens.sum()))
        residual, is_possible = graph.array(np.zeros(len(q))), []
        for rate, (f, i) in zip(rates, np.argwhere(happens), strict=True):
            left = _whole_changes(stoichiometry, flows[f], infected) + (np.arange(len(q)) == i)
            is_possible.append((left >= 0).all())
            residual[i] += rate * (_powers(q, left.clip(0)) - q[i])
        slopes = -jacobian(residual, q)
        self._is_possible, self._pattern = np.array(is_possible, bool), nonzero(slopes)
        self._functions = (
            ([per_case[happens]], (nodes.t, nodes.y, nodes.p)),
            ([residual, slopes], (q, rates)),
        )
        self.hash = fingerprint(nodes_of(per_case[happens], residual))

    def __call__(self, t: Scalar, p: Parameters, y0: State) -> tuple[Array, Array]:
        r0, (rates, equations) = self._r0, self._for_jax
        y, status = r0.disease_free(t, p, y0)
        found = r0.method.radius(*stop_gradient((t, y, p)), status)
        return self._chance(found, rates(t, y, p)[0], equations, jnp.asarray(y0))

    def at(self, t: float) -> float:
        """The chance at the model's own values. Raises `SweepError` where there is none."""
        flat, (found, y) = self._r0.flat, self._r0.at(t)
        try:
            rates, equations = (NodeArrays(x, *inputs) for x, inputs in self._functions)
        except Unsupported:
            rates, equations = map(on_numpy, self._for_jax)  # type: ignore[assignment]
        with np.errstate(all="ignore"):
            chance, status = self._chance(found, rates(t, y, flat.p)[0], equations, flat.y0)
        if status:
            raise SweepError(f"{NAME} has no value. {explain(int(status))}")
        return float(chance)

    @functools.cached_property
    def _for_jax(self) -> list[Function]:
        return [to_arrays(outputs, *inputs) for outputs, inputs in self._functions]

    def _chance(
        self, r0: R0Values, rates: Array, equations: Function, y0: State
    ) -> tuple[Array, Array]:
        """From the `rates` a of the flows, in JAX or in NumPy, as those are."""
        xp, counts = namespace(rates), y0[self._r0.flat.infected]
        # What is left of a loss after the gains that are part of it may be rounding error.
        noise = negligible(rates) * xp.max(xp.abs(rates))
        can_spread = r0.overall > 1 + negligible(rates)
        q, converged = self._least_root(rates, equations, can_spread)
        status = xp.asarray(r0.status)
        for is_broken, flag in (
            (xp.any(rates < -noise), Status.BELOW_ZERO),
            (xp.any(~self._is_possible & (rates > noise)), Status.INVALID_TRANSITIONS),
            (can_spread & ~converged, Status.NOT_FINITE),
            (~xp.all(_is_count(counts)), Status.UNDEFINED_OUTPUT),
        ):
            status += flagged((status == 0) & is_broken, flag)
        chance = xp.exp(xp.sum(counts * xp.log(xp.where(can_spread, q, 1.0))))
        # The factor makes the derivatives of a failed run NaN too.
        return chance * xp.where(status == 0, 1.0, xp.nan), status

    def _least_root(self, rates: Array, equations: Function, wanted: Mask) -> tuple[Array, Array]:
        """q, with its derivative by the implicit function theorem, and whether it was reached."""
        xp = namespace(rates)
        held, ones = rates if xp is np else stop_gradient(rates), xp.ones(len(self._pattern))

        def inverted(slopes: Array) -> Array:
            # The shift keeps the matrix regular where one of several pathogens has R0 = 1.
            shift = 4 * xp.finfo(slopes.dtype).eps * xp.max(xp.abs(held))
            return inverse(slopes + shift * xp.eye(len(slopes)), self._pattern)[0]

        def correction(q: Array) -> Array:
            residual, slopes = equations(q, held)
            return -xp.matmul(inverted(slopes), residual)

        q, converged = polished(correction, 0 * ones, ones, lambda q: xp.asarray(wanted))
        q = xp.where(wanted, xp.minimum(q, 1.0), 1.0)
        if xp is np:
            return q, converged
        residual, slopes = equations(q, rates)
        return q + stop_gradient(inverted(slopes)) @ variation(residual), converged


def check_counts(inputs: Inputs) -> None:
    """Refuse initial infected that are not whole numbers, unless a sweep may change them."""
    flat, varied = inputs.flat, inputs.varied
    for i in flat.infected[~_is_count(flat.y0[flat.infected])]:
        name = flat.states.labels[i]
        key = f"{name.partition('[')[0]}(0)"
        if not any(address.key == key or callable(flat.starts[key]) for address in varied):
            raise SweepError(
                f"{NAME} starts from whole numbers of infected, but {name} starts at "
                f"{flat.y0[i]:g}. Write the model in counts, not proportions."
            )


def _is_count(values: Array) -> Array:
    """Which values are whole numbers and not negative, but for rounding."""
    return (values >= 0) & ((values - values.round()) ** 2 <= 1e-18 * values**2)


def _whole_changes(stoichiometry: Stoichiometry, flow: Flow, states: np.ndarray) -> np.ndarray:
    """What a flow adds to each of `states`."""
    changes = [flow.changes.get(i, flow.rate.graph.const(0.0)) for i in states.tolist()]
    if not all(change.op == "const" and change.value % 1 == 0 for change in changes):
        raise SweepError(
            f'{NAME} counts individuals, but the flow "{stoichiometry.name(flow)}" does not move a '
            "fixed whole number of them. Write the model in counts, not concentrations."
        )
    return np.array([change.value for change in changes], int)


def _powers(bases: np.ndarray, exponents: np.ndarray) -> Node | int:
    return math.prod(integer_power(bases[j], int(exponents[j])) for j in np.flatnonzero(exponents))
