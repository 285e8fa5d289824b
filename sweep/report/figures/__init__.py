"""The figures of a result. Each module for a kind of result has `figures(dataset)`."""

import importlib
import math
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from sweep.errors import one_of
from sweep.report.figures import marks, style
from sweep.report.figures.reading import outputs, run_count, tally
from sweep.status import Status
from sweep.store import atomic, windows

_MODULES = {
    "sweep": "sweeps",
    "sensitivity": "sensitivity",
    "control": "control",
    "bifurcation": "bifurcation",
    "elasticity": "elasticity",
}


def draw(dataset: xr.Dataset) -> dict[str, Figure]:
    """The figures that suit a result, by name. Each says so if runs failed or are still to come."""
    kind = one_of("A result's kind", dataset.attrs.get("kind", "sweep"), _MODULES)
    count, statuses = run_count(dataset), tally(dataset)
    waiting = statuses.counts.pop(Status.NOT_COMPUTED, 0)
    failed = statuses.failed
    # Sensitivity indices exist only once every run does.
    module = _MODULES["sweep" if waiting and kind == "sensitivity" else kind]
    with style.settings():
        figures = importlib.import_module(f"{__name__}.{module}").figures(dataset)
        notes = []
        if waiting:
            share = math.floor(1000 * (count - waiting) / count) / 10
            notes.append(f"UNFINISHED: {share:g}% of {count:,} runs computed")
        if failed:
            which = f"{failed:,} of {count:,} runs" if count > 1 else "The run"
            several = kind in ("sweep", "sensitivity") and len(outputs(dataset)) > 1
            notes.append(f"{which} failed" + " in some output" * several)
        for name, figure in figures.items():
            # A figure of indices counts the runs that its own output lacks.
            if not (module == "sensitivity" and name.endswith("_indices")):
                marks.warning(figure, "; ".join(notes))
    return figures


def save_all(
    figures: Mapping[str, Figure], path: str | os.PathLike[str], *, dpi: int = 200
) -> list[Path]:
    """One figure goes to `path`; several go beside it, as STEM-NAME with its ending."""
    path = Path(path)
    paths = [path]
    if len(figures) != 1:
        paths = [path.with_stem(f"{path.stem}-{name}") for name in file_names(figures)]
    pictures = (style.render(each, style.format_of(path), dpi=dpi) for each in figures.values())
    return atomic.write_all(dict(zip(paths, pictures, strict=True)))


def file_names(names: Iterable[str]) -> list[str]:
    """Allowed on every system, and distinct also where `peak_I` and `peak_i` are one name."""
    found: dict[str, str] = {}
    for name in names:
        stem = re.sub(r"[^\w+-]+", "_", name).strip("_")[:80]
        # A name's limit is in bytes, of which a Chinese letter takes three.
        stem = stem.encode()[:160].decode(errors="ignore") or "_"
        while stem.casefold() in found or windows.is_device(stem):
            stem += "_"
        found[stem.casefold()] = stem
    return list(found.values())
