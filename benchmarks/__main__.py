"""Run every benchmark, each in a process of its own, and list all the targets."""

import json
import subprocess
import sys

from benchmarks import records

NAMES = (
    "peers",
    "size",
    "elasticities",
    "control",
    "sensitivity",
    "fitting",
    "stochastic",
    "lockdown",
    "scale",
    "first_answer",
)


def main() -> None:
    quick = ["--quick"] if records.options(__doc__).parse_args().quick else []
    targets, failed = [], []
    for name in NAMES:
        print(f"## {name}\n", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *quick]).returncode:
            failed.append(name)
        else:
            targets += json.loads(records.place(f"{name}.json").read_text("utf-8")).get(
                "targets", []
            )
    print("## all targets\n")
    records.print_targets(targets)
    if failed:
        sys.exit(f"These benchmarks failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
