"""A model as pure functions of a state vector `y` and a parameter vector `p`."""

import functools
import inspect
import re
import traceback
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Parameters, Scalar, State
from sweep.cache import cached
from sweep.errors import SweepError, located, suggest
from sweep.expression import Expr, evaluate
from sweep.model.events import Formula
from sweep.model.flows import checked_rate, net_change
from sweep.model.layout import Address, Layout, Values
from sweep.model.specification import Equations, Specification
from sweep.model.time_series import check_covered
from sweep.model.values import named, start, time_span

DEFAULT_TIME = 100.0


class Flat:
    """A model with its values, as functions of vectors. All else is derived from this view.

    A view calls each of the model's Python functions once, and replays the trace after that. So a
    new view is needed to see a global that has changed, and every public function makes one.
    """

    def __init__(self, model: Specification) -> None:
        self.model = model
        self.states = Layout({k: np.shape(v) for k, v in model.initial.items()})
        self.parameters = Layout({k: np.shape(v) for k, v in model.parameters.items()})
        # Parameters and then initial values, with the keys `beta` and `I(0)`.
        self.starts = model._starts
        self.shapes = {key: value.shape for key, value in model._values.items()}
        values = np.concatenate([np.zeros(0), *(v.reshape(-1) for v in model._values.values())])
        self.p, self.y0 = np.split(values, [self.parameters.size])
        self.dims, self.time_series = model._dims, model._inputs
        self.events = model._events
        # Those that have one, by the number of the event; and whether any event repeats.
        self.conditions = {i: event.when for i, event in enumerate(self.events) if event.when}
        self.repeats = any(event.every is not None for event in self.events)
        self.flows = model._flows or model._reactions
        self.infected = self._positions(model._infected)
        self.pathogens = {key: self._positions(names) for key, names in model._pathogens.items()}
        self.declares_new_infections = model._new_infections is not None
        self.declares_disease_free = model._disease_free is not None
        # What the layers above have read off this view, such as its graph.
        self.derived: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[type, tuple[Specification]]:
        return Flat, (self.model,)

    def field(self, t: Scalar, y: State, p: Parameters) -> jax.Array:
        """dy/dt."""
        return self._replayed("field" if self.model._flows else "equations", t, y, p)

    def equations(self, t: Scalar, y: State, p: Parameters) -> jax.Array:
        """dy/dt without the flows that are added to it."""
        return self._replayed("equations", t, y, p)

    def flow_values(
        self, t: Scalar, y: State, p: Parameters, known: Mapping[str, Any] | None = None
    ) -> list[list[jax.Array]]:
        """The rate of each of `flows`, and then its changes. The definitions may be `known`."""
        scope, found = self.scope(t, y, p, self.y0, known), []
        for flow in self.flows:
            with located(flow.place):
                given = flow.rate
                rate = (
                    given(t, *self._values(y, p)) if callable(given) else evaluate(given, scope, t)
                )
            changes = [jnp.asarray(evaluate(x, scope, t), float) for x in flow.changes.values()]
            found.append([checked_rate(flow, rate, self.states), *changes])
        return found

    def _with_flows(self, t: Scalar, y: State, p: Parameters) -> jax.Array:
        added = net_change(self.flows, self.flow_values(t, y, p), self.states)
        return self.equations(t, y, p) + self.states.pack(added)

    def new_infections(self, t: Scalar, y: State, p: Parameters) -> jax.Array:
        """The declared inflow of new infections to every state."""
        return self._replayed("new_infections", t, y, p)

    def definitions(self, t: Scalar, y: State, p: Parameters) -> dict[str, jax.Array]:
        """The model's further names for formulas to use, such as `N`."""
        return self._replayed("definitions", t, y, p) if self.model._definitions else {}

    def _replayed(self, place: str, *args: Scalar) -> Any:
        return self._traces[place](*(jnp.asarray(arg, dtype=float) for arg in args))

    @functools.cached_property
    def _traces(self) -> dict[str, Callable[..., Any]]:
        """The model's functions of `(t, y, p)` under `jax.jit`, which keeps their traces."""
        model = self.model

        def traced(place: str, function: Equations) -> Callable[..., Any]:
            def on_vectors(t: Scalar, y: State, p: Parameters) -> jax.Array | dict[str, Scalar]:
                values = function(t, *self._values(y, p))
                if place == "definitions":
                    return named(values, place)
                return self._by_state(values, place, complete=place == "equations")

            return jax.jit(on_vectors, inline=True)

        def build() -> dict[str, Callable[..., Any]]:
            places = "equations", "new_infections", "definitions"
            functions = model._equations, model._new_infections, model._definitions
            pairs = zip(places, functions, strict=True)
            traces = {place: traced(place, function) for place, function in pairs if function}
            return traces | {"field": jax.jit(self._with_flows, inline=True)}

        key = (Flat, model._equations, *self.shapes.items())
        return cached(key, build) if model._closed else build()

    def disease_free(self, p: Parameters, y0: State) -> jax.Array:
        """The declared disease-free state."""
        declared, values = self.model._disease_free, self._start_values(p, y0)
        if callable(declared):
            return self._by_state(declared(values), "disease_free")
        starts = {
            name: start(value, self.shapes, f"disease_free.{name}")
            for name, value in named(declared, "disease_free").items()
        }
        state = {name: v(values) if callable(v) else v for name, v in starts.items()}
        return self._by_state(state, "disease_free")

    @functools.cached_property
    def definition_shapes(self) -> dict[str, tuple[int, ...]]:
        if not self.model._definitions:
            return {}
        shapes = self._traced("definitions", self.definitions, 0.0, self.y0, self.p)
        return {name: value.shape for name, value in shapes.items()}

    @functools.cached_property
    def names(self) -> dict[str, tuple[int, ...]]:
        """The shape of everything that a formula may name."""
        return self.states.shapes | self.shapes | self.definition_shapes

    def scope(
        self, t: Scalar, y: State, p: Parameters, y0: State, known: Mapping[str, Any] | None = None
    ) -> Values:
        """The values of `names`, for `evaluate`. The definitions may be `known` already."""
        starts = self._start_values(p, y0)
        definitions = functools.cache(lambda: known or self.definitions(t, y, p))

        def read(name: str) -> Scalar:
            if name in self.states.shapes:
                return self.states.pick(y, name)
            return starts[name] if name in self.shapes else definitions()[name]

        return Values("name", self.names, read)

    def value(self, formula: Expr, t: Scalar, y: State, p: Parameters, y0: State) -> jax.Array:
        """A checked formula at one moment of a run that started from `y0`."""
        return jnp.asarray(evaluate(formula, self.scope(t, y, p, y0), t), dtype=float)

    def event_times(self, p: Parameters, y0: State) -> jax.Array:
        """The times that the events list, end to end, from the values at the start of the run."""
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, self._timings("at", p, y0))])

    @functools.cached_property
    def event_owners(self) -> np.ndarray:
        """For each of the `event_times`, the number of its event."""
        if not self.events:
            return np.zeros(0, int)
        times = jax.eval_shape(functools.partial(self._timings, "at"), self.p, self.y0)
        return np.repeat(np.arange(len(times)), np.array([x.size for x in times], int))

    def event_repeats(self, p: Parameters, y0: State) -> tuple[jax.Array, jax.Array]:
        """`every` and `until` for each of the `event_times`; both empty if no event repeats."""
        if not self.repeats:
            return jnp.zeros(0), jnp.zeros(0)
        every, until = (jnp.stack(self._timings(key, p, y0)) for key in ("every", "until"))
        return every[self.event_owners], until[self.event_owners]

    def event_conditions(self, t: Scalar, y: State, p: Parameters, y0: State) -> list[jax.Array]:
        """Whether each of the `conditions` holds."""
        values = {i: self._at(x.formula, t, y, p, y0) for i, x in self.conditions.items()}
        for i in (i for i, value in values.items() if np.shape(value)):
            raise SweepError(
                f"events[{i}].when is a condition on each element of an array. Make it one "
                "condition, such as sum(I) > 100, max(I) > 100 or I[0] > 100."
            )
        return [value if value.dtype == bool else value != 0 for value in values.values()]

    def event_shapes(self, i: int) -> dict[Address, tuple[int, ...]]:
        """The shape of all that event `i` sets."""
        shapes = self.states.shapes | self.parameters.shapes
        return {address: address.shape_in(shapes) for address in self.events[i].changes}

    def event_values(
        self, i: int, t: Scalar, y: State, p: Parameters, y0: State
    ) -> dict[Address, jax.Array]:
        """The new values that event `i` would give at this moment."""
        values = {}
        for address, shape in self.event_shapes(i).items():
            new = self._at(self.events[i].changes[address], t, y, p, y0)
            if np.shape(new) not in ((), shape):
                raise SweepError(
                    f"events[{i}].set.{address} has the shape {np.shape(new)}, but needs {shape}."
                )
            values[address] = jnp.broadcast_to(jnp.asarray(new, dtype=float), shape)
        return values

    def with_changes(
        self, values: Mapping[Address, Scalar], y: State, p: Parameters
    ) -> tuple[jax.Array, jax.Array]:
        """`y` and `p` with these `event_values`."""
        after = {False: jnp.asarray(y), True: jnp.asarray(p)}
        for address, new in values.items():
            is_parameter = address.name in self.parameters.shapes
            layout, old = self.parameters if is_parameter else self.states, after[is_parameter]
            first = int(layout.positions(address.name, address.index)[0])
            after[is_parameter] = jnp.concatenate(
                [old[:first], jnp.ravel(new), old[first + np.size(new) :]]
            )
        return after[False], after[True]

    def apply_event(
        self, i: int, t: Scalar, y: State, p: Parameters, y0: State
    ) -> tuple[jax.Array, jax.Array]:
        """`y` and `p` just after event `i`."""
        return self.with_changes(self.event_values(i, t, y, p, y0), y, p)

    def _at(self, formula: Formula, t: Scalar, y: State, p: Parameters, y0: State) -> jax.Array:
        if callable(formula):
            return jnp.asarray(formula(t, *self._values(y, p)))
        return self.value(formula, t, y, p, y0)

    def _timings(self, key: str, p: Parameters, y0: State) -> list[jax.Array]:
        """Each event's `at`, `every` or `until`; infinity where it has none."""
        values, timings = self._start_values(p, y0), []
        for i, given in enumerate(getattr(event, key) for event in self.events):
            time = given(values) if callable(given) else np.inf if given is None else given
            if np.ndim(time) > (key == "at"):
                wanted = "one time, or a list of times" if key == "at" else "one time"
                raise SweepError(f"events[{i}].{key} must be {wanted}.")
            timings.append(jnp.asarray(time, float))
        return timings

    def span(self, time: object = None) -> tuple[float, float]:
        """Start and end of a run: `time` if given, or else the model's own."""
        return time_span(time) if time is not None else self.model.time or (0.0, DEFAULT_TIME)

    def check_covered(self, start: float, end: float) -> None:
        """Refuse to use the model over times at which one of its inputs has no values."""
        check_covered(self.time_series, start, end)

    def coordinates(self, dims: Iterable[str]) -> dict[str, np.ndarray]:
        """The labels of those of a result's `dims` that have any. A second `age` is `age_2`."""
        labels = self.model._labels
        axes = {dim: dim if dim in labels else re.sub("_[0-9]$", "", dim) for dim in dims}
        return {dim: np.array(labels[axis]) for dim, axis in axes.items() if axis in labels}

    def record(self) -> dict[str, Any]:
        """The model's definition, as JSON values for result files. It is never run."""
        model = self.model
        try:
            source = model._origin.get("source") or (
                "" if model._flows else inspect.getsource(model._equations)
            )
        except OSError, TypeError:
            source = ""
        data = {
            "inputs": {name: series.record() for name, series in self.time_series.items()},
            "arrays": {name: array.tolist() for name, array in model._arrays.items()},
            "labels": {axis: list(labels) for axis, labels in model._labels.items()},
        }
        return {
            "name": model.name,
            **model._origin,
            "source": source,
            "states": self.states.labels,
            "infected": {k: list(v) for k, v in model._pathogens.items()} or list(model.infected),
            "time_unit": model.time_unit,
            "units": model.units,
            "descriptions": model.descriptions,
            **({"data": data} if any(data.values()) else {}),
        }

    def check(self) -> None:
        """Trace each of the model's functions, so that a mistake shows before any work starts."""
        y, p = self.y0, self.p
        self._traced("equations", self.equations, 0.0, y, p)
        if self.model._flows:
            self._traced("flows", self.field, 0.0, y, p)
        for name in self.definition_shapes.keys() & {*self.states.shapes, *self.shapes}:
            raise SweepError(f'definitions: "{name}" is already a state or a parameter. Rename it.')
        if self.declares_new_infections:
            self._traced("new_infections", self.new_infections, 0.0, y, p)
        if self.declares_disease_free:
            self._traced("disease_free", self.disease_free, p, y)
        if self.events:
            self._traced("events", self.event_times, p, y)
            self._traced("events", self.event_repeats, p, y)
            self._traced("events", self.event_conditions, 0.0, y, p, y)
        for i in range(len(self.events)):
            self._traced(f"events[{i}]", functools.partial(self.apply_event, i), 0.0, y, p, y)

    def _traced(self, place: str, function: Callable[..., Any], *args: Scalar) -> Any:
        try:
            return jax.eval_shape(lambda *traced: function(*traced), *args)
        except SweepError:
            raise
        except Exception as error:
            raise SweepError(f"{place}{_cause_and_cure(error)}") from error

    def _positions(self, names: tuple[str, ...]) -> np.ndarray:
        addresses = map(Address.parse, names)
        found = {i for a in addresses for i in self.states.positions(a.name, a.index)}
        return np.array(sorted(found), dtype=int)

    def _values(self, y: State, p: Parameters) -> tuple[Values, Values]:
        return (
            Values("state", self.states.shapes, functools.partial(self.states.pick, y)),
            Values("parameter", self.parameters.shapes, functools.partial(self.parameters.pick, p)),
        )

    def _start_values(self, p: Parameters, y0: State) -> Values:
        def read(key: str) -> Scalar:
            if key.endswith("(0)"):
                return self.states.pick(y0, key[:-3])
            return self.parameters.pick(p, key)

        return Values("parameter", self.shapes, read)

    def _by_state(self, values: object, place: str, complete: bool = False) -> jax.Array:
        shapes = self.states.shapes
        if not isinstance(values, Mapping):
            raise SweepError(
                f"{place} returned a {type(values).__name__}. "
                f"Return a dict with the states as keys: {', '.join(shapes)}."
            )
        values = named(values, place)
        for name, value in values.items():
            if name not in shapes:
                raise SweepError(
                    f'{place} gives "{name}", which is not a state in initial. '
                    + suggest(name, shapes)
                )
            if np.shape(value) not in ((), shapes[name]):
                raise SweepError(
                    f'{place} gives "{name}" the shape {np.shape(value)}, but its initial value '
                    f"has the shape {shapes[name]}. Make them agree."
                )
        given = {*values, *(end.name for flow in self.flows for end in flow.changes)}
        if complete and (missing := [name for name in shapes if name not in given]):
            raise SweepError(f"{place} gives nothing for {', '.join(missing)}. Add an equation.")
        return self.states.pack(values)


def _cause_and_cure(error: Exception) -> str:
    """Where in the user's function `error` arose, and what to do about it."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if "site-packages" not in frame.filename and frame.filename != __file__
    ]
    where = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return f"{where} branches on a value. Use jnp.where, jnp.minimum or jnp.maximum."
    if isinstance(
        error, jax.errors.TracerArrayConversionError | jax.errors.ConcretizationTypeError
    ):
        return f"{where} hands a value to NumPy or math. Use jax.numpy instead."
    return f"{where} failed with {type(error).__name__}: {str(error).partition(chr(10))[0]}"
