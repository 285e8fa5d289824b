"""A checked control problem, with nothing compiled."""

import functools
import hashlib
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Parameters, Scalar, State
from sweep.cache import cached
from sweep.compiler import Unsupported
from sweep.control.controls import Controls
from sweep.control.goals import Cap, Constraint, Goal, read_constraints, read_goal, term_value
from sweep.control.graph import ProblemGraph
from sweep.control.settings import ControlSettings
from sweep.control.system import ControlSystem
from sweep.errors import SweepError, warn
from sweep.expression import Expr, evaluate, text
from sweep.model import Flat, Model
from sweep.system.graph import ModelGraph
from sweep.system.schedule import refuse_conditions


class ControlProblem:
    """A model with its controls, objective and constraints.

    Attributes:
        sign: 1 to minimise the objective, or -1 to maximise it.
        subject_to: the `caps` on peaks and the other `constraints`, in the order written.
        optimized: the goals that the optimiser sees: the objective, then each constraint's sides.
        goals: those, and then the `measures` of cost and effect.
        hash: of all that the problem computes. Result files know a problem by it.
        key: equal for two problems that may share compiled code.
    """

    def __init__(
        self,
        model: Model,
        varied: Sequence[str],
        settings: ControlSettings,
        *,
        minimize: object,
        maximize: object,
        bounds: object,
        guess: object,
        strategies: object,
        subject_to: object,
        measures: Mapping[str, object],
    ) -> None:
        if (minimize is None) == (maximize is None):
            raise SweepError(
                'Give one of minimize and maximize, such as minimize = "integral(I + 50*u^2)".'
            )
        # A new view would trace the definitions again, which takes as long as a solve.
        self.flat = cached((Flat, model), lambda: Flat(model)) if model._closed else Flat(model)
        refuse_conditions(self.flat, "optimal control")
        self.varied, self.settings = tuple(varied), settings
        self.controls = Controls(self.flat, bounds, guess)
        self.strategies = self.controls.strategies(strategies)
        self.sign = 1.0 if maximize is None else -1.0
        place, objective = ("minimize", minimize) if maximize is None else ("maximize", maximize)
        self.objective = read_goal(objective, self.flat, place)
        self.subject_to = read_constraints(subject_to, self.flat)
        self.constraints = [c for c in self.subject_to if isinstance(c, Constraint)]
        self.caps = [c for c in self.subject_to if isinstance(c, Cap)]
        if self.caps and settings.optimizer is not None:
            raise SweepError(
                f'"{self.caps[0].source}" caps a peak, which is met by Newton\'s method and not by '
                "an optax optimiser. Leave out optimizer."
            )
        if self.subject_to and settings.method != "shooting":
            raise SweepError(
                f'method "{settings.method}" cannot meet subject_to, since the forward-backward '
                'sweep knows no constraints. Use method = "shooting".'
            )
        self.measures = {name: read_goal(x, self.flat, name) for name, x in measures.items()}
        sides = [side for c in self.constraints for side in (c.lesser, c.greater)]
        self.optimized = [self.objective, *sides]
        self.goals = [*self.optimized, *self.measures.values()]
        self.terms = [x for goal in self.goals for x in (goal.running | goal.terminal).values()]
        self.terms += [x for cap in self.caps for x in (cap.quantity, cap.limit)]
        graph = self.graph
        self.hash, is_transparent = graph.hash if graph else ("", False)
        self.key = self.hash if is_transparent else object()
        if graph:
            graph.check(self.controls.addresses)
            if graph.switches_on_state():
                warn(
                    "The problem has a condition on a state. If a rate or a cost jumps there, "
                    "derivatives miss the jump and the control found is not optimal: write the "
                    "switch with min, max or tanh."
                )

    def system(self, goals: Sequence[Goal]) -> ControlSystem:
        """The problem as pure functions, with the integrals that `goals` need."""
        return ControlSystem(self.flat, self.varied, self.controls.addresses, goals, self.caps)

    @functools.cached_property
    def graph(self) -> ProblemGraph | None:
        """The problem's scalar graph, or None if it cannot be flattened."""
        system = self.system(self.goals)
        # Tracing takes longer than solving, so it is not repeated for the same formulas.
        known = object() if any(map(callable, self.terms)) else ModelGraph.of(self.flat).identity
        goals = tuple((goal.place, goal.source) for goal in self.goals)
        goals += tuple((cap.place, cap.source) for cap in self.caps)
        key = (known, goals, self.varied, tuple(self.controls.addresses), tuple(system.changed))
        try:
            return cached((ProblemGraph, key), lambda: ProblemGraph(system))
        except Unsupported:
            return None
        except Exception:
            # Tracing each goal alone is slower, but finds the one at fault.
            for goal in self.goals:
                _check_goal(goal, self.flat)
            flat = self.flat
            for cap in self.caps:
                for side in (cap.quantity, cap.limit):
                    value = functools.partial(flat.value, side)
                    flat._traced(cap.place, value, 0.0, flat.y0, flat.p, flat.y0)
            raise

    def describe(self) -> dict[str, Any]:
        """The record of the problem as JSON values, with None for infinity and for no guess."""
        controls, settings = self.controls, self.settings

        def by_name(values: np.ndarray) -> dict[str, Any]:
            plain = values.astype(object)
            plain[~np.isfinite(values)] = None
            return {name: plain[columns[0]].tolist() for name, columns in controls.columns.items()}

        return {
            self.objective.place: self.objective.source,
            "bounds": by_name(np.column_stack([controls.lower, controls.upper])),
            "guess": by_name(controls.guess[:, None]),
            "strategies": list(self.strategies),
            "subject_to": [constraint.source for constraint in self.subject_to],
            **{name: goal.source for name, goal in self.measures.items()},
            **vars(settings),
            "optimizer": settings.optimizer and _digest(self._optimizer_step, np.ones((3, 1))),
            # Costs that are Python functions are known only by what they compute.
            "hash": self.hash or _digest(self._costs, 0.0, self.flat.y0, self.flat.p),
        }

    def _optimizer_step(self, x: jax.Array) -> tuple:
        from sweep.control.lbfgs import Boxed, Probe

        machine, probe = Boxed(self.settings.optimizer, -x, x), Probe(x, x.sum(), x)
        return machine.ask(machine.init(x), probe, probe, True, jnp.sum)

    def _costs(self, t: Scalar, y: State, p: Parameters) -> list[Array]:
        return [term_value(term, self.flat, t, y, p, y) for term in self.terms]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "graph"}


def _digest(function: Callable[..., object], *args: Scalar) -> str:
    """A hash of what a Python function computes, since it has no text to record."""
    jaxpr = jax.make_jaxpr(function)(*args)
    hashed = hashlib.sha256(re.sub(r" at 0x\w+", "", str(jaxpr)).encode())
    for constant in jaxpr.consts:
        hashed.update(np.asarray(constant).tobytes())
    return hashed.hexdigest()


def _check_goal(goal: Goal, flat: Flat) -> None:
    """Refuse a goal that cannot be traced, or that is not one number."""

    def shape(place: str, function: Callable[..., Array]) -> None:
        if found := flat._traced(place, function, 0.0, flat.y0, flat.p, flat.y0).shape:
            raise SweepError(
                f"{place} is an array of the shape {found}. Make it one number, as with sum(...)."
            )

    terms = {**goal.running, **goal.terminal}
    for call, term in terms.items():
        shape(f"{goal.place}: {text(call)}", functools.partial(term_value, term, flat))
    given: dict[Expr, Array] = dict.fromkeys(terms, np.ones(()))
    shape(goal.place, lambda t, *at: jnp.asarray(evaluate(goal.tree, flat.scope(t, *at), t, given)))
