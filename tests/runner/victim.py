"""Runs that are killed. `python -m tests.runner.victim MODE PATH` is started by the tests."""

import itertools
import os
import signal
import sys
import warnings
from pathlib import Path

from sweep.runner import carry_out
from sweep.store import overlay, writer
from tests.runner.toys import Toy, square, with_mean

SHORT, LONG = 40, 4000


def before_each_change(patch, action):
    """Call `action(name, arguments)` before everything that changes what is on disk."""

    def watched(owner, name):
        real = getattr(owner, name)

        def call(*arguments, **options):
            action(name, arguments)
            return real(*arguments, **options)

        patch(owner, name, call)

    for owner, name in [(os, "fsync"), (os, "replace"), (Path, "unlink")]:
        watched(owner, name)
    watched(overlay, "write_at")
    watched(writer, "write_at")
    patch(writer, "CHECKPOINT_SECONDS", 0.0)


def die_at_every_step(folder):
    """Replace `folder/old.h5` again and again, each time with a SIGKILL one step later."""
    import sweep.store.datasets  # noqa: F401  (each child would import it again)

    with_mean(carry_out(Toy(), square(SHORT)).to_dataset())
    for step in itertools.count():
        path = Path(folder, f"{step}.h5")
        path.write_bytes(Path(folder, "old.h5").read_bytes())
        if not (child := os.fork()):
            _die_at(step, path)
        if os.waitpid(child, 0)[1] != signal.SIGKILL:
            return


def _die_at(step, path):
    steps = itertools.count()

    def action(name, arguments):
        # The first steps only lay out a draft.
        if next(steps) >= step + 15:
            os.kill(os.getpid(), signal.SIGKILL)

    before_each_change(setattr, action)
    carry_out(Toy(), square(SHORT), path=path, force=True, finish=with_mean)
    os._exit(0)


class Announced(Toy):
    def start(self, runs, engine=None):
        print("started", flush=True)
        return super().start(runs, engine)


def main(mode, path, scheduler=None):
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if mode == "steps":
        return die_at_every_step(path)
    if mode == "break":
        writer.Writer.tick = lambda self: self.done and signal.raise_signal(signal.SIGBREAK)
    if mode != "seldom":
        writer.CHECKPOINT_SECONDS = 0.02
    task = Announced(pause=0.02, compiling=30 * (mode == "compiling"))
    try:
        carry_out(task, square(LONG), path=path, scheduler=scheduler)
    except KeyboardInterrupt:
        os._exit(130)


if __name__ == "__main__":
    main(*sys.argv[1:])
