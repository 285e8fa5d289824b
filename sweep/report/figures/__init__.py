"""The parts that figures are made of, and saving them."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from matplotlib.figure import Figure

from sweep.report.figures import style
from sweep.store import atomic, windows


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
