"""Run folders of stochastic SBML cases, and judge each by its suite's own statistical test.

The layout is that of the SBML Test Suite, whose results give each species' true mean mu and
standard deviation sigma at each time. With the sample's m and s from n replicates,
Z = sqrt(n) (m - mu)/sigma and Y = sqrt(n/2) (s^2/sigma^2 - 1) must lie in the ranges of the
settings (Evans, Gillespie and Wilkinson, Bioinformatics 24, 2008).

A right sampler leaves a range now and then. So a case that does is run with the next seed, and is
wrong only if the same statistic of a species is out at the same time again. Y assumes a normal
distribution; where the sample's kurtosis shows that the range is too narrow, Y is scaled by it.
"""

import ast
import csv
import sys
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

import sweep
from benchmarks import records
from benchmarks.sbml_cases import Case, cases, formulas

VERDICTS = ("passed", "passed with the next seed", "refused", "failed", "wrong")
# Beyond this kurtosis, the suite's range for Y is less than three of its standard errors.
HEAVY = 1 + 2 * (5 / 3) ** 2


class Outcome(NamedTuple):
    """Where a sample is out of range, as (statistic, species, time), and its largest statistics."""

    outside: set[tuple[str, str, float]]
    z: float
    y: float
    is_heavy: bool


def sampled(case: Case, replicates: int, seed: int) -> Outcome | int:
    """The outcome, or the status of replicates that failed."""
    with case.expected.open() as file:
        header, *rows = filter(None, csv.reader(file))
    table = dict(zip(map(str.strip, header), np.array(rows, dtype=float).T, strict=True))
    times, *_ = table.values()
    ids = [name.removesuffix("-mean") for name in table if name.endswith("-mean")]
    outputs = {f"column_{i}": f"series({x})" for i, x in enumerate(formulas(case, ids))}
    keys = {"replicates": replicates, "seed": seed}
    timing = {"time": times[-1], "times": times}
    result = sweep.run(case.model, None, outputs, stochastic=keys, progress=False, **timing)
    if status := int(result["status"].max()):
        return status
    outside, largest, is_heavy = set(), {"Z": 0.0, "Y": 0.0}, False
    for name, output in zip(ids, outputs, strict=True):
        x, mu, sigma = result[output].values, table[f"{name}-mean"], table[f"{name}-sd"]
        is_sure = sigma == 0
        outside |= {("value", name, t) for t in times[is_sure & (x != mu).any(axis=0)]}
        x, mu, sigma, when = x[:, ~is_sure], mu[~is_sure], sigma[~is_sure], times[~is_sure]
        z = replicates**0.5 * (x.mean(axis=0) - mu) / sigma
        y = (replicates / 2) ** 0.5 * (x.var(axis=0, ddof=1) / sigma**2 - 1)
        kurtosis = ((x - mu) ** 4).mean(axis=0) / sigma**4
        y_limit = ast.literal_eval(case.settings["sdRange"])[1]
        is_heavy |= bool(((kurtosis > HEAVY) & (abs(y) > y_limit)).any())
        y = np.where(kurtosis > HEAVY, y / np.sqrt(abs(kurtosis - 1) / 2), y)
        for key, values, limits in ("Z", z, "meanRange"), ("Y", y, "sdRange"):
            low, high = ast.literal_eval(case.settings[limits])
            outside |= {(key, name, t) for t in when[~((low < values) & (values < high))]}
            largest[key] = max(largest[key], abs(values).max(initial=0))
    return Outcome(outside, largest["Z"], largest["Y"], is_heavy)


def judge(case: Case, replicates: int, seed: int) -> tuple[str, str]:
    """The verdict, and a remark."""
    try:
        first = sampled(case, replicates, seed)
    except sweep.SweepError as error:
        return "refused", str(error).removeprefix(f"{case.model}: ")
    if isinstance(first, int):
        return "failed", f"status {first}"
    scaled = "Y is scaled for a heavy tail" * first.is_heavy
    if not first.outside:
        return "passed", scaled
    remark = f"{len(first.outside)} out of range, |Z| to {first.z:.2f}, |Y| to {first.y:.2f}"
    second = sampled(case, replicates, seed + 1)
    is_wrong = isinstance(second, int) or first.outside & second.outside
    return "wrong" if is_wrong else VERDICTS[1], "; ".join(filter(None, [remark, scaled]))


def main() -> int:
    parser = records.options(__doc__)
    parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER")
    parser.add_argument("--replicates", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    found = [x for folder in options.folders for x in cases(folder) if "meanRange" in x.settings]
    if not found:
        parser.error("there is no stochastic case there")
    judged = {
        case.name: judge(case, options.replicates, options.seed)
        for case in found[: 2 if options.quick else None]
    }
    counts = Counter(verdict for verdict, _ in judged.values())
    row = {"cases": len(judged), "replicates": options.replicates}
    row |= {verdict: counts[verdict] for verdict in VERDICTS}
    records.print_table(list(row), [list(row.values())])
    remarks = {name: pair for name, pair in judged.items() if pair[1]}
    for name, (verdict, remark) in remarks.items():
        print(f"{name}: {verdict}, {remark}")
    records.save("stochastic_cases", row | {"seed": options.seed, "others": remarks})
    return int(bool(counts["wrong"] or counts["failed"]))


if __name__ == "__main__":
    sys.exit(main())
