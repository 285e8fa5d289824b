"""`sweep new`: a starter model and an experiment on it."""

import json
from pathlib import Path

import click

from sweep import shell
from sweep.cli.options import force_option
from sweep.cli.tables import printable
from sweep.errors import SweepError

_MODEL = """\
# An SEIR model. Replace its names, values and equations with your own.

time = 200                  # how long a run lasts, unless an experiment says otherwise
time_unit = "day"
infected = ["E", "I"]       # needed for R0

[parameters]                # numbers, or formulas in other parameters
beta = 0.5                  # transmission rate
sigma = "1/5"               # 1 / latent period
gamma = "1/7"               # 1 / infectious period
mu = "1/(70*365)"           # birth and death rate
population = 100_000

[initial]                   # a starting value for each state
S = "population - I"
E = 0
I = 10
R = 0

[definitions]               # names for parts of the equations, in any order
N = "S + E + I + R"
lambda = "beta*I/N"

[equations]                 # the rate of change of each state; write * in every product
S = "mu*population - lambda*S - mu*S"
E = "lambda*S - (sigma + mu)*E"
I = "sigma*E - (gamma + mu)*I"
R = "gamma*I - mu*R"

[presets.mild]              # other values, chosen with --preset mild
beta = 0.2
"I(0)" = 1

# Remove the marks from the next three lines to cut transmission on day 30.
# [[events]]
# at = 30
# set = { beta = "0.4*beta" }
"""

_EXPERIMENT = """\
# A sweep over every pair of beta and gamma.

model = MODEL               # a path from this file, or a built-in name

[set]                       # changes for every run
"I(0)" = 10

[vary]                      # ranges, or lists such as [0.2, 0.4]
beta = { from = 0.1, to = 1, count = 50 }
gamma = { from = 0.05, to = 0.5, count = 50 }

[outputs]                   # also peak_time(x), at(x, 30), series(x) and elasticity(R0, beta)
R0 = "R0"
peak = "peak(I)"
attack_rate = "integral(lambda*S)/population"
"""


@click.command()
@click.argument("name", default="model")
@force_option
def new(name: str, force: bool) -> None:
    """Write a starter model, NAME.toml, and an experiment, NAME-sweep.toml."""
    from sweep.store import atomic

    stem = Path(name.removesuffix(".toml"))
    if stem.name in ("", "..") or name.endswith(("/", "\\")):
        raise SweepError(f'"{name}" names no file. Give a name, such as flu or studies/flu.')
    model, experiment = (stem.with_name(stem.name + end) for end in (".toml", "-sweep.toml"))
    quoted = json.dumps(model.name, ensure_ascii=False)
    files = {model: _MODEL, experiment: _EXPERIMENT.replace("MODEL".ljust(19), quoted.ljust(19))}
    for path in files:
        if path.exists() and not force:
            raise SweepError(f"{path} exists. Choose another name, or replace it with --force.")
    atomic.write_all({path: text.encode() for path, text in files.items()})
    for line in (
        f"Wrote {model} and {experiment}. Try:",
        "  " + shell.command(["sweep", "analyze", str(model)]),
        "  " + shell.command(["sweep", "run", str(experiment)]),
    ):
        click.echo(printable(line), err=True)
