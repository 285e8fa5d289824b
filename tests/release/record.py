"""Writes the results and records in `data/`. They are evidence, so only the release may run this:

PYTHONPATH=CHECKOUT_OF_ade1a39 python tests/release/record.py
"""

import json
import os
import warnings
from pathlib import Path
from unittest import mock

import released

import sweep


def interrupt(line):
    """Run a command as if Ctrl-C came after its first rows."""
    from sweep.store.writer import Writer

    with mock.patch.object(Writer, "tick", lambda writer: _stop_if(writer.done)):
        released.command(line, exits=130)


def _stop_if(condition):
    if condition:
        raise KeyboardInterrupt


def save(name, record):
    text = json.dumps(record, indent=1)
    Path(f"{name}.json").write_text(text + "\n", encoding="utf-8")


def result(name):
    (interrupt if name in released.UNFINISHED else released.command)(released.MADE_BY[name])
    with sweep.open_result(f"{name}.h5") as opened:
        return {
            "contents": released.contents(opened),
            "figures": list(sweep.plot(opened)),
            "csv": released.exported(name),
            "json": released.keys(json.loads(released.command(f"show {name}.h5 --json").stdout)),
        }


if __name__ == "__main__":
    assert not Path(sweep.__file__).is_relative_to(Path(__file__).resolve().parents[2])
    os.chdir(released.DATA)
    warnings.simplefilter("ignore", sweep.SweepWarning)
    for old in Path().glob("*.h5*"):
        old.unlink()
    save("results", {name: result(name) for name in released.MADE_BY})
    save("hashes", {model: released.model_hash(model) for model in released.MODELS})
    save("rows", {kind: released.rows(kind) for kind in released.SAMPLES})
    printed = {line: json.loads(released.command(line).stdout) for line in released.JSON_COMMANDS}
    Path("bench.json").unlink()
    interface = {
        "names": sweep.__all__,
        "status": {flag.name: flag.value for flag in sweep.Status},
        "functions": released.functions(),
        "objects": released.objects(),
        "commands": released.commands(),
        "json": {line.split()[0]: released.keys(value) for line, value in printed.items()},
    }
    save("interface", interface)
