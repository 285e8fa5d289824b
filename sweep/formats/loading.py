"""From a built-in name or a file to a model."""

import copy
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import sweep.models
from sweep.errors import SweepError, located, suggest
from sweep.formats.python_model import read_python
from sweep.formats.text import read_text
from sweep.model import Model
from sweep.model.definition import Infected

Source = Model | str | os.PathLike[str]


def load(
    model: Source,
    *,
    preset: str | None = None,
    set: Mapping[str, Any] | None = None,
    infected: Infected | None = None,
) -> Model:
    """A model from a built-in name, or from a `.toml`, `.py` or SBML file.

    Args:
        model: the name or the path. A `.py` file is code, and is run; the others never are.
        preset: one of the model's presets.
        set: values to change after the preset, such as `{"beta": 0.3, "I(0)": 1}`.
        infected: the infected states, or a mapping from each pathogen to its states.
    """
    loaded = as_model(model)
    if preset is not None:
        loaded = loaded.with_preset(preset)
    if set:
        loaded = loaded.with_values(set)
    return loaded.with_infected(infected) if infected else loaded


def as_model(model: Source) -> Model:
    """`model` itself, or the model that it names."""
    if isinstance(model, Model):
        return model
    if not isinstance(model, str | os.PathLike):
        raise SweepError(
            f"The model is a {type(model).__name__}. Give a sweep.Model, a built-in name or a path."
        )
    if isinstance(model, str) and model in sweep.models.NAMES:
        return sweep.models.built_in(model)
    path = Path(model).expanduser()
    if not path.suffix and not os.path.isfile(path):
        files = [file.name for file in Path().glob("*.toml") if file.stem == str(model)]
        raise SweepError(
            f'"{model}" is neither a built-in model nor a file. '
            + suggest(str(model), files or sweep.models.NAMES)
        )
    source = read_text(path)
    with located(path):
        loaded = copy.copy(read_python(path))
    loaded._origin = loaded._origin | {"file": path.name, "source": source}
    return loaded
