"""What is fitted, whatever the data: the model, its free values, observations and outputs."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from sweep.design import reading
from sweep.engines.options import Solver
from sweep.errors import SweepError, located, one_of, suggest
from sweep.expression import Name, check, parse
from sweep.model import Address, Flat, Inputs, Model
from sweep.model.weights import with_weights
from sweep.outputs.formulas import Formulas, Output, named
from sweep.studies.fit.free import FreeValues
from sweep.studies.fit.observations import Observation, ObservedFormula, names_in

# The loosest tolerances of a fit's runs. An error of 1e-6 can already move a sharp maximum.
_RTOL, _ATOL = 1e-8, 1e-10


@dataclass(frozen=True)
class FitSettings:
    """How to fit. See `sweep.fit`."""

    method: str
    starts: int
    seed: int
    level: float
    intervals: bool
    draws: int

    def __post_init__(self) -> None:
        one_of("fit.method", self.method, ("likelihood", "posterior"))
        for key, least in (("starts", 1), ("seed", 0), ("draws", 1)):
            object.__setattr__(self, key, reading.whole(getattr(self, key), f"fit.{key}", least))
        for key, most in (("starts", 10**5), ("draws", 10**6), ("seed", 2**63 - 1)):
            if getattr(self, key) > most:
                raise SweepError(f"fit.{key} is {getattr(self, key):,}. Give {most:,} at most.")
        if not (isinstance(self.level, Real) and 0 < self.level < 1):
            raise SweepError(f"fit.level is {self.level!r}. Give a level between 0 and 1, as 0.95.")
        if not isinstance(self.intervals, bool):
            raise SweepError(f"fit.intervals is {self.intervals!r}. Give true or false.")


def fit_solver(solver: Solver) -> Solver:
    """The user's solver, with tolerances that are tight enough for a fit."""
    if solver.precision != "float64":
        raise SweepError("A fit needs float64. Leave out precision.")
    return replace(solver, rtol=min(solver.rtol, _RTOL), atol=min(solver.atol, _ATOL))


def foreign_names(model: Model, free: FreeValues, observations: Sequence[Observation]) -> list[str]:
    """The names in the observations' formulas that only a column of the data can supply."""
    known = {*Flat(model).names, *free.names, "t", "pi"}
    return sorted({name for observation in observations for name in observation.names()} - known)


class FitProblem:
    """The checked parts of a fit. Nothing is compiled.

    Attributes:
        model: the user's, with a parameter for each of the `new` names.
        new: the free names that only the observations use.
        given: the names of the values that are taken from columns.
        varied: the names in a row of a run: the free ones, and then the `given`.
        formulas: each observation's formulas, by their keys.
        labels: the dimension `parameter`: the free names, and each number of the outputs.
    """

    def __init__(
        self,
        model: Model,
        free: FreeValues,
        observations: Sequence[Observation],
        outputs: Formulas | None,
        columns: Collection[str],
        given: Sequence[str],
    ) -> None:
        """`columns` are those of the data that formulas may name."""
        self.free, self.observations, self.given = free, observations, tuple(given)
        self.original, self.varied = model, (*free.names, *given)
        self.new = _new_names(Flat(model), free.names, observations)
        middle = dict(zip(free.names, free.values(np.full(len(free.names), 0.5)), strict=True))
        self.model = with_weights(model, {k: middle[k] for k in self.new}) if self.new else model
        flat = Flat(self.model)
        with located("fit.free"):
            Inputs(flat, free.names)
        with located("fit.set"):
            inputs = Inputs(flat, self.varied)
        self.own_values = inputs.fixed[[inputs.position(a) for a in inputs.varied]]
        self.formulas = [self._split(each, flat, columns) for each in observations]
        every = [formula for formulas in self.formulas for formula in formulas.values()]
        self.items = list(dict.fromkeys(item for f in every for item in f.items.values()))
        if not self.items:
            raise SweepError(
                'No formula under [fit.observe] uses the model. Give a mean such as "I".'
            )
        in_runs = {name for item in self.items for name in names_in(item)}
        # The positions of the free values that a run depends on.
        self.sensitive = [
            j for j, name in enumerate(free.names) if name not in self.new or name in in_runs
        ]
        self.outputs = named(outputs) if outputs else {}
        self.labels = [*free.names, *self._output_labels(flat)]

    @property
    def estimated(self) -> int:
        """How many numbers are estimated, as AIC counts them."""
        return len(self.free.names) + sum(each.estimates_sd for each in self.observations)

    def _split(
        self, observation: Observation, flat: Flat, columns: Collection[str]
    ) -> Mapping[str, ObservedFormula]:
        formulas = {}
        for key, tree in observation.trees.items():
            place = f"{observation.place}.{key}"
            for name in names_in(tree):
                declare = "To estimate it, give it a range under [fit.free]."
                check(Name(name), [*flat.names, *columns], place, declare=declare)
            formulas[key] = ObservedFormula(tree, place, flat, columns, self.new)
        return formulas

    def _output_labels(self, flat: Flat) -> list[str]:
        labels, everything = [], Inputs(flat).elements()
        for name, formula in self.outputs.items():
            if name in self.free.names:
                raise SweepError(f"outputs.{name} has the name of a free value. Give it another.")
            output = Output(flat, name, formula, everything)
            if output.is_series:
                raise SweepError(
                    f"outputs.{name} is a series, but each output of a fit gets one estimate. Ask "
                    'for a time, as in at(I, 30), or sweep with a design of kind = "posterior".'
                )
            labels += [str(Address(name, index)) for index in np.ndindex(output.shape)]
        return labels


def _new_names(flat: Flat, free: Sequence[str], observations: Sequence[Observation]) -> list[str]:
    used = {name for observation in observations for name in observation.names()}
    new = []
    for name in free:
        if name in flat.definition_shapes:
            raise SweepError(
                f'fit.free names "{name}", which the model works out in a run. Free a parameter '
                "that it depends on."
            )
        if name not in flat.names and isinstance(parse(name, "fit.free"), Name):
            if name not in used or name in ("t", "pi"):
                raise SweepError(
                    f'fit.free names "{name}", which neither the model nor [fit.observe] uses. '
                    + suggest(name, flat.shapes)
                )
            new.append(name)
    return new
