"""The speed targets, from what was measured."""

from collections.abc import Iterator, Mapping
from typing import Any

from benchmarks.peers.tools import Batches, Diffrax, Heyoka, RoadRunner, Simd, Vmap
from benchmarks.records import target

# Workload, peer, the ratio that must be reached, and the aim. A ratio of 1 is a tie.
AGAINST_PEERS = (
    ("small", Heyoka, 8, 12),
    ("precise", Heyoka, 4, 8),
    ("lorenz", Heyoka, 4, 8),
    ("small", Vmap, 12, None),
    ("small", Batches, None, None),
    ("uneven", Heyoka, 7, 10),
    ("uneven", Vmap, 40, None),
    ("uneven", Batches, None, None),
    ("stiff", RoadRunner, 27, 50),
    ("wide", Vmap, 3, None),
    ("wide", Heyoka, 1.5, 2.5),
    ("places", Heyoka, 3, 5),
)
CORES = {"microseconds": "one core", "microseconds_parallel": "two cores"}
COMPILE_SECONDS = 10


def targets(record: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    found = record["workloads"]

    def ratio(workload: str, peer: str, ours: str, key: str) -> float:
        # A tool that never reaches the error asked for has no time.
        times = [found[workload][name].get(key, float("nan")) for name in (peer, ours)]
        return times[0] / times[1]

    for workload, peer, must, aim in AGAINST_PEERS:
        for key, cores in CORES.items() if workload in found else ():
            times = ratio(workload, peer.name, Simd.name, key)
            yield target(f"{workload} against {peer.name}, {cores}", times, must, aim)
    if ours := found.get("wide", {}).get(Simd.name):
        times = COMPILE_SECONDS / ours["compile_seconds"]
        yield target(f"compiling wide against {COMPILE_SECONDS} s", times, 1)
    if {"small", "places"} <= set(found):
        small, places = (found[name][Simd.name]["compile_seconds"] for name in ("small", "places"))
        yield target("compiling places against small", small / places, 1 / 3, 1 / 1.5)
    for workload in [name for name in ("small", "uneven") if name in found]:
        times = ratio(workload, Vmap.name, Diffrax.name, "microseconds_parallel")
        yield target(f"{workload}, diffrax engine against {Vmap.name}, two cores", times, 2, 4)
    for workload, tools in found.items():
        if ours := tools[Simd.name]:
            times = ours["microseconds"] / ours["microseconds_parallel"]
            yield target(f"{workload}, two cores against one", times, 1.7, 1.95)
    if cold := record.get("cold_start"):
        for cache in ("empty", "warm"):
            work = f"{cold['runs']:,}-run command against a plain vmap script, {cache} cache"
            yield target(work, cold["plain_script"] / cold[f"{cache}_cache"], 3, 5)
    if methods := record.get("methods"):
        yield target(
            "small, method auto against tsit5", methods["tsit5"] / methods["auto"], 1 / 1.05
        )
    if series := record.get("series"):
        times = (series["final"] + series["writing"]) / series["series"]
        yield target("small, series against final states plus writing as much", times, None, 1)
