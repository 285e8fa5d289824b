"""What a verification finds, and the measure of disagreement."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sweep.store.damage import Damage

# With this, a state keeps its digits however small it gets.
LEAST_ATOL = 1e-300


@dataclass(frozen=True)
class Request:
    """The size and seed of the sample, and the largest disagreement to accept, if one is given."""

    runs: int
    seed: int
    tolerance: float | None

    def limit(self, rtol: float) -> float:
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
    runs: int
    engine: str
    stored_engine: str
    rtol: float
    tolerance: float
    outputs: list[Comparison]
    # Runs that the result marks as failed, and those of them that succeed now.
    failed: int
    recovered: int
    # Good runs for which the second solve reached its step limit.
    unchecked: int
    kind: str = "sweep"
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
