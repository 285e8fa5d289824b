"""Outputs such as `peak(I)` under an optimal control: a `Plan` for a model that follows it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Row, Rows, Scalar, Shared
from sweep.control.batches import BatchSolver, each
from sweep.control.problem import ControlProblem
from sweep.engines.options import Solver
from sweep.engines.xla.backends import PureBackend
from sweep.errors import SweepError
from sweep.expression import Apply, Call, Expr, Index, Name, parse, text, walk
from sweep.model import Flat, Model
from sweep.model.layout import Values
from sweep.model.weights import with_weights
from sweep.outputs.formulas import ALONG_RUN, AT_EQUILIBRIUM, AT_INVASION, SLOPES, named
from sweep.outputs.plan import Plan
from sweep.outputs.rt import is_rt
from sweep.task import Stop

# The arrays of a solution that the following model takes as parameters, and the prefix that keeps
# its own names apart from the user's.
_COURSE = ("mesh", "profile", "constants")
_OWN = "controlled__"


class ControlledOutputs:
    """The outputs of a run under each solution's control."""

    def __init__(
        self,
        problem: ControlProblem,
        outputs: Any,
        span: tuple[float, float],
        times: np.ndarray,
        solver: Solver,
    ) -> None:
        self.problem, self.formulas = problem, named(outputs)
        for name, formula in self.formulas.items():
            nodes = list(walk(parse(formula, f"outputs.{name}")))
            if any(is_rt(node, problem.flat) for node in nodes):
                raise SweepError(
                    f"outputs.{name} uses Rt, which is not offered under a control. Write it out, "
                    "as in series((1 - u)*beta*S/(gamma*N)); or use a sweep without control."
                )
            if any(_needs_constants(node, problem.flat) for node in nodes):
                raise SweepError(
                    f'outputs.{name} is "{formula}", which has no meaning under a control that '
                    f"changes in time. Use {', '.join(ALONG_RUN)}; or a sweep without control."
                )
        # Steps must be too short to pass over a pulse of control, and the grid's RK4 has shown
        # that such steps need no stiff method. A control also has a corner at each node, across
        # which the error of a longer step would be underestimated.
        longest = min(0.5 * (span[1] - span[0]) / problem.settings.steps, solver.max_step or np.inf)
        solver = dataclasses.replace(
            solver,
            method="tsit5" if solver.method == "auto" else solver.method,
            max_step=longest,
            max_steps=solver.max_steps + 4 * problem.settings.steps,
        )
        self.span, self.times, self.solver = span, times, solver
        self.controlled = _controlled(problem)
        # The shortest mesh is enough to check the formulas, and quick to trace.
        plan = self._plan(2)
        self.fields, self.batch = plan.fields, tuple(plan.arguments(Stop())[:3])
        self.key = (plan.graph.identity, tuple(self.formulas.items()), solver.method)

    def __call__(
        self, batches: BatchSolver, rows: np.ndarray, solved: Mapping[str, np.ndarray]
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Each output and the status, by row and strategy."""

        def make() -> Callable[..., tuple]:
            plan = self._plan(solved["mesh"].shape[-1])
            pipeline = plan.pipeline(PureBackend(plan.solver.method))

            def evaluate(
                rows: Rows, courses: list[Array], shared: Shared, times: Array, limits: Array
            ) -> tuple:
                def one(row: Row, *course: Array) -> tuple:
                    # After the span come the model's values, of which the course is the first.
                    fixed = shared[len(shared) - len(batches.shared.fixed) :]
                    whole = jnp.concatenate([shared[:2], *map(jnp.ravel, course), fixed])
                    batch = plan.arguments(Stop())._replace(
                        shared=whole, times=times, limits=limits
                    )
                    return jax.tree.map(lambda x: x[0], pipeline(row[None], batch))

                repeated = jnp.repeat(rows[:, None], courses[0].shape[1], axis=1)
                return each(one, batches.together, repeated, *courses)

            return evaluate

        return batches.run(self.key, make, rows, [solved[key] for key in _COURSE], *self.batch)

    def _plan(self, nodes: int) -> Plan:
        formulas = {
            name: text(_renamed(parse(formula), self.controlled))
            for name, formula in self.formulas.items()
        }
        model = _following(self.problem, self.controlled, nodes)
        try:
            return Plan(
                model,
                self.problem.varied,
                formulas,
                time=self.span,
                times=self.times,
                solver=self.solver,
            )
        except SweepError as error:
            raise SweepError(str(error).replace(_OWN, "")) from None


def _needs_constants(node: Expr, flat: Flat) -> bool:
    """Whether `node` is an output that is defined only while the parameters stay as they are."""
    if isinstance(node, Call):
        return node.name in (*AT_INVASION, *AT_EQUILIBRIUM, *SLOPES)
    return node == Name("R0") and "R0" not in flat.names


def _controlled(problem: ControlProblem) -> list[str]:
    """The parameters that change in time: the controls, and formulas in them."""
    flat, controls = problem.flat, {address.name for address in problem.controls.addresses}
    if problem.graph is None:
        return [k for k in flat.parameters.shapes if k in controls or callable(flat.starts[k])]
    moving = flat.parameters.unpack(problem.graph.controlled())
    return [name for name, entries in moving.items() if entries.any()]


def _renamed(node: Expr, names: list[str]) -> Expr:
    match node:
        case Name(name) if name in names:
            return Name(_OWN + name)
        case Index(base, index):
            return Index(_renamed(base, names), index)
        case Call() | Apply():
            return dataclasses.replace(node, args=tuple(_renamed(x, names) for x in node.args))
    return node


def _following(problem: ControlProblem, controlled: list[str], nodes: int) -> Model:
    """The problem's model, with its controls read from a course over a mesh of `nodes`."""
    flat, system = problem.flat, problem.system(())
    shapes = [(nodes,), (nodes, len(system.positions)), (system.constants,)]
    course = {_OWN + key: np.zeros(shape) for key, shape in zip(_COURSE, shapes, strict=True)}

    def vectors(t: Scalar, y: Values, p: Values) -> tuple[Array, Array]:
        mesh, profile, constants = (p[key] for key in course)
        state = flat.states.pack({name: y[name] for name in flat.states.shapes})
        values = flat.parameters.pack({name: p[name] for name in flat.parameters.shapes})
        # Tied to the state, the search of the mesh is not taken for the model's conditions on t.
        u = _between(jnp.where(state[0] == state[0], t, state[0]), mesh, profile)
        z = jnp.concatenate([state, values[np.array(system.changed, int)]])
        return system.moment(z, u, constants)[:2]

    def equations(t: Scalar, y: Values, p: Values) -> dict[str, Array]:
        return flat.states.unpack(flat.field(t, *vectors(t, y, p)))

    def definitions(t: Scalar, y: Values, p: Values) -> dict[str, Array]:
        state, values = vectors(t, y, p)
        current = {_OWN + name: flat.parameters.pick(values, name) for name in controlled}
        return flat.definitions(t, state, values) | current

    model = with_weights(cast(Model, flat.model), course)
    model._equations, model._definitions = equations, definitions
    model._flows = model._reactions = ()
    model._dims = flat.dims | {_OWN + k: flat.dims[k] for k in controlled if k in flat.dims}
    return model


def _between(t: Scalar, mesh: jax.Array, profile: jax.Array) -> jax.Array:
    """The control at `t`; where it jumps, the later value."""

    def halve(ends: tuple) -> tuple:
        middle = (ends[0] + ends[1]) // 2
        passed = mesh[middle] <= t
        return jnp.where(passed, middle, ends[0]), jnp.where(passed, ends[1], middle)

    before, after = jax.lax.while_loop(lambda e: e[1] - e[0] > 1, halve, (0, len(mesh) - 1))
    length = mesh[after] - mesh[before]
    share = (t - mesh[before]) / jnp.where(length > 0, length, 1.0)
    return profile[before] + share * (profile[after] - profile[before])
