"""Run the workloads through `sweep.run` and through the peers, at equal error. Linux only."""

import functools
import math
import os
import sys
import tempfile
from typing import Any

from benchmarks import records
from sweep.bench.timing import timed

CORES, ROUNDS = 2, 5


def main() -> None:
    parser = records.options(__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help="by default, all")
    parser.add_argument("--slow", action="store_true", help="also run diffrax on stiff")
    arguments = parser.parse_args()
    cores = sorted(os.sched_getaffinity(0))[:CORES]
    if len(cores) < CORES:
        parser.error(f"This needs {CORES} cores.")
    os.sched_setaffinity(0, cores)
    import jax

    from benchmarks.peers.tools import PROBLEMS

    # JAX sizes its thread pool on first use, which must not be while one core is being timed.
    jax.devices()
    if unknown := set(arguments.workloads) - set(PROBLEMS):
        parser.error(f"Choose from {', '.join(PROBLEMS)}, not {', '.join(unknown)}.")
    with tempfile.TemporaryDirectory() as cache:
        os.environ["SWEEP_CACHE"] = cache
        record = compare(arguments.workloads or list(PROBLEMS), arguments.quick, arguments.slow)
    # Some workloads alone must not replace the record of all.
    name = "-".join(["peers", *arguments.workloads])
    print(f"Wrote {records.save(name, record)} and {draw(record, name)}", file=sys.stderr)


def compare(names: list[str], quick: bool, slow: bool) -> dict[str, Any]:
    from benchmarks.peers import extras, peak
    from benchmarks.peers.equations import Equations
    from benchmarks.peers.measure import on_cores, race, tune
    from benchmarks.peers.targets import targets
    from benchmarks.peers.tools import PROBLEMS, Simd, Vmap, reference, tools_for

    record: dict[str, Any] = {"workloads": {}, "arithmetic": {}}
    with on_cores(1):
        record["peak_gigaflops"] = peak.gigaflops()
    for name in names:
        workload, equations = PROBLEMS[name], Equations(PROBLEMS[name])
        truth = reference(workload, equations)
        tuned = {}
        for kind in tools_for(name, slow):
            tool = kind(workload, equations)
            seconds, tuned[tool] = timed(functools.partial(tune, tool, truth, quick))
            print(f"{name}, {tool.name}: tuned in {seconds:.0f} s", file=sys.stderr)
        race({tool: best for tool, best in tuned.items() if best}, CORES, 1 if quick else ROUNDS)
        found = record["workloads"][name] = {tool.name: best for tool, best in tuned.items()}
        print(f"\n{name}, with the error under {workload.target:g}:\n")
        print_tools(found)
        if ours := found[Simd.name]:
            with on_cores(1):
                share = peak.share(workload, ours, record["peak_gigaflops"])
            record["arithmetic"][name] = share
        if ours and name == "small":
            tool, rtol, runs = Simd(workload, equations), ours["rtol"], 1000 if quick else 10**6
            with on_cores(1):
                record["methods"] = extras.methods(tool, runs // 10, rtol)
            record["series"] = extras.series(tool, runs // 10, rtol)
            record["cold_start"] = extras.cold_start(workload, runs, rtol, found[Vmap.name]["rtol"])

    print(f"The kernel on one core, whose peak is {record['peak_gigaflops']:.0f} GFLOP/s:\n")
    records.print_table(
        ["workload", "method", "steps a run", "operations a step", "GFLOP/s", "% of peak"],
        ([name, *share.values()] for name, share in record["arithmetic"].items()),
    )
    record["targets"] = list(targets(record))
    records.print_targets(record["targets"])
    if quick:
        print("At this size the times are mostly the cost of a call, and the ratios mean nothing.")
    return record


def print_tools(found: dict[str, dict[str, Any]]) -> None:
    columns = {
        "microseconds": "µs a run, one core",
        "microseconds_parallel": "two cores",
        "compile_seconds": "compile s",
        "rtol": "rtol",
        "error": "error",
        "failed": "failed runs",
    }
    rows = []
    for tool, best in found.items():
        settings = ", ".join(f"{key} {value}" for key, value in best.get("settings", {}).items())
        rows.append([tool, *map(best.get, columns), settings if best else "error never reached"])
    records.print_table(["tool", *columns.values(), "settings"], rows)


def draw(record: dict[str, Any], name: str) -> object:
    from benchmarks.peers.tools import PROBLEMS, TOOLS
    from sweep.report.figures import style

    found = record["workloads"]
    figure, panels = style.new_figure("Work against precision, on one core.", len(found))
    for axes, (workload, tools) in zip(panels, found.items(), strict=True):
        for tool, best in tools.items():
            i = [kind.name for kind in TOOLS].index(tool)
            points = sorted((p["error"], p["microseconds"]) for p in best.get("curve", []))
            look = {"label": tool, "marker": style.MARKERS[i % len(style.MARKERS)], "markersize": 4}
            axes.loglog(*zip(*points, strict=True), **look, **style.line_style(i))
        axes.xaxis.set_major_formatter(lambda x, _: f"$10^{{{math.log10(x):.0f}}}$")
        axes.axvline(PROBLEMS[workload].target, color=style.LIGHT_GREY, zorder=0)
        axes.set(title=workload, xlabel="error", ylabel="µs a run")
    style.legend(figure)
    return style.save(figure, records.place(f"{name}.png"), dpi=130)


if __name__ == "__main__":
    main()
