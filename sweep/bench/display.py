"""Trials as a table, a record and a figure."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from sweep.bench import machine
from sweep.bench.trials import Trial

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def table(trials: Sequence[Trial]) -> tuple[list[str], list[list[Any]]]:
    """One row a trial, with runs a second under each batch size."""
    batches = sorted({runs for trial in trials for runs in trial.runs_per_second})
    rows = [
        {
            "engine, device, precision": trial.label,
            "rtol": trial.solver["rtol"],
            "error": _rounded(trial.error, 2),
            "compile s": _rounded(trial.compile_seconds, 2),
            "memory MB": trial.peak_bytes and round(trial.peak_bytes / 1e6),
            "GPU MB": trial.device_peak_bytes and round(trial.device_peak_bytes / 1e6),
            **{f"{runs:,}": _rounded(trial.runs_per_second.get(runs), 3) for runs in batches},
        }
        for trial in trials
        if not trial.skipped
    ]
    header = [key for key in (rows[0] if rows else ()) if any(r[key] is not None for r in rows)]
    return header, [[row[key] for key in header] for row in rows]


def remarks(trial: Trial) -> list[str]:
    found = [f"Not measured. {trial.skipped}"] if trial.skipped else []
    if trial.failed_runs:
        found.append(f"{trial.failed_runs:,} of {max(trial.runs_per_second):,} runs failed.")
    if trial.agrees_with_cpu is not None:
        verdict = "agrees" if trial.agrees_with_cpu else "DISAGREES"
        found.append(f"{verdict} with the CPU: the difference is {trial.difference_from_cpu:.2g}.")
    return [f"{trial.label}: {remark}" for remark in found]


def record(trials: Sequence[Trial]) -> dict[str, Any]:
    """JSON values. An error that is infinite, because a run failed, is null."""
    entries = [
        {key: None if value == math.inf else value for key, value in dataclasses.asdict(t).items()}
        for t in trials
    ]
    return {"hardware": machine.hardware(), "versions": machine.versions(), "trials": entries}


def figure(trials: Sequence[Trial]) -> "Figure":
    from sweep.report.figures import labels, style

    measured = [trial for trial in trials if not trial.skipped]
    workloads = list(dict.fromkeys(trial.workload for trial in measured))
    kinds = list(dict.fromkeys(trial.label for trial in measured))
    drawing, panels = style.new_figure("Runs a second against batch size.", len(workloads))
    for trial in measured:
        axes, i = panels[workloads.index(trial.workload)], kinds.index(trial.label)
        points = zip(*trial.runs_per_second.items(), strict=True)
        axes.loglog(*points, label=trial.label, marker=style.MARKERS[i], **style.line_style(i))
        axes.set(title=labels.plain(trial.workload), xlabel="batch size", ylabel="runs a second")
    style.legend(drawing)
    return drawing


def _rounded(value: float | None, digits: int) -> float | None:
    if value is None:
        return None
    rounded = float(f"{value:.{digits}g}")
    return int(rounded) if 100 <= rounded < 1e15 else rounded
