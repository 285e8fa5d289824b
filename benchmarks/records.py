"""What every benchmark shares: its options, its table and its record."""

import argparse
import datetime
import json
import math
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sweep.bench import machine

FOLDER = Path(__file__).resolve().parent.parent / "results" / "benchmarks"
PEERS = ("heyoka", "libroadrunner", "casadi", "SALib", "python-copasi", "numba", "rebop")


def options(description: str | None) -> argparse.ArgumentParser:
    """A parser with `--quick`, to which a benchmark may add its own arguments.

    It also turns the cache off, so that no time of compiling depends on an earlier run.
    """
    os.environ["SWEEP_CACHE"] = ""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a trial at a tiny size")
    return parser


def place(filename: str) -> Path:
    """Where a record or figure goes. A `--quick` trial never replaces a full run's."""
    folder = FOLDER.with_name("quick") if "--quick" in sys.argv else FOLDER
    folder.mkdir(parents=True, exist_ok=True)
    return folder / filename


def save(name: str, data: Mapping[str, Any]) -> Path:
    """Write `data` as JSON, with the date, the hardware and the versions."""
    record = {
        "date": datetime.date.today().isoformat(),
        "hardware": machine.hardware(),
        "versions": machine.versions(PEERS),
        **data,
    }
    path = place(f"{name}.json")
    path.write_text(json.dumps(_plain(record), indent=1) + "\n", "utf-8")
    return path


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A Markdown table, as the docs show it."""
    cells = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        print("| " + " | ".join(map(str.ljust, row, widths, strict=True)) + " |")
    print(flush=True)


def target(work: str, ratio: float, must: float | None, aim: float | None = None) -> dict[str, Any]:
    """One entry of a record's `targets`. `ratio` is the peer's time over ours: more is better."""
    met = None if must is None else bool(ratio >= must)
    return {"work": work, "ratio": ratio, "must": must, "aim": aim, "met": met}


def print_targets(targets: Iterable[Mapping[str, Any]]) -> None:
    keys, verdicts = ("work", "ratio", "must", "aim"), {True: "met", False: "MISSED", None: ""}
    print_table(
        ["work", "times as fast", "must reach", "aim", ""],
        ([*(row[key] for key in keys), verdicts[row["met"]]] for row in targets),
    )


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"
    return "" if value is None else str(value)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.6g}") if math.isfinite(value) else None
    return value
