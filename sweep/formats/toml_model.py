"""A model from a TOML file of equations."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sweep.arrays import Scalar
from sweep.errors import SweepError, one_of, suggest, warn
from sweep.expression import Expr, Name, canonical, check
from sweep.files.dates import as_date
from sweep.files.lenient_toml import parse_toml
from sweep.files.text import number
from sweep.formats import formulas
from sweep.formats.formulas import Definitions, FormulaFunction, names_in, starting, within
from sweep.formats.toml_keys import (
    Value,
    check_names,
    entries,
    state_of_equation,
    state_of_start,
    table,
    texts,
    tree_of,
    value_of,
    without_time,
)
from sweep.model import Address, Model
from sweep.model.definition import Infected
from sweep.model.events import check_moment
from sweep.model.flows import Rate, each_flow, read_ends
from sweep.model.values import is_infinity

_TEXTS = ("name", "description", "citation", "time_unit")
_TOP = (*_TEXTS, "time", "infected", "start")
_TABLES: dict[str, Callable[[str], str]] = {
    "parameters": str,
    "initial": state_of_start,
    "definitions": without_time,
    "equations": state_of_equation,
    "new_infections": state_of_equation,
    "disease_free": str,
}
KEYS = (
    *_TOP,
    *_TABLES,
    "flows",
    "inputs",
    "events",
    "presets",
    "dims",
    "labels",
    "units",
    "descriptions",
)
_DECLARE = "A new name goes under [parameters], or under [definitions] if it changes during a run."


def read_toml_model(text: str, name: str, data: Mapping[str, Any] | None = None) -> Model:
    """`data` is what a result has kept of the model's data files, which are then not read."""
    document = parse_toml(text)
    if "model" in document and not {"equations", "flows"} & document.keys():
        raise SweepError("it is an experiment, not a model. Give the model that it names.")
    for key in document:
        one_of("A key of a model file", key, KEYS)
    if data:
        document |= {"inputs": data["inputs"], "labels": data["labels"]}
        for key in {"parameters", "initial"} & document.keys():
            for written in document[key]:
                stored = data["arrays"].get(canonical(_TABLES[key](written.strip()).strip()))
                document[key][written] = stored or document[key][written]
    file = _ModelFile(document)
    notes = {key: texts(table(document.get(key, {}), key), f"{key}.") for key in KEYS[-2:]}
    about = {"name": name} | texts({key: document[key] for key in _TEXTS if key in document})
    for key, values in notes.items():
        for noted, (_, place) in entries(values, key).items():
            if noted not in file.names:
                raise SweepError(f"{place} describes nothing. {suggest(noted, file.names)}")
    options: dict[str, Any] = about | notes
    return Model(
        file.function("equations"),
        flows=file.flow_rates(),
        initial=file.initial,
        parameters=file.parameters,
        definitions=file.defined(),
        infected=_infected(document.get("infected")),
        new_infections=file.function("new_infections") if "new_infections" in document else None,
        disease_free=file.disease_free() if "disease_free" in document else None,
        events=file.events(document.get("events", [])),
        presets={
            preset: file.preset(values, f"presets.{preset}")
            for preset, values in table(document.get("presets", {}), "presets").items()
        },
        dims=_dims(document.get("dims", {})),
        labels=table(document.get("labels", {}), "labels"),
        inputs={key: given for key, (given, _) in file.inputs.items()},
        start=document.get("start"),
        time=_time(document.get("time")),
        **options,
    )


class _ModelFile:
    """The file's formulas, checked against each other."""

    def __init__(self, document: Mapping[str, Any]) -> None:
        found = {key: entries(document.get(key, {}), key, of) for key, of in _TABLES.items()}
        self.places = {key: {n: place for n, (_, place) in found[key].items()} for key in found}
        self.inputs = entries(document.get("inputs", {}), "inputs", without_time)
        self.places["inputs"] = {name: place for name, (_, place) in self.inputs.items()}
        # The model reads these itself.
        self.files = {
            name: value
            for key in ("parameters", "initial")
            for name, (value, _) in found[key].items()
            if isinstance(value, dict) and "file" in value
        }
        self.states = dict.fromkeys(found["initial"])
        self.names = dict.fromkeys([*found["parameters"], *self.states, *found["definitions"]])
        self.names |= dict.fromkeys(self.inputs)
        self.names |= dict.fromkeys(f"{state}(0)" for state in self.states)
        within(len(self.states), formulas.MAX_STATES, "states")
        within(len(self.names), 4 * formulas.MAX_STATES, "names")
        flows = list(each_flow(document.get("flows", {})))
        ends = (end for key, _, place in flows for end in read_ends(key, self.states, place))
        check_names(document, self.places, self.names, {end.name for end in ends})
        self.flows = {place: (key, tree_of(value_of(x, place))) for key, x, place in flows}
        self.flow_trees = [tree for _, tree in self.flows.values()]
        formulas.check_size(zip(self.flows, self.flow_trees, strict=True))
        for place, (_, tree) in self.flows.items():
            check(tree, self.names, place, declare=_DECLARE)
        self.values: dict[str, dict[str, Value]] = {key: {} for key in found}
        formulas.check_size(
            (place, self._read(key, name, value, place))
            for key in found
            for name, (value, place) in found[key].items()
        )
        self._check_horizon()
        self.definitions = Definitions(self._trees("definitions"), self.places["definitions"])
        self.parameters, self.initial = self._starts("parameters"), self._starts("initial")
        self._check_starts()
        self.changed: set[str] = set()
        # The model's function sees no initial values, so each that it uses becomes a parameter.
        self.aliases: dict[str, str] = {}
        tables = (
            self._trees(key).values() for key in ("definitions", "equations", "new_infections")
        )
        for trees in (*tables, self.flow_trees):
            for tree in trees:
                for used in names_in(tree):
                    if used.endswith("(0)") and used not in self.aliases:
                        self.aliases[used] = alias = self._unused(f"initial_{used[:-3]}")
                        self.parameters[alias] = used

    def function(self, key: str) -> FormulaFunction:
        return FormulaFunction(self._trees(key), self.places[key], self.definitions, self.aliases)

    def flow_rates(self) -> dict[str, Rate | list[Rate]]:
        """The table of flows. Only a function of this file's can read an initial value."""
        rates: dict[str, list[Rate]] = {}
        for place, (key, tree) in self.flows.items():
            function = formulas.EventAssignment(tree, place, self.definitions, self.aliases)
            is_aliased = not self.aliases.keys().isdisjoint(names_in(tree))
            rates.setdefault(key, []).append(function if is_aliased else tree)
        return {key: found if len(found) > 1 else found[0] for key, found in rates.items()}

    def defined(self) -> FormulaFunction:
        names = {name: Name(name) for name in self.values["definitions"]}
        return FormulaFunction(names, self.places["definitions"], self.definitions, self.aliases)

    def disease_free(self) -> Callable[[Any], Mapping[str, Any]]:
        """Here a state stands for its disease-free value."""
        given = self._trees("disease_free")
        trees = {name: given.get(name, tree_of(np.zeros(()))) for name in self.states}
        places = self.places["initial"] | self.places["disease_free"]
        for name, tree in given.items():
            self._check_timeless(tree, places[name])
            if name in self.definitions.reached([tree]):
                raise SweepError(
                    f"{places[name]} is circular: here {name} is its disease-free value. "
                    f"Use parameters, or initial values such as {name}(0)."
                )
        known = Definitions(self.definitions.trees | trees, self.definitions.places | places)
        return functools.partial(FormulaFunction({n: Name(n) for n in given}, places, known), 0.0)

    def events(self, events: object) -> list[Any]:
        if not isinstance(events, list):
            raise SweepError("events must be a list. Write [[events]] above each one.")
        within(len(events), formulas.MAX_EVENTS, "events")
        read = [self._event(event, f"events[{i}]") for i, event in enumerate(events)]
        self._warn_of_stale()
        return read

    def preset(self, values: object, place: str) -> dict[str, Any]:
        return {
            key: self._start(value_of(value, f"{place}.{key}"), f"{place}.{key}", "(0)" in key)
            for key, value in table(values, place).items()
        }

    def _event(self, event: object, place: str) -> object:
        if not (isinstance(event, dict) and isinstance(event.get("set"), dict)):
            return event  # The model says what is wrong with it.
        changes = {}
        for key, value in event["set"].items():
            new = value_of(value, where := f"{place}.set.{key}")
            self.changed.add(Address.parse(key).name)
            changes[key] = (
                value if isinstance(value, str | int | float) else self._change(new, where)
            )
        keys = event.keys() & {"at", "every", "until"}
        return event | {x: self._time(event[x], f"{place}.{x}") for x in keys} | {"set": changes}

    def _time(self, given: object, place: str) -> object:
        """A time, or a list of them. Dates are left to the model."""
        if isinstance(given, list) and given:
            return [self._time(time, f"{place}[{i}]") for i, time in enumerate(given)]
        if as_date(given) and not place.endswith("every"):
            return given
        check_moment(time := value_of(given, place), place)
        return self._start(time, place)

    def _warn_of_stale(self) -> None:
        """An event on `R0` does not reach `beta = "R0*gamma"`, which is easy to overlook."""
        used = self.definitions.reached([*self._trees("equations").values(), *self.flow_trees])
        for name, value in self.values["parameters"].items():
            if name in used and name not in self.changed and not isinstance(value, np.ndarray):
                for source in sorted(self.definitions.reached([value]) & self.changed):
                    warn(
                        f"An event changes {source}, but {self.places['parameters'][name]} keeps "
                        "its starting value. To make it follow, move it to [definitions]."
                    )

    def _change(self, value: Value, place: str) -> np.ndarray | formulas.EventAssignment:
        if isinstance(value, np.ndarray):
            return value
        check(value, [name for name in self.names if not name.endswith("(0)")], place)
        return formulas.EventAssignment(value, place, self.definitions, self.aliases)

    def _read(self, key: str, name: str, given: object, place: str) -> Expr:
        if key == "parameters" and is_infinity(given, self.names):
            given = float(str(given).replace("∞", "inf"))
        is_file = given is self.files.get(name)
        value = self.values[key][name] = np.zeros(0) if is_file else value_of(given, place)
        if isinstance(value, np.ndarray):
            if key in ("parameters", "initial"):
                return Name(name)
            value = tree_of(value)
        check(value, self.names, place, declare=_DECLARE)
        return value

    def _trees(self, key: str) -> dict[str, Expr]:
        return {name: tree_of(value) for name, value in self.values[key].items()}

    def _starts(self, key: str) -> dict[str, Any]:
        values, places = self.values[key], self.places[key]
        size = sum(value.size if isinstance(value, np.ndarray) else 1 for value in values.values())
        if key == "initial":
            within(size, formulas.MAX_STATES, "states")
        within(size, formulas.MAX_PARAMETERS, "parameter values")
        return {
            name: self.files.get(name) or self._start(value, places[name], key == "initial")
            for name, value in values.items()
        }

    def _start(
        self, value: Value, place: str, of_state: bool = False
    ) -> formulas.StartingValue | Scalar:
        if isinstance(value, np.ndarray):
            return value
        check(value, self.names, place)
        self._check_timeless(value, place)
        for state in () if of_state else sorted(self.definitions.reached([value]) & {*self.states}):
            raise SweepError(
                f'{place} is fixed at the start, but uses the state "{state}". Write "{state}(0)" '
                "for its initial value; what changes during a run belongs in [definitions]."
            )
        return starting(value, place, self.definitions, self.states)

    def _check_horizon(self) -> None:
        for key in ("parameters", "definitions"):
            values = (value for table in self.values.values() for value in table.values())
            trees = [x for x in values if not isinstance(x, np.ndarray)] + self.flow_trees
            if "time" in self.values[key] and not any("time" in names_in(tree) for tree in trees):
                warn(f"{key}.time is not used. The horizon belongs above the first [table].")

    def _check_timeless(self, tree: Expr, place: str) -> None:
        timed = {"t", "time()"} - self.names.keys() | self.inputs.keys()
        if self.definitions.reached([tree]) & timed:
            raise SweepError(
                f"{place} is fixed at the start, so it cannot depend on time. "
                "What changes during a run belongs in [definitions]."
            )

    def _check_starts(self) -> None:
        """Refuse circles, which may pass through definitions, and overlong chains."""
        trees, places = dict(self.definitions.trees), dict(self.definitions.places)
        for key in ("parameters", "initial"):
            places |= self.places[key]
            trees |= {n: v for n, v in self.values[key].items() if not isinstance(v, np.ndarray)}
        for state in self.states.keys() & trees.keys():
            trees[f"{state}(0)"], places[f"{state}(0)"] = Name(state), places[state]
        Definitions(trees, places).check_chains(self.parameters.keys() | self.states.keys())

    def _unused(self, name: str) -> str:
        while name in self.names:
            name += "_"
        return name


def _time(time: object) -> Any:
    """Numbers, with any date left for the model to convert."""
    if isinstance(time, list):
        return [as_date(end) or number(end, "time") for end in time]
    return None if time is None else as_date(time) or number(time, "time")


def _infected(infected: Infected | None) -> Infected | None:
    if isinstance(infected, int | float):
        raise SweepError(f'infected is {infected}. List the infected states, such as ["E", "I"].')
    return infected


def _dims(dims: dict[str, Any]) -> dict[str, Any]:
    for name, axes in table(dims, "dims").items():
        if not all(isinstance(axis, str) for axis in (axes if isinstance(axes, list) else [axes])):
            raise SweepError(f'dims.{name} is {axes!r}. Name its axes, as in "age".')
    return dims
