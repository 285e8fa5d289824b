"""Parameters that a study adds to a model, such as the weights of an objective."""

import copy
from typing import Any

from sweep.errors import SweepError
from sweep.model.definition import Model
from sweep.model.flat import Flat
from sweep.model.values import named, numbers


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
