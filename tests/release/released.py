"""What the release is compared by. It uses the public interface alone, as a user's program does."""

import csv
import hashlib
import inspect
import json
import shlex
from pathlib import Path

import click
import numpy as np
from click.testing import CliRunner

import sweep
from sweep.cli import main

DATA = Path(__file__).parent / "data"

EXPERIMENTS = [
    "grid",
    "sample",
    "table",
    "series",
    "r0-axis",
    "failed-runs",
    "elasticity",
    "sobol",
    "prcc",
    "control",
]
UNFINISHED = ["unfinished", "unfinished-diffrax"]
# The command that made each result.
MADE_BY = {name: f"run {name}.toml -o {name}.h5 --no-plots" for name in EXPERIMENTS + UNFINISHED}
MADE_BY["simulation"] = "simulate models/switch.toml --points 5 -o simulation.h5"
MADE_BY["bifurcation"] = (
    "bifurcate models/saturated.toml --vary beta=0.002:0.016:20 -o bifurcation.h5 --no-plots"
)

MODELS = ["diarrhoea", "malaria-typhoid", "typhoid-carrier", "typhoid-sitr", "typhoid-sveirs"]
MODELS += [f"models/{path.name}" for path in sorted((DATA / "models").glob("*.*"))]

DISTRIBUTIONS = [
    {"from": 1, "to": 2},
    {"from": 0.01, "to": 2, "scale": "log"},
    {"values": [0.3, 0.6, 0.9]},
    {"distribution": "triangular", "from": 0, "mode": 1, "to": 4},
    {"distribution": "pert", "from": 0, "mode": 1, "to": 4},
    {"distribution": "normal", "mean": 1, "sd": 0.5},
    {"distribution": "normal", "mean": 1, "sd": 0.5, "from": 0.5, "to": 3},
    {"distribution": "lognormal", "meanlog": 0, "sdlog": 0.5},
    {"distribution": "lognormal", "mean": 2, "sd": 0.5},
    {"distribution": "gamma", "shape": 2, "rate": 3},
    {"distribution": "gamma", "mean": 2, "sd": 0.5},
    {"distribution": "beta", "a": 2, "b": 5},
    {"distribution": "exponential", "mean": 2},
    {"distribution": "weibull", "shape": 1.5, "scale": 2},
]
SAMPLES = ["random", "lhs", "sobol"]

JSON_COMMANDS = [
    "analyze models/saturated.toml --json",
    "elasticity models/sir.toml --json",
    "bench models/sir.toml --engine simd --device cpu --precision float64 --runs 128 "
    "--seconds 0.01 --json --no-plots -o bench.json",
]


def command(line, exits=0):
    """Run a line as `sweep` would, in this process."""
    done = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert done.exit_code == exits, done.output
    return done


def recorded(name):
    return json.loads((DATA / f"{name}.json").read_text(encoding="utf-8"))


def assert_kept(new, old, place=""):
    """Mappings may gain keys, at any depth. Everything else is as it was."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert key in new, f"{place}/{key} is gone"
            assert_kept(new[key], value, f"{place}/{key}")
    else:
        assert new == old, f"{place} was {old!r}, and is {new!r}"


def plain(value):
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def contents(result):
    """A result's attributes and variables, with a hash in place of each array."""
    variables = {}
    for name, variable in result.variables.items():
        values = variable.values.tolist()
        variables[name] = {
            "dims": " ".join(variable.dims),
            "coordinate": name in result.coords,
            "values": hashlib.sha256(json.dumps(values).encode()).hexdigest()[:16],
            "attrs": {key: plain(value) for key, value in variable.attrs.items()},
        }
    attrs = {key: plain(value) for key, value in result.attrs.items()}
    return {"attrs": attrs, "variables": variables}


def exported(name):
    """The header of a result's CSV, and a hash of each column."""
    lines = command(f"export {name}.h5").stdout.splitlines()
    return {
        title: hashlib.sha256(json.dumps(cells).encode()).hexdigest()[:16]
        for title, *cells in zip(*csv.reader(lines), strict=True)
    }


def model_hash(source):
    model = sweep.load(source)
    # An output of parameters alone needs no solver to be compiled.
    formula = f"sum({next(iter(model.parameters))})"
    return sweep.run(model, None, {"first": formula}).attrs["model_hash"]


def rows(kind):
    """The columns of a seeded sample of every distribution."""
    vary = {f"p{i}": distribution for i, distribution in enumerate(DISTRIBUTIONS)}
    model = sweep.Model(
        lambda t, y, p: {"X": -y.X}, initial={"X": 1}, parameters=dict.fromkeys(vary, 1)
    )
    result = sweep.run(model, sweep.sample(vary, 8, kind=kind, seed=7), {"first": "p0"})
    return {name: result[name].values.tolist() for name in vary}


def keys(value, path=""):
    """The path of every key in a JSON value."""
    if isinstance(value, list):
        return sorted({key for item in value for key in keys(item, f"{path}[]")})
    if isinstance(value, dict):
        below = (key for name, item in value.items() for key in keys(item, f"{path}/{name}"))
        return sorted({*(f"{path}/{name}" for name in value), *below})
    return []


def signature(function):
    """Each argument as text: its position if it has one, and its default if it has one."""
    arguments = {}
    for i, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        if argument.kind in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL):
            arguments["**" if argument.kind is argument.VAR_KEYWORD else "*"] = "optional"
        else:
            place = "keyword" if argument.kind is argument.KEYWORD_ONLY else f"position {i}"
            required = argument.default is argument.empty
            arguments[name] = f"{place}, {'required' if required else repr(argument.default)}"
    return arguments


def functions():
    found = {name: getattr(sweep, name) for name in sweep.__all__}
    return {
        name: signature(value)
        for name, value in found.items()
        if name == "Model" or (callable(value) and not inspect.isclass(value))
    }


def objects():
    """The public members of what the functions return, with each method's signature."""
    analysis = sweep.analyze("models/saturated.toml")
    examples = {
        "load": sweep.load("models/sir.toml"),
        "grid": sweep.grid({"beta": [1, 2]}),
        "sample": sweep.sample({"beta": {"from": 1, "to": 2}}, 4),
        "table": sweep.table({"beta": [1, 2]}),
        "analyze": analysis,
        "equilibria": analysis.equilibria[-1],
    }
    return {
        source: {
            name: signature(member) if inspect.ismethod(member := getattr(value, name)) else {}
            for name in dir(value)
            if not name.startswith("_")
        }
        for source, value in examples.items()
    }


def commands():
    """Each command's flags and arguments, with what they take and their defaults."""
    context = click.Context(main)
    found = {"": main} | {n: main.get_command(context, n) for n in main.list_commands(context)}
    return {name: _flags(each) for name, each in found.items()}


def _flags(command):
    flags, position = {}, 0
    for parameter in command.params:
        if isinstance(parameter, click.Argument):
            position += 1
            spellings, form = [f"argument {position}"], "many" if parameter.nargs < 0 else "value"
        else:
            spellings = [*parameter.opts, *parameter.secondary_opts]
            form = "switch" if parameter.is_flag else "many" if parameter.multiple else "value"
        about = {"takes": form, "required": parameter.required}
        if form == "value" and isinstance(parameter.default, str | int | float):
            about["default"] = parameter.default
        flags |= dict.fromkeys(spellings, about)
    return flags
