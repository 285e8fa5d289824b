"""Counting the runs that failed, and saying why."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from sweep.status import EXPLANATIONS, Status


@dataclass
class Tally:
    """How many runs have each status other than 0."""

    counts: Counter[int] = field(default_factory=Counter)

    @classmethod
    def of(cls, status: np.ndarray) -> Tally:
        if not status.any():
            return cls()
        counts = np.bincount(status.reshape(-1))
        return cls(Counter({int(s): int(counts[s]) for s in np.flatnonzero(counts) if s}))

    @classmethod
    def total(cls, statuses: Iterable[np.ndarray]) -> Tally:
        """The failures in a result; a row that is not computed yet is not one."""
        tally = cls()
        for status in statuses:
            tally.counts += cls.of(status).counts
        del tally.counts[Status.NOT_COMPUTED]
        return tally

    @property
    def failed(self) -> int:
        return self.counts.total()

    def causes(self) -> list[tuple[Status, int]]:
        """Each flag with its number of runs, the commonest first. A run may have several."""
        runs = {flag: sum(n for s, n in self.counts.items() if s & flag) for flag in Status}
        return sorted(((flag, n) for flag, n in runs.items() if n), key=lambda item: -item[1])

    def message(self, runs: int) -> str:
        parts = ["The run failed." if runs == 1 else f"{self.failed:,} of {runs:,} runs failed."]
        for flag, count in self.causes():
            cause, cure = EXPLANATIONS[flag]
            where = "Here" if runs == 1 else f"In {count:,},"
            parts.append(f"{where} {cause} (status {flag.value}). {cure}")
        return " ".join(parts)
