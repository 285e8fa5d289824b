"""Run folders of SBML cases, and count those that pass, are refused, or come out wrong.

A case is a model with its expected trajectories, in one of two layouts:

- as in the SBML Test Suite: N-sbml-l3v2.xml (any level), N-settings.txt and N-results.csv,
  judged by the tolerances in the settings;
- NAME.xml beside NAME.csv, which has a time column and a column for each id, judged to 1e-5
  of each column's largest value.
"""

import csv
import re
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import libsbml
import numpy as np

import sweep
from benchmarks import records

VERDICTS = ("passed", "refused", "failed", "wrong")
SHARE_OF_LARGEST = 1e-5


class Case(NamedTuple):
    name: str
    model: Path
    expected: Path
    settings: dict[str, str]


def cases(folder: Path) -> Iterator[Case]:
    for path in sorted(folder.rglob("*-settings.txt")):
        name = path.name.removesuffix("-settings.txt")
        settings = dict(re.findall(r"^(\w+): *(.*?) *$", path.read_text("utf-8"), re.MULTILINE))
        model = max(path.parent.glob(f"{name}-sbml-l?v?.xml"))
        yield Case(name, model, path.with_name(f"{name}-results.csv"), settings)
    for path in sorted(folder.rglob("*.xml")):
        if path.with_suffix(".csv").exists():
            yield Case(path.stem, path, path.with_suffix(".csv"), {})


def formulas(case: Case, ids: list[str]) -> list[str]:
    """A formula for each id, as the amount or the concentration that the case asks for."""
    document = libsbml.readSBMLFromFile(str(case.model))
    amounts, concentrations = (
        re.findall(r"\w+", case.settings.get(key, "")) for key in ("amount", "concentration")
    )

    def formula(name: str) -> str:
        if (species := document.getModel().getSpecies(name)) is None:
            return name
        home = document.getModel().getCompartment(species.getCompartment())
        if home.getSpatialDimensionsAsDouble() == 0 and not home.isSetSize():
            return name
        if species.getHasOnlySubstanceUnits():
            return f"{name}/{home.getId()}" if name in concentrations else name
        return f"{name}*{home.getId()}" if name in amounts else name

    return list(map(formula, ids))


def judge(case: Case, engine: str) -> tuple[str, float | None, str]:
    """The verdict, the largest error as a share of that allowed, and a remark."""
    with case.expected.open() as file:
        header, *rows = filter(None, csv.reader(file))
    table = np.array(rows, dtype=float)
    times, expected = table[:, 0], table[:, 1:]
    try:
        model = sweep.load(case.model)
        wanted = formulas(case, [name.strip() for name in header[1:]])
        outputs = {f"column_{i}": f"series({formula})" for i, formula in enumerate(wanted)}
        result = sweep.run(
            model,
            outputs=outputs,
            time=times[-1],
            times=times,
            engine=engine,
            rtol=1e-10,
            atol=1e-16,
            progress=False,
        )
    except sweep.SweepError as error:
        return "refused", None, str(error).removeprefix(f"{case.model}: ")
    found = np.stack([result[name].values.reshape(-1) for name in outputs], axis=1)
    if case.settings:
        relative, absolute = (float(case.settings[key]) for key in ("relative", "absolute"))
        allowed = absolute + relative * np.abs(expected)
    else:
        allowed = SHARE_OF_LARGEST * np.abs(expected).max(axis=0)
    same = (found == expected) | (np.isnan(found) & np.isnan(expected))
    with np.errstate(all="ignore"):
        error = float(np.where(same, 0, np.abs(found - expected) / allowed).max())
    if error <= 1:
        return "passed", error, ""
    if status := int(result["status"].max()):
        return "failed", None, f"status {status}"
    return "wrong", error, ""


def run(folder: Path, engine: str, limit: int | None) -> dict[str, Any]:
    judged = {case.name: judge(case, engine) for case in list(cases(folder))[:limit]}
    counts = Counter(verdict for verdict, _, _ in judged.values())
    errors = [error for verdict, error, _ in judged.values() if verdict == "passed" and error]
    return {
        "folder": folder.name,
        "engine": engine,
        "cases": len(judged),
        **{verdict: counts[verdict] for verdict in VERDICTS},
        "largest error / allowed": max(errors, default=0.0),
        "others": {name: found for name, found in judged.items() if found[0] != "passed"},
    }


def main() -> int:
    parser = records.options(__doc__)
    parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER")
    parser.add_argument("--engine", action="append", help="repeatable; auto by default")
    options = parser.parse_args()
    for folder in options.folders:
        if not any(cases(folder)):
            parser.error(f"{folder} holds no cases")
    warnings.simplefilter("ignore", sweep.SweepWarning)
    rows = [
        run(folder.resolve(), engine, 2 if options.quick else None)
        for folder in options.folders
        for engine in options.engine or ["auto"]
    ]
    header = [key for key in rows[0] if key != "others"]
    records.print_table(header, ([row[key] for key in header] for row in rows))
    for row in rows:
        for name, (verdict, error, remark) in row["others"].items():
            print(f"{name} on {row['engine']}: {verdict}, {remark or f'{error:.3g} x allowed'}")
    records.save("sbml_cases", {"rows": rows})
    return int(any(row["wrong"] or row["failed"] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
