"""The time to the first answer: whole commands on a user's own files, beside a SciPy script.

In each round the script runs, and then a command: with an empty cache, and with the cache that this
left. A ratio is the median over the rounds, so a change in the machine's load falls on both sides.
"""

import compileall
import math
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks import records
from sweep.bench.machine import peak_memory

ROOT = Path(__file__).resolve().parent.parent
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


class Stopwatch(NamedTuple):
    """Times Python programs in the `folder` that holds their files."""

    folder: Path
    clock: Callable[[], float]

    def seconds(self, arguments: Sequence[str], cache: str, source: Path = ROOT) -> float:
        """`source` is the folder from which `sweep` is imported."""
        # An installed package has its bytecode, and a user has set nothing for JAX.
        unset = ("PYTHONDONTWRITEBYTECODE", "JAX_", "XLA_")
        variables = {key: value for key, value in os.environ.items() if not key.startswith(unset)}
        variables |= {"SWEEP_CACHE": cache, "PYTHONPATH": str(source)}
        command, start = [sys.executable, *arguments], self.clock()
        done = subprocess.run(
            command, cwd=self.folder, env=variables, capture_output=True, text=True
        )
        if done.returncode:
            sys.exit(f"{' '.join(arguments)} failed:\n{done.stderr}")
        return self.clock() - start

    def round(self, question: Question, earlier: Path | None) -> dict[str, float]:
        """The seconds of the script, of a command, and of the `earlier` source's when cold."""
        command = ["-m", "sweep", *question.arguments.split()]
        took = {"script": self.seconds(["script.py"], "")}
        if earlier:
            with tempfile.TemporaryDirectory() as cache:
                took["earlier"] = self.seconds(command, cache, earlier)
        with tempfile.TemporaryDirectory() as cache:
            return took | {state: self.seconds(command, cache) for state in ("cold", "warm")}


def _summary(rounds: Sequence[dict[str, float]]) -> dict[str, float]:
    """The medians of each time, and of the ratios between them."""
    pairs = [("cold", "script"), ("warm", "script"), ("cold", "earlier")]
    columns = {key: [took[key] for took in rounds] for key in rounds[0]} | {
        f"{a} ÷ {b}": [took[a] / took[b] for took in rounds] for a, b in pairs if b in rounds[0]
    }
    return {key: statistics.median(values) for key, values in columns.items()}


def _source_at(revision: str, folder: Path) -> Path:
    """A copy of the package as it is in a `revision` of git."""
    archive = folder / "earlier.zip"
    subprocess.run(["git", "archive", "-o", archive, revision, "sweep"], cwd=ROOT, check=True)
    shutil.unpack_archive(archive, folder / "earlier")
    return folder / "earlier"


def _loops(model_file: Path, count: int, clock: Callable[[], float]) -> dict[str, dict[str, float]]:
    """For each of `CALLS`, with another value of a parameter each time: the median milliseconds,
    and the megabytes by which the peak memory grows after the first tenth of the calls."""
    import sweep

    model, found = sweep.load(model_file), {}
    for name in CALLS:
        times, peaks = [], []
        for i in range(count):
            changed, start = model.with_values({"beta": 0.3 + i / count}), clock()
            getattr(sweep, name)(changed)
            times.append(clock() - start)
            peaks.append(peak_memory() or math.nan)
        growth = peaks[-1] - peaks[count // 10]
        found[name] = {"ms": 1e3 * statistics.median(times), "MB": growth / 1e6}
    return found


def main() -> None:
    parser = records.options(__doc__)
    parser.add_argument("questions", nargs="*", help=f"some of: {'; '.join(QUESTIONS)}")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--against", metavar="REVISION", help="time this one too, when cold")
    parser.add_argument("--processor", action="store_true", help="processor time, not wall time")
    given = parser.parse_args()
    names = given.questions or (["run"] if given.quick else list(QUESTIONS))
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        write_files(folder)
        watch = Stopwatch(folder, _processor_time if given.processor else time.perf_counter)
        earlier = _source_at(given.against, folder) if given.against else None
        for source in filter(None, (ROOT, earlier)):
            compileall.compile_dir(source / "sweep", quiet=1)
        rounds = range(1 if given.quick else given.rounds)
        commands = {
            name: _summary([watch.round(QUESTIONS[name], earlier) for _ in rounds])
            for name in names
        }
        os.environ["SWEEP_CACHE"] = str(folder / "calls")
        clock = time.process_time if given.processor else time.perf_counter
        count = 3 if given.quick else 1000
        calls = {} if given.questions else _loops(folder / "seir.toml", count, clock)

    records.print_table(
        ["command, in seconds", *commands[names[0]], "must reach", "aim"],
        ([name, *took.values(), *QUESTIONS[name][1:]] for name, took in commands.items()),
    )
    records.print_table(
        ["call", "ms", "MB gained", "must reach"],
        ([name, *found.values(), CALLS[name]] for name, found in calls.items()),
    )
    targets = [
        records.target(f"first answer: {name}", 1 / took["warm ÷ script"], 1 / must, 1 / aim)
        for name, took in commands.items()
        for _, must, aim in [QUESTIONS[name]]
    ]
    targets += [
        records.target(f"{name}, cold, against {given.against}", 1 / took["cold ÷ earlier"], 1)
        for name, took in commands.items()
        if earlier
    ]
    targets += [
        records.target(f"sweep.{name}, against {CALLS[name]} ms", CALLS[name] / found["ms"], 1)
        for name, found in calls.items()
    ]
    record = {"commands": commands, "calls": calls, "targets": targets}
    records.save("first_answer", record | {"clock": "processor" if given.processor else "wall"})


if __name__ == "__main__":
    main()
