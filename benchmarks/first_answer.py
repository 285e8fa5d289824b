"""The time to the first answer: whole commands on a user's own files, beside a SciPy script.

Each command runs with an empty cache, and then with the cache that this left. The commands and the
script take turns, so that a change in the machine's load falls on both.
"""

import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks import records

SCRIPT = """
import numpy as np
from scipy.integrate import solve_ivp

def seir(t, y, beta, sigma=0.25, gamma=0.2, mu=0.001, N=1000):
    S, E, I, R = y
    infection = beta * S * I / N
    return [mu * (N - S) - infection, infection - (sigma + mu) * E,
            sigma * E - (gamma + mu) * I, gamma * I - mu * R]

for beta in np.linspace(0.1, 0.8, 200):
    solve_ivp(seir, (0, 100), [990, 0, 10, 0], args=(beta,), method="LSODA", rtol=1e-6, atol=1e-9)
"""
MODEL = """
time = 100
infected = ["E", "I"]

[parameters]
beta = 0.5
sigma = 0.25
gamma = 0.2
mu = 0.001
N = 1000
u = 0

[initial]
S = 990
E = 0
I = 10
R = 0

[equations]
S = "mu*(N - S) - (1 - u)*beta*S*I/N"
E = "(1 - u)*beta*S*I/N - (sigma + mu)*E"
I = "sigma*E - (gamma + mu)*I"
R = "gamma*I - mu*R"
"""
CONTROL = """
model = "seir.toml"

[control]
minimize = "integral(I + 500*u^2/2)"
bounds = { u = [0, 0.9] }
"""


class Question(NamedTuple):
    """A command, and the multiples of the script's time that it must and should stay under."""

    arguments: str
    must: float
    aim: float


QUESTIONS = {
    "run": Question(
        "run seir.toml --vary beta=0.1:0.8:200 --measure peak(I) --no-plots --force", 1.2, 0.5
    ),
    "elasticity of R0": Question("elasticity seir.toml", 1.3, 0.5),
    "elasticity of peak(I)": Question("elasticity seir.toml --of peak(I)", 1.3, 0.5),
    "analyze": Question("analyze seir.toml", 1.8, 1),
    "bifurcate": Question("bifurcate seir.toml --vary beta=0.1:0.8 --no-plots --force", 2, 1),
    "control": Question("run control.toml --no-plots --force", 2, 1),
    "report": Question("report seir.toml", 5, 3),
    "analyze, 15 states": Question("analyze malaria-typhoid", 3, 1.5),
    "analyze, 30 states": Question("analyze groups.toml", 4, 2),
}
# The milliseconds that a call must stay under, in a loop over `with_values`.
CALLS = {"r0": 5, "equilibria": 30}


def write_files(folder: Path) -> None:
    files = {"script.py": SCRIPT, "seir.toml": MODEL, "control.toml": CONTROL}
    for name, text in (files | {"groups.toml": _groups(10)}).items():
        (folder / name).write_text(text, "utf-8")


def _groups(count: int) -> str:
    """SIR with births in `count` groups, which differ in their susceptibility."""
    groups = range(1, count + 1)
    infected = [f"I{i}" for i in groups]
    initial = (f"S{i} = 99\nI{i} = 1\nR{i} = 0" for i in groups)
    equations = []
    for i in groups:
        infection = f"{0.5 + i / count:g}*beta*S{i}*({' + '.join(infected)})/{100 * count}"
        equations += [
            f'S{i} = "mu*(100 - S{i}) - {infection}"',
            f'I{i} = "{infection} - (gamma + mu)*I{i}"',
            f'R{i} = "gamma*I{i} - mu*R{i}"',
        ]
    head = f"time = 100\ninfected = {infected}\n[parameters]\nbeta = 0.5\ngamma = 0.2\nmu = 0.01"
    return "\n".join([head, "[initial]", *initial, "[equations]", *equations])


def _processor_time() -> float:
    """The processor time of this process's children that have ended. Windows has none."""
    times = os.times()
    return times.children_user + times.children_system


def _seconds(
    arguments: Sequence[str], folder: Path, cache: str, clock: Callable[[], float]
) -> float:
    # An installed package has its bytecode, and a user has set nothing for JAX.
    unset = ("PYTHONDONTWRITEBYTECODE", "JAX_", "XLA_")
    environment = {key: value for key, value in os.environ.items() if not key.startswith(unset)}
    environment["SWEEP_CACHE"] = str(folder / cache)
    start = clock()
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"{' '.join(arguments)} failed:\n{done.stderr}")
    return clock() - start


def _call_times(model_file: Path, calls: int, clock: Callable[[], float]) -> dict[str, float]:
    """The median milliseconds of each of `CALLS`, with another value of a parameter each time."""
    import sweep

    model, medians = sweep.load(model_file), {}
    for name in CALLS:
        times = []
        for i in range(calls):
            changed, start = model.with_values({"beta": 0.3 + i / calls}), clock()
            getattr(sweep, name)(changed)
            times.append(clock() - start)
        medians[name] = 1e3 * sorted(times)[calls // 2]
    return medians


def main() -> None:
    parser = records.options(__doc__)
    parser.add_argument("questions", nargs="*", help=f"some of: {'; '.join(QUESTIONS)}")
    parser.add_argument("--repeats", type=int, default=2, help="warm runs; the best counts")
    parser.add_argument("--processor", action="store_true", help="processor time, not wall time")
    given = parser.parse_args()
    names = given.questions or (["run"] if given.quick else list(QUESTIONS))
    clock = _processor_time if given.processor else time.perf_counter
    script, seconds = math.inf, {}
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        write_files(folder)
        for i, name in enumerate(names):
            command = ["-m", "sweep", *QUESTIONS[name].arguments.split()]
            runs = 2 if given.quick else 1 + given.repeats
            cold, *warm = (_seconds(command, folder, f"cache{i}", clock) for _ in range(runs))
            seconds[name] = {"cold": cold, "warm": min(warm)}
            script = min(script, _seconds(["script.py"], folder, "none", clock))
        os.environ["SWEEP_CACHE"] = str(folder / "calls")
        own_clock = time.process_time if given.processor else time.perf_counter
        count = 3 if given.quick else 21
        calls = {} if given.questions else _call_times(folder / "seir.toml", count, own_clock)

    print(f"The SciPy script takes {script:.2f} s.\n")
    records.print_table(
        ["command", "cold, s", "warm, s", "cold ÷ script", "warm ÷ script", "must reach", "aim"],
        (
            [name, *took.values(), *(t / script for t in took.values()), *QUESTIONS[name][1:]]
            for name, took in seconds.items()
        ),
    )
    records.print_table(
        ["call", "ms", "must reach"], ([name, ms, CALLS[name]] for name, ms in calls.items())
    )
    targets = [
        records.target(f"first answer: {name}", script / took["warm"], 1 / must, 1 / aim)
        for name, took in seconds.items()
        for _, must, aim in [QUESTIONS[name]]
    ]
    targets += [
        records.target(f"sweep.{name}, against {CALLS[name]} ms", CALLS[name] / ms, 1)
        for name, ms in calls.items()
    ]
    record = {"script": script, "seconds": seconds, "milliseconds": calls, "targets": targets}
    records.save("first_answer", record | {"clock": "processor" if given.processor else "wall"})


if __name__ == "__main__":
    main()
