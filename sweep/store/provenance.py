"""The attributes that say where a result came from, and whether two experiments are the same."""

import datetime
import functools
import hashlib
import json
import platform
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sweep import _installed
from sweep._version import __version__
from sweep.errors import SweepError, Unreadable
from sweep.store.files import Files
from sweep.store.reader import read_file
from sweep.store.result import FORMAT, FORMAT_VERSION, Result
from sweep.store.variables import BLOCK

REPLACE = "Choose another file, or replace it with --force (force=True in Python)."
_PACKAGES = ("jax", "jaxlib", "diffrax", "optax", "llvmlite", "numpy", "scipy", "h5py")
# These decide no number, so a run may resume with others.
_INCIDENTAL = {
    "model": ("name", "path", "file", "source", "preset", "units", "descriptions", "time_unit"),
    "solver": ("threads",),
}
_WORDS = {"model_hash": "the model's equations", "design_hash": "the design's values"}


@functools.cache
def versions() -> str:
    found = {package: number for package in _PACKAGES if (number := _installed.version(package))}
    return json.dumps({"sweep": __version__, "python": platform.python_version(), **found})


def common() -> dict[str, Any]:
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "kind": "sweep",
        "complete": 1,
        "versions": versions(),
    }


def dated() -> dict[str, Any]:
    return {"created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")}


def as_attrs(description: Mapping[str, Any]) -> dict[str, Any]:
    """netCDF attributes are flat, so all but text is written as JSON."""
    return {k: v if isinstance(v, str) else as_json(v) for k, v in description.items()}


def as_json(value: object, **options: Any) -> str:
    """`value` as JSON, which has no word for infinity. That is written 1e999, which reads as it."""
    text = json.dumps(value, **options)
    if "Infinity" not in text:
        return text
    return re.sub(r'("(?:[^"\\]|\\.)*")|Infinity', lambda found: found[1] or "1e999", text)


def digest(arrays: Iterable[np.ndarray]) -> str:
    total = hashlib.sha256()
    for array in arrays:
        for start in range(0, len(array), BLOCK):
            part = array[start : start + BLOCK]
            text = part.dtype.kind in "OU"
            total.update(json.dumps(part.tolist()).encode() if text else part.astype("<f8").data)
    return total.hexdigest()


def existing(path: Path, files: Files) -> Result:
    """The result that is in the way of a new one."""
    try:
        return read_file(path, files.given if path == files.finished else path)
    except Unreadable:
        raise
    except SweepError as error:
        raise SweepError(f"{str(error).partition('. ')[0]}. {REPLACE}") from None


def changes(old: Mapping[str, Any], identity: Mapping[str, str]) -> str:
    """How the experiment with the attributes `old` differs from `identity`; "" if it does not."""
    found = []
    for key, new in identity.items():
        before, after = _essence(key, old.get(key)), _essence(key, new)
        if key in _WORDS and before != after:
            found.append(f"{_WORDS[key]} changed")
        else:
            found.extend(_differences(key, before, after))
    more = f"; and {len(found) - 5} more" if len(found) > 5 else ""
    return "; ".join(found[:5]) + more


def decoded(key: str, value: Any) -> Any:
    """An attribute as it was before `as_attrs`."""
    if isinstance(value, str) and key not in (*_WORDS, "experiment"):
        with suppress(ValueError, RecursionError):
            return json.loads(value)
    return value


def _essence(key: str, text: Any) -> Any:
    value = decoded(key, text)
    if isinstance(value, dict):
        return {k: v for k, v in value.items() if k not in _INCIDENTAL.get(key, ())}
    return value


def _differences(place: str, old: Any, new: Any) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            if key in old and key in new:
                yield from _differences(f"{place}.{key}", old[key], new[key])
            else:
                yield f"{place}.{key} was {'added' if key in new else 'removed'}"
        if place == "design.vary" and old.keys() == new.keys() and list(old) != list(new):
            yield "the order of the varied names changed"
    elif old != new and json.dumps(old, default=str) != json.dumps(new):  # NaN is not itself
        was, now = json.dumps(old, default=str), json.dumps(new)
        yield f"{place} was {was}, now {now}" if len(was + now) < 100 else f"{place} changed"
