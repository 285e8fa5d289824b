"""The model that users write."""

import copy
import datetime
import re
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, cast

import jax
import numpy as np

from sweep.arrays import Scalar
from sweep.display import Displayed
from sweep.errors import SweepError, located, suggest
from sweep.files.dates import Calendar
from sweep.model.arrays import check_labels, read_arrays, read_labels
from sweep.model.events import read_event
from sweep.model.flat import Flat
from sweep.model.flows import read_flows
from sweep.model.layout import Address
from sweep.model.specification import DiseaseFree, Equations, Specification
from sweep.model.time_series import InputDefinitions, WithInputs, no_definitions, read_input
from sweep.model.values import Start, named, numbers, resolve, time_span
from sweep.model.values import start as starting_value

Infected = Sequence[str] | Mapping[str, Sequence[str]]


class Model(Specification, Displayed):
    """A compartmental model: one pure JAX function, with its states and parameters.

    Args:
        equations: `f(t, y, p)`, giving the rate of change of every state by name; or None, for a
            model that is all `flows`.
        initial: each state's initial value: numbers, a formula in the parameters, or `g(p)`.
            A vector or a matrix may be `{"file": "contacts.csv"}`.
        parameters: each parameter's value, in the same forms.
        infected: the infected states, or a mapping from each pathogen to its states.
        new_infections: `F(t, y, p)`, the inflow of new infections by state; inferred if absent.
        disease_free: the disease-free state, as a mapping like `initial` or `g(p)` that gives
            one, with 0 for the states left out; found numerically if absent.
        definitions: `h(t, y, p)`, giving more names for formulas to use, such as `N`.
        events: `[{"at": 30, "set": {"beta": "0.4*beta"}}]`. `at` may be a list, and repeat
            with `every` and `until`. In its place, `"when": "I > 100"` sets the event off each
            time that the condition turns true, or only `once`. A condition or a new value may
            be `g(t, y, p)`.
        dims: names for the axes of array-valued states and parameters, such as `{"I": "age"}`.
        presets: named sets of values, each as `with_values` takes them.
        time: the default horizon: an end time, or `(start, end)`.
        units, descriptions: text for each state and parameter, used in tables and figures.
        inputs: functions of time that data give, such as
            `{"rain": {"file": "rain.csv", "between": "linear"}}`. Functions read it as `p.rain`.
        labels: names along the axes of `dims`, such as `{"age": ["0-19", "20-64", "65+"]}`.
        flows: rates between states, in place of `equations` or added to them, such as
            `{"S -> I": "beta*S*I", "I ->": ["mu*I", "delta*I"]}`. A rate may be `g(t, y, p)`.
        start: the date of t = 0, where inputs, events or `time` give dates.

    A model never changes; the `with_` methods return a new one.
    """

    def __init__(
        self,
        equations: Equations | None,
        *,
        initial: Mapping[str, Any],
        parameters: Mapping[str, Any] | None = None,
        infected: Infected | None = None,
        new_infections: Equations | None = None,
        disease_free: DiseaseFree | None = None,
        definitions: Equations | None = None,
        events: Sequence[Mapping[str, Any]] = (),
        dims: Mapping[str, str | Sequence[str]] | None = None,
        presets: Mapping[str, Mapping[str, Any]] | None = None,
        time: float | Sequence[float] | None = None,
        time_unit: str = "",
        name: str = "",
        description: str = "",
        citation: str = "",
        units: Mapping[str, str] | None = None,
        descriptions: Mapping[str, str] | None = None,
        inputs: Mapping[str, Mapping[str, Any]] | None = None,
        labels: Mapping[str, Sequence[str]] | None = None,
        start: datetime.date | str | None = None,
        flows: Mapping[str, Any] | None = None,
    ) -> None:
        if equations is None and flows:
            equations, name = no_definitions, name or "model"
        if not callable(equations):
            raise SweepError(
                "A model's first argument must be its function f(t, y, p), or None with flows."
            )
        self.name = name or getattr(equations, "__name__", "model").strip("<>")
        self.description, self.citation, self.time_unit = description, citation, time_unit
        self.units = named(units or {}, "units")
        self.descriptions = named(descriptions or {}, "descriptions")
        self._calendar = Calendar.of(start, time_unit)
        self.time = None if time is None else time_span(self._calendar.times(time, "time"))
        self.presets = {str(key): dict(values) for key, values in (presets or {}).items()}
        self._inputs = {
            key: read_input(key, given, self._calendar)
            for key, given in named(inputs or {}, "inputs").items()
        }
        self._equations = self._with_inputs(equations)
        self._new_infections = self._with_inputs(new_infections)
        self._definitions = definitions
        if self._inputs:
            self._definitions = InputDefinitions(definitions or no_definitions, self._inputs)
        self._origin = {}
        axes = named(dims or {}, "dims")
        axes = {key: (d,) if isinstance(d, str) else tuple(d) for key, d in axes.items()}
        tables = {"parameters": named(parameters or {}, "parameters")}
        tables["initial"] = named(initial, "initial")
        for table, given in tables.items():
            for key in self._inputs.keys() & given.keys():
                raise SweepError(f'inputs.{key} and {table}.{key} are both "{key}". Keep one.')
        self._arrays, self._labels = read_arrays(tables, axes, read_labels(labels or {}))
        self._starts = _starts(
            *({k: self._arrays.get(k, v) for k, v in given.items()} for given in tables.values())
        )
        self._values = _worked_out(self._starts)
        self._disease_free = disease_free
        self._dims = axes
        check_labels(self._labels, self._axis_lengths())
        self._infected, self._pathogens = self._infected_states(infected)
        flat = Flat(self)
        if flows is not None:
            names = [key for key in flat.names if not key.endswith("(0)")]
            self._flows = tuple(
                flow._replace(rate=self._with_inputs(flow.rate))
                for flow in read_flows(flows, flat.states, names)
            )
        self._events = tuple(
            read_event(self._dated(event, f"events[{i}]"), flat.shapes, flat.names, f"events[{i}]")
            for i, event in enumerate(events)
        )
        Flat(self).check()
        if not initial:
            self._listed = tuple(flat.definition_shapes or self.parameters)
        for key, values in self.presets.items():
            with located(f"presets.{key}"):
                self.with_values(values)

    def with_values(self, values: Mapping[str, Any]) -> Model:
        """This model with other values, such as `{"beta": 0.3, "I(0)": 1, "C[0,1]": 2}`."""
        if not isinstance(values, Mapping):
            raise SweepError('Give new values as a mapping, such as {"beta": 0.3}.')
        model = copy.copy(self)
        model._starts = dict(self._starts)
        model._closed = self._closed and not any(map(callable, values.values()))
        shapes = {key: value.shape for key, value in self._values.items()}
        for key, value in values.items():
            address = Address.parse(key)
            address.shape_in(shapes)
            new = starting_value(value, shapes, str(address), infinite=not address.initial)
            old = model._starts[address.key]
            model._starts[address.key] = _replaced(old, address, new, shapes[address.key])
        model._values = _worked_out(model._starts)
        return model

    def with_preset(self, preset: str) -> Model:
        """This model with the values of one of its presets."""
        if preset not in self.presets:
            raise SweepError(
                f'{self.name} has no preset "{preset}". {suggest(preset, self.presets)}'
            )
        model = self.with_values(self.presets[preset])
        model._origin = self._origin | {"preset": preset}
        return model

    def with_infected(self, infected: Infected) -> Model:
        """This model with its infected states named, as threshold analysis needs."""
        model = copy.copy(self)
        model._infected, model._pathogens = self._infected_states(infected)
        return model

    def __repr__(self) -> str:
        states, parameters = ", ".join(self.initial), ", ".join(self.parameters)
        return f"<Model {self.name}: states {states}; parameters {parameters}>"

    def _infected_states(
        self, infected: Infected | None
    ) -> tuple[tuple[str, ...], dict[str, tuple[str, ...]]]:
        shapes = {name: np.shape(value) for name, value in self.initial.items()}

        def states(names: str | Sequence[str]) -> tuple[str, ...]:
            names = re.split(r",(?![^\[]*\])", names) if isinstance(names, str) else names
            if not isinstance(names, list | tuple) or not names:
                raise SweepError('infected must list at least one state, such as ["E", "I"].')
            addresses = [Address.parse(name) for name in names]
            for address in addresses:
                if address.key not in shapes:
                    raise SweepError(
                        f'infected names "{address}", which is not a state. '
                        + suggest(address.key, shapes)
                    )
                address.shape_in(shapes)
            return tuple(dict.fromkeys(map(str, addresses)))

        if not isinstance(infected, Mapping):
            return (states(infected) if infected else ()), {}
        pathogens = {key: states(names) for key, names in named(infected, "infected").items()}
        return tuple(dict.fromkeys(s for names in pathogens.values() for s in names)), pathogens

    def _with_inputs[T](self, function: T) -> T:
        """A function of `(t, y, p)`, able to read the inputs from `p`. Anything else is kept."""
        if self._inputs and callable(function):
            return cast(T, WithInputs(function, self._inputs))
        return function

    def _dated(self, event: object, place: str) -> object:
        """An event with its dates as times, and its functions able to read the inputs."""
        if not isinstance(event, Mapping):
            return event
        event = dict(event)
        for key, value in event.items():
            if key in ("at", "until"):
                event[key] = self._calendar.times(value, f"{place}.{key}")
            elif key == "when":
                event[key] = self._with_inputs(value)
            elif key == "set" and isinstance(value, Mapping):
                event[key] = {name: self._with_inputs(new) for name, new in value.items()}
        return event

    def _axis_lengths(self) -> dict[str, int]:
        """The length of each axis in `dims`, on which all arrays must agree."""
        values = {**self.parameters, **self.initial}
        lengths: dict[str, int] = {}
        for name, labels in self._dims.items():
            if name not in values:
                raise SweepError(f'dims names "{name}", which is unknown. {suggest(name, values)}')
            shape = np.shape(values[name])
            if len(labels) != len(shape):
                raise SweepError(f"dims.{name} must name {len(shape)} axes, for its shape {shape}.")
            for label, length in zip(labels, shape, strict=True):
                if lengths.setdefault(label, length) != length:
                    raise SweepError(
                        f'dims.{name} gives "{label}" the length {length}, but elsewhere it has '
                        f"{lengths[label]}. Use another name for this axis."
                    )
        return lengths


def _starts(parameters: Mapping[str, Any], initial: Mapping[str, Any]) -> dict[str, Start]:
    for name in parameters.keys() & initial.keys():
        raise SweepError(f'"{name}" is both a state and a parameter. Rename one of them.')
    keys = [*parameters, *(f"{name}(0)" for name in initial)]
    return {
        k: starting_value(v, keys, f"parameters.{k}", infinite=True) for k, v in parameters.items()
    } | {f"{k}(0)": starting_value(v, keys, f"initial.{k}") for k, v in initial.items()}


def _shown(value: np.ndarray) -> object:
    """As a message should show it. Only one that is not finite can be refused."""
    return value if np.isfinite(value).all() else value.tolist()


def _worked_out(starts: Mapping[str, Start]) -> dict[str, np.ndarray]:
    """The numbers of all starting values. Only an infinite parameter can make another so."""
    infinite = any(np.isinf(given).any() for given in starts.values() if not callable(given))
    with jax.ensure_compile_time_eval():
        values = resolve(starts, lambda key, value: value)
        return {
            key: numbers(_shown(np.asarray(values[key])), key, infinite=infinite and "(" not in key)
            for key in starts
        }


def _replaced(old: Start, address: Address, new: Start, shape: tuple[int, ...]) -> Start:
    """`old` with the part at `address` replaced; formulas stay formulas."""

    def combine(whole: Scalar, part: Scalar, xp: ModuleType) -> np.ndarray:
        wanted = shape[len(address.index) :]
        if np.shape(part) not in ((), wanted):
            raise SweepError(f"{address} has the shape {wanted}, not {np.shape(part)}.")
        chosen = np.zeros(shape, dtype=bool)
        chosen[address.index] = True
        return xp.where(chosen, part, whole)

    kept = old if address.index else np.zeros(())
    if not (callable(kept) or callable(new)):
        return combine(kept, new, np)
    return lambda p: combine(
        kept(p) if callable(kept) else kept, new(p) if callable(new) else new, jax.numpy
    )
