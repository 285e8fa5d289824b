"""The keys of an experiment file, and the kind of value that each one takes."""

import reprlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from sweep.design.reading import entries
from sweep.engines.options import SOLVER_KEYS
from sweep.errors import SweepError, located, suggest
from sweep.files.lenient_toml import parse_toml
from sweep.files.text import number, read_text
from sweep.models import NAMES
from sweep.outputs import named
from sweep.studies.base import Settings
from sweep.studies.registry import STUDIES

TIMING = ("time", "points", "times")
PLAIN = ("model", "preset", "infected", *TIMING)
_OF_STUDIES = tuple(study.table for study in STUDIES.values() if study.table)
TABLES = ("set", "vary", "design", "outputs", "solver", *_OF_STUDIES)
DESIGN = ("kind", "runs", "seed", "file")
# These may also be written as text, such as "2*365".
_NUMERIC = (*TIMING, "runs", "seed", *(k for k, v in SOLVER_KEYS.items() if v.type is not str))
# Where a key belongs, for one that is written elsewhere.
_HOMES = (
    dict.fromkeys(PLAIN, "at the top of the file, before the first [table]")
    | dict.fromkeys(DESIGN, "under [design]")
    | dict.fromkeys(SOLVER_KEYS, "under [solver]")
    | {"replicates": "under [stochastic]"}
)


def read_experiment(source: str) -> tuple[str, dict[str, Any]] | None:
    """The text and the checked keys of an experiment file; None if `source` names a model.

    The paths among the keys are no longer relative to the file.
    """
    path = Path(source)
    if path.suffix.lower() != ".toml":
        return None
    text = read_text(path)
    with located(path):
        settings = parse_toml(text)
        if "model" not in settings and settings.keys() & {"equations", "initial", "parameters"}:
            return None
        check_keys(settings, "", (*PLAIN, *TABLES))
        for key in TABLES:
            _check_kind(settings, key, (dict, list) if key == "outputs" else dict, f"[{key}]")
        if "model" not in settings:
            raise SweepError(
                'no model is named. Write model = "NAME", a built-in name or a path, '
                f"{_HOMES['model']}."
            )
        _check_kind(settings, "model", str, "a built-in name or a path, in quotes")
        _check_kind(settings, "preset", str, "the name of a preset, in quotes")
        _check_kind(settings, "infected", (str, list, dict), 'a list of states, as in ["E", "I"]')
        design = settings.get("design", {})
        check_keys(design, "design", DESIGN)
        check_keys(settings.get("solver", {}), "solver", SOLVER_KEYS)
        with located("[design]"):
            _check_kind(design, "file", str, "a path, in quotes")
        for table in (settings, design, settings.get("solver", {})):
            table.update({k: _numeric(v, k) for k, v in table.items() if k in _NUMERIC})
    model = settings["model"]
    # A bare word that is no file is left as it is, to be taken for a misspelt built-in name.
    if model not in NAMES and (Path(model).suffix or _beside(path, model).is_file()):
        settings["model"] = _beside(path, model)
    if "file" in design:
        design["file"] = _beside(path, design["file"])
    if isinstance(settings.get("fit", {}).get("data"), str):
        settings["fit"]["data"] = _beside(path, settings["fit"]["data"])
    return text, settings


def check_keys(table: Settings, name: str, valid: Collection[str]) -> None:
    """Refuse a key of the table `name` that is not among the `valid` ones."""
    for key in table:
        if key not in valid:
            where = f"[{name}]" if name else "an experiment"
            raise SweepError(f'"{key}" is not a key of {where}. {home(key) or suggest(key, valid)}')


def home(key: str) -> str:
    """A sentence that says where `key` belongs, if it has a place."""
    return f"It belongs {_HOMES[key]}." if key in _HOMES else ""


def overridden(settings: Settings, flags: Settings) -> dict[str, Any]:
    """`settings` with `flags` in their place. Tables are joined, and the flags win."""
    joined, flags = _spelled(settings), _spelled(flags)
    for one, other in (("points", "times"), ("times", "points")):
        if one in flags:
            joined.pop(other, None)
    for one, other in (("set", "vary"), ("vary", "set")):
        if one in flags and other in joined:
            joined[other] = {k: v for k, v in joined[other].items() if k not in flags[one]}
    design = flags.get("design", {})
    # The size and the seed of a sample carry over only to another sample.
    if "file" in design or design.get("kind") == "grid":
        joined.pop("design", None)
    if "outputs" in flags and isinstance(joined.get("outputs"), list):
        joined["outputs"] = named(joined["outputs"])
    for key, value in flags.items():
        joined[key] = joined.get(key, {}) | value if key in TABLES else value
    return joined


def _spelled(settings: Settings) -> dict[str, Any]:
    return {k: entries(v, k) if k in ("set", "vary") else v for k, v in settings.items()}


def _numeric(value: object, key: str) -> float | list[float]:
    if isinstance(value, list):
        return [number(each, key) for each in value]
    # A seed may have more digits than a float keeps.
    return value if type(value) is int else number(value, key)


def _beside(path: Path, name: str) -> Path:
    # A file written on Windows has backslashes.
    return path.parent / Path(name.replace("\\", "/")).expanduser()


def _check_kind(table: Settings, key: str, kind: type | tuple[type, ...], wanted: str) -> None:
    if key in table and (not isinstance(table[key], kind) or table[key] == ""):
        raise SweepError(f"{key} is {reprlib.repr(table[key])}. Write {wanted}.")
