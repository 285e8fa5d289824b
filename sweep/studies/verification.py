"""How far a result can be trusted: its checksums, and a second computation of its values."""

import dataclasses
import warnings
from collections.abc import Mapping
from contextlib import closing
from typing import Any

from sweep.errors import SweepError, SweepWarning, located
from sweep.formats.loading import Source
from sweep.store import read
from sweep.store.damage import CURE, described
from sweep.studies.findings import Scrutiny, Verification
from sweep.studies.options import FilePath
from sweep.studies.record import ModelSource
from sweep.studies.registry import STUDIES


def verify(
    path: FilePath,
    *,
    model: Source | None = None,
    changes: Mapping[str, Any] | None = None,
    runs: int = 100,
    seed: int = 0,
    tolerance: float | None = None,
) -> Verification:
    """Check the result at `path` for damage, and have its study compute a sample of it again.

    `changes` are keywords for `load`, for what a result cannot store: values set to formulas.
    """
    with closing(read(path, guarded=False)) as result:
        damage = result.damage() if result.damage else None
        try:
            with located(path), warnings.catch_warnings():
                # Failures and the engine are read from the results.
                warnings.simplefilter("ignore", SweepWarning)
                if (kind := result.attrs["kind"]) not in STUDIES:
                    raise SweepError(
                        f"this is a {kind} result, which this release cannot compute again. Give "
                        f"one of these kinds: {', '.join(STUDIES)}."
                    )
                source, scrutiny = (
                    ModelSource(model, changes or {}),
                    Scrutiny(runs, seed, tolerance),
                )
                found = STUDIES[kind].verify(result, source, scrutiny)
        except Exception as error:
            if not damage:
                raise
            # A damaged record can fail in any way, and the damage is what the user must hear of.
            raise SweepError(
                f"{described(str(path), damage)} {CURE} (No second computation: {error})"
            ) from error
    return dataclasses.replace(found, damage=damage)
