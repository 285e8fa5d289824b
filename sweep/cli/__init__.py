"""The `sweep` command. Its modules import only click at the top, so that `--help` is instant."""

import importlib
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from sweep import shell
from sweep._stack import with_room
from sweep._version import __version__
from sweep.cli import collection, interrupts, streams
from sweep.cli.options import ARGUMENTS
from sweep.errors import SweepError, SweepWarning, suggest
from sweep.waiting import working

# Each command, and the module that holds it.
COMMANDS = {
    "run": "run",
    "simulate": "simulate",
    "analyze": "analyze",
    "elasticity": "elasticity",
    "bifurcate": "bifurcate",
    "report": "report",
    "show": "results",
    "export": "results",
    "plot": "plot",
    "models": "models",
    "new": "new",
    "bench": "bench",
    "verify": "verify",
}
INTERRUPTED = 130


class Refusal(click.ClickException):
    """A user's mistake: one message, no traceback."""

    exit_code = 2


class _Commands(click.Group):
    def __call__(self, *args: Any, **kwargs: Any) -> object:
        """Run as the program itself."""
        collection.postpone()
        streams.prepare()
        if sys.platform == "win32" and not args:
            # Click's own expansion would take a formula, such as S*I or I[0], for a file's name.
            kwargs.setdefault("args", shell.expanded(sys.argv[1:]))
        try:
            return with_room(super().__call__, *args, **kwargs)
        except SystemExit as exit:
            if exit.code == INTERRUPTED:
                # The work is saved. Python would now wait for any thread that is still compiling.
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(INTERRUPTED)
            raise

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        if name in COMMANDS:
            return getattr(importlib.import_module(f"{__name__}.{COMMANDS[name]}"), name)
        if ctx.resilient_parsing:
            return None
        raise Refusal(f'There is no command "{name}". {suggest(name, COMMANDS)}')

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[ARGUMENTS] = list(args)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        try:
            with interrupts.between_imports(), _plain_warnings(), working("sweep"):
                return super().invoke(ctx)
        except SweepError as error:
            raise Refusal(str(error)) from None
        except OSError as error:
            if error.filename is None:
                raise
            raise Refusal(f"{error.filename}: {error.strerror}.") from None
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(INTERRUPTED)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each of our warnings once, as a line with no source location."""
    seen: set[str] = set()
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(
            message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any
        ) -> None:
            if not issubclass(category, SweepWarning):
                usual(message, category, *args, **kwargs)
            elif str(message) not in seen:
                seen.add(str(message))
                click.echo(f"Warning: {message}", err=True)

        warnings.simplefilter("always", SweepWarning)
        warnings.showwarning = show
        yield


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="sweep")
def main() -> None:
    """Parameter sweeps, threshold analysis and optimal control for epidemic models.

    A MODEL is a built-in name (see "sweep models") or a .toml, .py or SBML file.
    """
