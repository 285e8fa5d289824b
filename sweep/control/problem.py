"""A checked control problem, with nothing compiled."""

import copy
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from sweep.cache import cached
from sweep.compiler import Unsupported
from sweep.control.controls import Controls
from sweep.control.digest import digest
from sweep.control.goals import Goal, read_constraints, read_goal, term_value
from sweep.control.settings import ControlSettings
from sweep.control.structure import ProblemGraph
from sweep.control.system import ControlSystem
from sweep.errors import SweepError, warn
from sweep.expression import Expr, evaluate, text
from sweep.model import Flat, Model
from sweep.model.values import named, numbers
from sweep.system.graph import ModelGraph


class ControlProblem:
    """The goals are the objective, then both sides of each constraint, then the `measures`."""

    def __init__(
        self,
        model: Model,
        varied: Sequence[str],
        settings: ControlSettings,
        *,
        minimize: Any,
        maximize: Any,
        bounds: Any,
        guess: Any,
        strategies: Any,
        subject_to: Any,
        measures: Mapping[str, Any],
    ) -> None:
        if (minimize is None) == (maximize is None):
            raise SweepError(
                'Give one of minimize and maximize, such as minimize = "integral(I + 50*u^2)".'
            )
        # A new view would trace the definitions again, which takes as long as a solve.
        self.flat = cached((Flat, model), lambda: Flat(model)) if model._closed else Flat(model)
        self.varied, self.settings = tuple(varied), settings
        self.controls = Controls(self.flat, bounds, guess)
        self.strategies = self.controls.strategies(strategies)
        self.sign = 1.0 if maximize is None else -1.0
        place, objective = ("minimize", minimize) if maximize is None else ("maximize", maximize)
        self.objective = read_goal(objective, self.flat, place)
        self.constraints = read_constraints(subject_to, self.flat)
        if self.constraints and settings.method != "shooting":
            raise SweepError(
                f'method "{settings.method}" cannot meet subject_to, since the forward-backward '
                'sweep knows no constraints. Use method = "shooting".'
            )
        self.measures = {name: read_goal(x, self.flat, name) for name, x in measures.items()}
        sides = [side for c in self.constraints for side in (c.lesser, c.greater)]
        self.optimized = [self.objective, *sides]
        self.goals = [*self.optimized, *self.measures.values()]
        self.terms = [x for goal in self.goals for x in (goal.running | goal.terminal).values()]
        structure = self.structure
        self.hash, complete = structure.hash if structure else ("", False)
        # Problems with equal keys can share compiled code.
        self.key = self.hash if complete else object()
        if structure:
            structure.check(self.controls.addresses)
            if structure.switches_on_state():
                warn(
                    "The problem has a condition on a state. If a rate or a cost jumps there, "
                    "derivatives miss the jump and the control found is not optimal: write the "
                    "switch with min, max or tanh."
                )

    @property
    def traced(self) -> ModelGraph:
        return ModelGraph.of(self.flat)

    def system(self, goals: Sequence[Goal]) -> ControlSystem:
        return ControlSystem(self.flat, self.varied, self.controls.addresses, goals)

    @functools.cached_property
    def structure(self) -> ProblemGraph | None:
        system = self.system(self.goals)
        # Tracing takes longer than solving, so it is not repeated for the same formulas.
        known = object() if any(map(callable, self.terms)) else self.traced.identity
        goals = tuple((goal.place, goal.source) for goal in self.goals)
        key = (known, goals, self.varied, tuple(self.controls.addresses), tuple(system.changed))
        try:
            return cached((ProblemGraph, key), lambda: ProblemGraph(system))
        except Unsupported:
            return None
        except Exception:
            # Tracing each goal alone is slower, but finds the one at fault.
            for goal in self.goals:
                _check_goal(goal, self.flat)
            raise

    def describe(self) -> dict[str, Any]:
        """As JSON values, with None for infinity and for no guess."""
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
            "subject_to": [constraint.source for constraint in self.constraints],
            **{name: goal.source for name, goal in self.measures.items()},
            **vars(settings),
            "optimizer": settings.optimizer and digest(self._optimizer_step, np.ones((3, 1))),
            # Costs that are Python functions are known only by what they compute.
            "hash": self.hash or digest(self._costs, 0.0, self.flat.y0, self.flat.p),
        }

    def _optimizer_step(self, x: Any) -> Any:
        from sweep.control.lbfgs import Boxed, Probe

        machine, probe = Boxed(self.settings.optimizer, -x, x), Probe(x, x.sum(), x)
        return machine.ask(machine.init(x), probe, probe, True, jnp.sum)

    def _costs(self, t: Any, y: Any, p: Any) -> list[Any]:
        return [term_value(term, self.flat, t, y, p, y) for term in self.terms]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("structure",)}


def with_weights(model: Model, weights: Any) -> Model:
    """`model` with more parameters, for the objective to use and a design to vary."""
    given = {k: numbers(v, f"weights.{k}") for k, v in named(weights, "weights").items()}
    for name in given.keys() & Flat(model).names.keys():
        raise SweepError(
            f'weights names "{name}", which {model.name} already has. Choose another name, or '
            "set its value instead."
        )
    extended = copy.copy(model)
    extended._starts, extended._values = given | model._starts, given | model._values
    # A trace that is remembered for `model` has too few parameters.
    extended._closed = False
    return extended


def _check_goal(goal: Goal, flat: Flat) -> None:
    def shape(place: str, function: Any) -> None:
        if found := flat._traced(place, function, 0.0, flat.y0, flat.p, flat.y0).shape:
            raise SweepError(
                f"{place} is an array of the shape {found}. Make it one number, as with sum(...)."
            )

    terms = {**goal.running, **goal.terminal}
    for call, term in terms.items():
        shape(f"{goal.place}: {text(call)}", functools.partial(term_value, term, flat))
    given: dict[Expr, Any] = dict.fromkeys(terms, np.ones(()))
    shape(goal.place, lambda t, *at: jnp.asarray(evaluate(goal.tree, flat.scope(t, *at), t, given)))
