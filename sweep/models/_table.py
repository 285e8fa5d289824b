"""A paper's table of states and parameters, as arguments for `Model`."""

from collections.abc import Mapping
from typing import Any

# Each name's value, unit and meaning.
Table = Mapping[str, tuple[float, str, str]]


def tabulated(states: Table, parameters: Table) -> dict[str, Any]:
    rows = {**states, **parameters}
    return {
        "initial": {name: value for name, (value, _, _) in states.items()},
        "parameters": {name: value for name, (value, _, _) in parameters.items()},
        "units": {name: unit for name, (_, unit, _) in rows.items() if unit},
        "descriptions": {name: meaning for name, (_, _, meaning) in rows.items()},
    }
