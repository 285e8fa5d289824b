"""Rodas5P, a Rosenbrock method for stiff problems (Steinebach, BIT Numer. Math. 63, 2023).

With J and f_t the derivatives of f at the start of the step, each of eight stages solves

    (1 / (h GAMMA) - J) k = f(t + TIMES h, y + STATES k) + COUPLING k / h + DRIFT h f_t

The last stage is the error estimate. The step is here twice. `Rodas5P` unrolls it on the graph,
with sparse factors, for speed. `jax_step` loops over the stages with a dense inverse, so that the
field is compiled once and JAX can differentiate it, as the approach to an equilibrium needs.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from sweep.compiler import Node, jacobian, order
from sweep.numerics.elimination import inverse
from sweep.numerics.methods.base import Length, RightSide, Step, combine, horner
from sweep.numerics.sparse import SparseLU
from sweep.numerics.step_control import Controller

# fmt: off
GAMMA = 0.21193756319429014
_SIXTH = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
     0.030198172008377946)
STATES = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _SIXTH,
    (*_SIXTH, 1.0),
    (*_SIXTH, 1.0, 1.0),
)
COUPLING = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627),
)
TIMES = (0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1,
    1, 1)
DRIFT = (GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069,
    0, 0, 0)
INTERPOLANT = (
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722),
)
# fmt: on

# A stiff method can end a long step well, yet be far off within it. So where the dense output is
# used, its residual this far into the step is turned into an error, and controlled too.
PROBE = 0.3
# A pivot this small beside the identity's part of the matrix rejects the step.
_LEAST_PIVOT = 1e-4
# Where births from a total balance deaths at rate d, its pivot is rightly shift / (shift + d).
_LEAST_FOR_TOTAL = 1e-9
_FEWEST_TERMS = 4


class Rodas5P:
    """A `Method`."""

    controller = Controller(safety=0.9, now=0.2)
    is_explicit, chooses_step = False, False

    def carried(self, field: RightSide, t: Node, y: np.ndarray) -> np.ndarray:
        return y[:0]

    def step(
        self,
        field: RightSide,
        t: Node,
        y: np.ndarray,
        length: Length,
        carried: np.ndarray,
        dense: bool,
    ) -> Step:
        h = length(None)
        rate = 1.0 / h
        matrix = StageMatrix(field(t, y), t, y, rate * (1 / GAMMA))
        stages: list[np.ndarray] = []
        for weights, coupling, time, drift in zip(STATES, COUPLING, TIMES, DRIFT, strict=True):
            state = combine(weights, stages, y)
            right = field(t + h * time, state) + matrix.by_time * (h * drift)
            if stages:
                total = combine([weight / coupling[0] for weight in coupling], stages)
                right = right + total * (rate * coupling[0])
            stages.append(matrix.solve(right))
        end = state + stages[-1]
        a, b, c = (combine(weights, stages) for weights in INTERPOLANT)
        polynomial, error = [y, end - y + a, b - a, c - b, -c], stages[-1]
        if dense:
            slope = horner([term * float(i) for i, term in enumerate(polynomial)][1:], PROBE) * rate
            residual = field(t + h * PROBE, horner(polynomial, PROBE)) - slope
            error = np.abs(error) + np.abs(matrix.solve(residual))
        return Step(h, end, error, 1.0, polynomial, carried, is_sound=matrix.is_sound)


def jax_step(
    field: Callable[[jax.Array, jax.Array], jax.Array], t: jax.Array, y: jax.Array, h: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The state after a step, its error, and the Jacobian.

    No rows are exchanged, so a state that is absent stays exactly 0.
    """
    by_time, by_state = jax.jacfwd(field, (0, 1))(t, y)
    by_state = jnp.where(jnp.isfinite(by_state), by_state, 0.0)
    solver = inverse(jnp.eye(len(y)) / (GAMMA * h) - by_state)[0]
    count = len(TIMES)
    weights, coupling = (
        np.array([np.pad(row, (0, count - len(row))) for row in table])
        for table in (STATES, COUPLING)
    )

    def stage(stages: jax.Array, row: tuple) -> tuple[jax.Array, None]:
        place, weights, coupling, time, drift = row
        right = field(t + h * time, y + weights @ stages) + h * drift * by_time
        return jnp.where(place[:, None], solver @ (right + coupling @ stages / h), stages), None

    rows = (np.eye(count, dtype=bool), weights, coupling, *np.array([TIMES, DRIFT]))
    stages = jax.lax.scan(stage, jnp.zeros((count, len(y))), rows)[0]
    return y + weights[-1] @ stages + stages[-1], stages[-1], by_state


class StageMatrix:
    """The factors of shift - J, which every stage of a step solves with.

    A total such as the population N makes each row of J that uses it dense. So a total gets an
    unknown and an equation of its own, which keeps the factors sparse and the solution the same.

    Attributes:
        by_time: the derivative of the slope by `t`.
        is_sound: whether every pivot is safely far from 0.
    """

    def __init__(self, slope: np.ndarray, t: Node, y: np.ndarray, shift: Node) -> None:
        totals = _totals(slope, y)
        self._zeros = t.graph.array(np.zeros(len(totals)))
        slopes = _finite(jacobian(slope, [*y, *totals, t]))
        sums = np.hstack([jacobian(totals, y), np.tile(self._zeros, (len(totals), 1))])
        matrix = -np.vstack([slopes[:, :-1], sums])
        matrix[np.diag_indices(len(matrix))] += [shift] * len(y) + [1.0] * len(totals)
        self._factors, self.by_time = SparseLU(matrix), slopes[:, -1]
        self.is_sound = t.graph.const(True)
        for i, pivot in enumerate(self._factors.pivots):
            self.is_sound &= abs(pivot) > (shift * _LEAST_PIVOT if i < len(y) else _LEAST_FOR_TOTAL)

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._factors.solve(np.append(right, self._zeros))[: len(right)]


def _totals(slope: np.ndarray, y: np.ndarray) -> list[Node]:
    """Plain sums of states only: any other row might be NaN in a branch that is not taken."""
    nodes, terms = order(slope), dict.fromkeys(y, 1)
    for node in nodes:
        if node.op in ("add", "sub") and all(arg in terms for arg in node.args):
            terms[node] = sum(terms[arg] for arg in node.args)
    used = dict.fromkeys(arg for node in nodes if node not in terms for arg in node.args)
    return [node for node in used if terms.get(node, 0) >= _FEWEST_TERMS]


def _finite(slopes: np.ndarray) -> np.ndarray:
    """A power such as I^0.9 has an infinite slope at 0, where the state stays."""
    if not any(node.op in ("pow", "sqrt") for node in order(slopes)):
        return slopes
    return np.frompyfunc(lambda x: x.graph.select(abs(x) < np.inf, x, 0.0), 1, 1)(slopes)
