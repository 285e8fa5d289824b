"""What a verification finds, and the measure of disagreement."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sweep.store.result import Damage

# With this, a state keeps its digits however small it gets.
LEAST_ATOL = 1e-300


@dataclass(frozen=True)
class Scrutiny:
    """The size and seed of the sample, and the largest disagreement to accept, if one is given."""

    runs: int
    seed: int
    tolerance: float | None

    def limit(self, rtol: float) -> float:
        """The largest disagreement to accept in a result that was solved to `rtol`."""
        return self.tolerance or float(np.clip(1000 * rtol, 1e-7, 1e-2))


@dataclass(frozen=True)
class Comparison:
    """One output. The rest describes its worst run, and is None if no run could be compared."""

    name: str
    formula: str
    compared: int
    disagreement: float | None = None
    stored: float | str | None = None
    again: float | str | None = None
    where: Mapping[str, float] | None = None
    # Whether `again` is right only with LEAST_ATOL.
    needs_least_atol: bool = False


@dataclass(frozen=True)
class Verification:
    """What `verify` finds: a comparison for each output, and the state of the file."""

    # How many were checked, and whether they are runs or points.
    runs: int
    tolerance: float
    outputs: list[Comparison]
    # How they were checked, and what to try if they disagree, in words for the user.
    how: str
    cure: str
    unit: str = "run"
    # The engines of the second solve and of the first, and the tolerance of the second.
    engine: str = ""
    stored_engine: str = ""
    rtol: float = 0.0
    # Runs that the result marks as failed, and those of them that succeed in the second solve.
    failed: int = 0
    recovered: int = 0
    # Good runs for which the second solve reached its step limit.
    unchecked: int = 0
    # What was left out or assumed, as sentences.
    notes: Sequence[str] = ()
    # Where the file does not match its checksums; None if it has none.
    damage: Sequence[Damage] | None = None

    @property
    def doubtful(self) -> list[Comparison]:
        return [c for c in self.outputs if (c.disagreement or 0) > self.tolerance]

    @property
    def agrees(self) -> bool:
        return any(c.compared for c in self.outputs) and not self.doubtful and not self.damage


def counted(count: int, unit: str = "run") -> str:
    """A number with its noun, such as "1 run" or "1,000 runs"."""
    return f"{count:,} {unit}{'s' * (count != 1)}"


def gaps_between(values: np.ndarray, reference: np.ndarray, floor: float) -> np.ndarray:
    """|value - reference| / (|reference| + floor); infinite where only one of them is NaN."""
    sizes = np.abs(reference[np.isfinite(reference)])
    # Next to a zero of the output, only its usual size can say what is small.
    floor += 0.01 * (np.median(sizes) if sizes.size else 0) + np.finfo(float).tiny
    with np.errstate(all="ignore"):
        gaps = np.abs(values - reference) / (np.abs(reference) + floor)
    same = (values == reference) | (np.isnan(values) & np.isnan(reference))
    return np.select([same, np.isnan(gaps)], [0, np.inf], gaps)


def worst_of(
    name: str,
    formula: str,
    gaps: np.ndarray,
    first: np.ndarray,
    again: np.ndarray,
    rows: Mapping[str, np.ndarray],
    lost: np.ndarray | None = None,
) -> Comparison:
    """The arrays have a row for each run. `gaps` is negative where nothing is compared."""
    if not (compared := int((gaps >= 0).reshape(len(gaps), -1).any(axis=1).sum())):
        return Comparison(name, formula, 0)
    worst = np.unravel_index(gaps.argmax(), gaps.shape)
    where = {key: float(values[worst[0]]) for key, values in rows.items()}
    disagreement, stored, second = (float(values[worst]) for values in (gaps, first, again))
    return Comparison(
        name,
        formula,
        compared,
        disagreement,
        stored,
        second,
        where,
        lost is not None and bool(lost[worst]),
    )
