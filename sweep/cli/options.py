"""Options that several commands share. Each decorator hands its command finished values."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import click

from sweep import shell
from sweep.cli.values import parse_infected, parse_set, parse_time, parse_times, whole_number
from sweep.engines.options import SOLVER_KEYS

# Where the context keeps the words of the command line.
ARGUMENTS = "sweep.arguments"

Command = Callable[..., object]
Option = Callable[[Command], Command]


class Count(click.IntRange):
    """A whole number from `min` up, which may be written as 1e6."""

    name = "integer"

    def convert(
        self, value: object, param: click.Parameter | None, ctx: click.Context | None
    ) -> int:
        try:
            return super().convert(whole_number(str(value)), param, ctx)
        except ValueError as error:
            self.fail(str(error), param, ctx)


def _with(options: Sequence[Option], command: Command) -> Command:
    for option in reversed(options):
        command = option(command)
    return command


def model_flags(command: Command) -> Command:
    """--preset, --set and --infected, as `changes`: the keywords for `load` that were given."""

    @functools.wraps(command)
    def gathered(
        preset: str | None, settings: Sequence[str], infected: Sequence[str], **rest: object
    ) -> object:
        given = {"preset": preset, "set": parse_set(settings), "infected": parse_infected(infected)}
        return command(changes={key: value for key, value in given.items() if value}, **rest)

    options: list[Option] = [
        click.option("--preset", metavar="NAME", help="Start from one of the model's presets."),
        click.option(
            "--set",
            "settings",
            metavar="NAME=VALUE",
            multiple=True,
            help='Change a parameter or an initial value: beta=0.3 or "I(0)=1". Repeatable.',
        ),
        click.option(
            "--infected",
            metavar="STATES",
            multiple=True,
            help="The infected states, for R0: E,I or, once for each pathogen, flu=E,I.",
        ),
    ]
    return _with(options, gathered)


def model_options(command: Command) -> Command:
    """The argument MODEL with `model_flags`, as `model`: the loaded Model."""

    @functools.wraps(command)
    def loaded(model: str, changes: dict[str, Any], **rest: object) -> object:
        from sweep.formats import load

        return command(model=load(model, **changes), **rest)

    return click.argument("model")(model_flags(loaded))


def time_option(command: Command) -> Command:
    """--time, as `time`: an end time, `[start, end]` or None."""
    return click.option(
        "--time",
        metavar="[START:]END",
        callback=lambda ctx, option, text: None if text is None else parse_time(text),
        help="How long a run lasts.  [default: the model's own]",
    )(command)


def time_options(command: Command) -> Command:
    """--time, --points and --times, as `time`, `points` and `times`; None where not given."""
    options: list[Option] = [
        time_option,
        click.option("--points", type=Count(1), help="How many evenly spaced times a series has."),
        click.option(
            "--times",
            metavar="T1,T2,...",
            callback=lambda ctx, option, text: None if text is None else parse_times(text),
            help="The times of a series, in place of --points.",
        ),
    ]
    return _with(options, command)


def solver_options(command: Command) -> Command:
    """A flag for each key of [solver], as `solver`: a mapping of those that were given."""

    @functools.wraps(command)
    def gathered(**rest: object) -> object:
        given = {key: rest.pop(key) for key in SOLVER_KEYS}
        return command(solver={k: v for k, v in given.items() if v is not None}, **rest)

    options: list[Option] = [
        click.option(f"--{key.replace('_', '-')}", type=Count(least) if least else kind, help=text)
        for key, (kind, text, least) in SOLVER_KEYS.items()
    ]
    return _with(options, gathered)


def force_option(command: Command) -> Command:
    """--force, as `force`."""
    return click.option("--force", is_flag=True, help="Replace what is already there.")(command)


def command_line() -> str:
    """The command that is running, as a shell would take it."""
    return shell.command(["sweep", *click.get_current_context().meta.get(ARGUMENTS, [])])
