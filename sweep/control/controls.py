"""Which parameters are controls, within what bounds, and in which combinations."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep.control.settings import is_number
from sweep.errors import SweepError, suggest
from sweep.expression import canonical
from sweep.model import Address, Flat, Inputs

NONE = "none"
_MOST_FOR_ALL = 10


class Controls:
    """The entries of `bounds`. An array is one entry, with a control for each element.

    Attributes:
        addresses: the parameter, or element of one, that each control is.
        shapes, columns: each entry's shape, and the numbers of its controls.
        lower, upper, guess: a value for each control; `guess` is NaN where none is given.
        baseline: each control's value in the model, which it keeps where it is not used.
    """

    def __init__(self, flat: Flat, bounds: object, guess: object = None) -> None:
        if not isinstance(bounds, Mapping) or not bounds:
            raise SweepError(
                "bounds must name the parameters to control, such as {u = [0, 0.9]}. "
                "Write [-inf, inf] for a control without bounds."
            )
        inputs = Inputs(flat)
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.addresses: list[Address] = []
        self.columns: dict[str, list[int]] = {}
        limits = []
        for key, given in bounds.items():
            address = _parameter(key, flat)
            name, elements = str(address), inputs.elements(str(address))
            if set(elements) & set(self.addresses):
                raise SweepError(f'bounds names "{name}" twice. Keep one of them.')
            self.shapes[name] = address.shape_in(flat.shapes)
            self.columns[name] = [len(self.addresses) + i for i in range(len(elements))]
            self.addresses += elements
            limits += [_limits(given, name)] * len(elements)
        self.lower, self.upper = np.array(limits).T
        self.baseline = flat.p[[inputs.position(address) for address in self.addresses]]
        self.guess = self._guess({} if guess is None else guess)

    def strategies(self, given: object) -> dict[str, np.ndarray]:
        """Each strategy's label, with a mask of the controls that it uses; `none` comes first."""
        names = list(self.shapes)
        if given is None:
            subsets = [tuple(names)]
        elif isinstance(given, str) and given == "all":
            if len(names) > _MOST_FOR_ALL:
                raise SweepError(
                    f'strategies = "all" would solve {2 ** len(names)} problems. List those wanted.'
                )
            sizes = range(1, len(names) + 1)
            subsets = [s for size in sizes for s in itertools.combinations(names, size)]
        elif isinstance(given, list | tuple) and given:
            subsets = [self._subset(subset) for subset in given]
        else:
            raise SweepError(
                f'strategies is {given!r}. Give "all", or a list such as ["u1", "u1+u3"].'
            )
        masks = {}
        for subset in [(), *subsets]:
            used = [column for name in subset for column in self.columns[name]]
            masks["+".join(subset) or NONE] = np.isin(np.arange(len(self.addresses)), used)
        return masks

    def _subset(self, given: object) -> tuple[str, ...]:
        if isinstance(given, str):
            given = [] if given == NONE else given.split("+")
        if not isinstance(given, list | tuple):
            raise SweepError(f'strategies has {given!r}. Write each as "u1+u3" or ["u1", "u3"].')
        chosen = {self._known(name, "strategies") for name in given}
        return tuple(name for name in self.shapes if name in chosen)

    def _known(self, given: object, place: str) -> str:
        name = canonical(str(given).replace(" ", ""))
        if name not in self.shapes:
            raise SweepError(
                f'{place} names "{given}", which is not in bounds. {suggest(name, self.shapes)}'
            )
        return name

    def _guess(self, given: object) -> np.ndarray:
        """Each control's first value, or NaN where the user gives none."""
        if not isinstance(given, Mapping):
            raise SweepError(f"guess is {given!r}. Give a table, such as {{u = 0.5}}.")
        guess = np.full(len(self.addresses), np.nan)
        for key, value in given.items():
            columns = self.columns[self._known(key, "guess")]
            lower, upper = self.lower[columns[0]], self.upper[columns[0]]
            if not (is_number(value) and math.isfinite(value) and lower <= value <= upper):
                raise SweepError(
                    f"guess.{key} is {value!r}. Give a number from {lower:g} to {upper:g}."
                )
            guess[columns] = value
        return guess


def _parameter(key: str, flat: Flat) -> Address:
    address = Address.parse(key)
    if address.name not in flat.parameters.shapes or address.initial:
        kind = "a state" if address.name in flat.states.shapes else "unknown"
        raise SweepError(
            f'bounds names "{key}", which is {kind}: a control must be a parameter. '
            + suggest(address.name, flat.parameters.shapes)
        )
    if address.name == NONE:
        raise SweepError(f'"{NONE}" labels the run without control. Rename that parameter.')
    return address


def _limits(given: Any, name: str) -> tuple[float, float]:
    pair = [None, None] if given is None else given
    pair = pair.tolist() if hasattr(pair, "tolist") else pair
    if not (
        isinstance(pair, list | tuple)
        and len(pair) == 2
        and all(limit is None or is_number(limit) for limit in pair)
    ):
        raise SweepError(
            f"bounds.{name} is {given!r}. Give [lower, upper]; either may be -inf or inf."
        )
    lower = -math.inf if pair[0] is None else float(pair[0])
    upper = math.inf if pair[1] is None else float(pair[1])
    if lower > upper:
        raise SweepError(
            f"bounds.{name} is reversed: the lower bound {lower:g} is above the upper bound "
            f"{upper:g}. Write [{upper:g}, {lower:g}]."
        )
    if lower == math.inf or upper == -math.inf:
        raise SweepError(f"bounds.{name} is {given!r}, which leaves no finite value to choose.")
    return lower, upper
