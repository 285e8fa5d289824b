"""What a model holds. `Model` fills it in and checks it, and `Flat` reads it."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from sweep.arrays import Scalar
from sweep.files.dates import Calendar
from sweep.model.events import Event
from sweep.model.flows import DeclaredFlow
from sweep.model.layout import Values
from sweep.model.time_series import TimeSeries
from sweep.model.values import Start

# A function f(t, y, p) that gives values by name, such as the rate of change of each state.
Equations = Callable[[Scalar, Values, Values], Mapping[str, Scalar]]
DiseaseFree = Mapping[str, Any] | Callable[[Values], Mapping[str, Scalar]]


class Specification:
    """A model's functions and values. `Model` describes the arguments that they come from."""

    name: str
    description: str
    citation: str
    time: tuple[float, float] | None
    time_unit: str
    units: dict[str, str]
    descriptions: dict[str, str]

    _equations: Equations
    # Flows that are added to the equations, and SBML's reactions, which the equations hold already.
    _flows: tuple[DeclaredFlow, ...] = ()
    _reactions: tuple[DeclaredFlow, ...] = ()
    # SBML's states that are concentrations, each with the name of its compartment's size.
    _volumes: tuple[tuple[str, str], ...] = ()
    _new_infections: Equations | None
    _definitions: Equations | None
    _disease_free: DiseaseFree | None
    _events: tuple[Event, ...] = ()
    # The parameters and then the initial values, with keys such as `beta` and `I(0)`: as they
    # were given, and as numbers.
    _starts: dict[str, Start]
    _values: dict[str, np.ndarray]
    _dims: dict[str, tuple[str, ...]]
    _labels: dict[str, tuple[str, ...]]
    _calendar: Calendar
    _inputs: dict[str, TimeSeries]
    # The values that were read from files, by name.
    _arrays: dict[str, np.ndarray]
    _infected: tuple[str, ...]
    _pathogens: dict[str, tuple[str, ...]]
    # Where the model came from, as the loader records it for result files.
    _origin: dict[str, str]
    # Whether it holds none of the user's own code, so that its functions can never change.
    _closed: bool = False
    # What `simulate` lists, where that is not just the states: the species of an SBML file,
    # or the definitions of a model without states.
    _listed: tuple[str, ...] = ()

    @property
    def parameters(self) -> Mapping[str, Any]:
        """Each parameter's value."""
        values = self._values.items()
        return MappingProxyType({k: _plain(v) for k, v in values if not k.endswith("(0)")})

    @property
    def initial(self) -> Mapping[str, Any]:
        """Each state's initial value."""
        values = self._values.items()
        return MappingProxyType({k[:-3]: _plain(v) for k, v in values if k.endswith("(0)")})

    @property
    def infected(self) -> tuple[str, ...]:
        """The infected states, of all pathogens."""
        return self._infected


def _plain(value: np.ndarray) -> np.ndarray | float:
    return value if value.shape else float(value)
