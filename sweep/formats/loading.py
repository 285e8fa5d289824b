"""From a built-in name or a file to a model."""

import copy
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import sweep.models
from sweep.errors import SweepError, located, suggest
from sweep.expression import parse
from sweep.expression.numerals import WITH_COMMA, check_points
from sweep.files.data import relative_to
from sweep.files.text import MAX_TEXT, decode, number, read_bytes
from sweep.formats.formulas import names_in
from sweep.formats.python_model import read_python
from sweep.formats.sbml import MAX_SBML, read_sbml
from sweep.formats.toml_model import read_toml_model
from sweep.model import Address, Flat, Model
from sweep.model.definition import Infected
from sweep.model.values import is_infinity
from sweep.waiting import working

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
        loaded = loaded.with_values(_settings(set, loaded))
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
        return _with_origin(sweep.models.built_in(model), "built-in")
    path = Path(model).expanduser()
    if not path.suffix and not os.path.isfile(path):
        files = [file.name for file in Path().glob("*.toml") if file.stem == str(model)]
        raise SweepError(
            f'"{model}" is neither a built-in model nor a file. '
            + suggest(str(model), files or sweep.models.NAMES)
        )
    return _from_file(path)


def from_record(record: Mapping[str, Any]) -> Model | None:
    """The model that a result file records, without the values that were set.

    A model written in Python gives None: stored code is never run.
    """
    kind = record.get("format")
    if kind == "built-in":
        model = _with_origin(sweep.models.built_in(record["name"]), kind)
    elif kind in ("toml", "sbml"):
        model = _from_text(record["source"], kind, Path(record["file"]), record.get("data"))
    else:
        return None
    return load(model, preset=record.get("preset"), infected=record.get("infected"))


@working("reading the model")
def _from_file(path: Path) -> Model:
    suffix = path.suffix.lower()
    if suffix in (".csv", ".tsv", ".xlsx", ".h5", ".omex", ".zip"):
        raise SweepError(f"{path} is not a model. Give a .toml, .py or SBML file.")
    data = read_bytes(path, MAX_SBML if suffix in (".xml", ".sbml") else MAX_TEXT)
    declared = re.match(rb"""<\?xml[^>]*encoding=["']((?:ISO-8859|windows)-[0-9]+)""", data, re.I)
    source = decode(data, path, declared[1].decode() if declared else None)
    if suffix == ".py":
        with located(path), relative_to(path.parent):
            return _with_origin(read_python(path), "python", file=path.name, source=source)
    is_xml = suffix in (".xml", ".sbml") or source.lstrip().startswith("<")
    return _from_text(source, "sbml" if is_xml else "toml", path)


def _from_text(source: str, kind: str, path: Path, data: Mapping[str, Any] | None = None) -> Model:
    with located(path), relative_to(path.parent):
        is_sbml = kind == "sbml"
        model = (
            read_sbml(source, path.stem) if is_sbml else read_toml_model(source, path.stem, data)
        )
    return _with_origin(model, kind, file=path.name, source=source)


def _with_origin(model: Model, kind: str, **origin: str) -> Model:
    model = copy.copy(model)
    model._origin, model._closed = {"format": kind, **origin}, kind != "python"
    return model


def _settings(values: Mapping[str, Any], model: Model) -> Mapping[str, Any]:
    """`values` with text such as `0,02` or `1/14` as numbers. Other text is a formula."""
    if not isinstance(values, Mapping):
        return values
    texts = {
        str(key): value
        for key, value in values.items()
        if isinstance(value, str) and not is_infinity(value, model.parameters)
    }
    check_points({key: value.strip() for key, value in texts.items()})
    plain = [key for key, value in texts.items() if not names_in(parse(value, key))]
    for key in plain:
        if re.fullmatch(WITH_COMMA, texts[key].strip()) and _is_array(key, model):
            raise SweepError(
                f'{key} is an array, so "{texts[key]}" may be one number or two. '
                "Write a list in square brackets, or a decimal point."
            )
    return {**values, **{key: number(texts[key], key) for key in plain}}


def _is_array(key: str, model: Model) -> bool:
    return bool(Address.parse(key).shape_in(Flat(model).shapes))
