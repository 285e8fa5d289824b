"""How far a result can be trusted: its checksums, and a second computation of its values."""

import dataclasses
import importlib
import warnings
from collections.abc import Mapping
from contextlib import closing
from typing import Any

from sweep.errors import SweepError, SweepWarning, located
from sweep.experiment.verification.findings import LEAST_ATOL, Comparison, Request, Verification
from sweep.experiment.verification.record import Source
from sweep.store import read
from sweep.store.damage import CURE, described

__all__ = ["LEAST_ATOL", "Comparison", "Verification", "verify"]

# The module that computes each kind of result again.
_MODULES = {
    "sweep": "sweeps",
    "sensitivity": "sweeps",
    "control": "control",
    "bifurcation": "bifurcation",
}


def verify(
    path: Any,
    *,
    model: Any = None,
    changes: Mapping[str, Any] | None = None,
    runs: int = 100,
    seed: int = 0,
    tolerance: float | None = None,
) -> Verification:
    """`changes` are keywords for `load`, for what a result cannot store: values set to formulas."""
    with closing(read(path, guarded=False)) as result:
        damage = result.damage() if result.damage else None
        try:
            with located(path), warnings.catch_warnings():
                # Failures and the engine are read from the results.
                warnings.simplefilter("ignore", SweepWarning)
                if (kind := result.attrs["kind"]) not in _MODULES:
                    raise SweepError(
                        f"this is a {kind} result, which this release cannot compute again. Give "
                        f"one of these kinds: {', '.join(_MODULES)}."
                    )
                module = importlib.import_module(f"{__name__}.{_MODULES[kind]}")
                source, request = Source(model, changes or {}), Request(runs, seed, tolerance)
                found: Verification = module.verify(result, source, request)
        except Exception as error:
            if not damage:
                raise
            # A damaged record can fail in any way, and the damage is what the user must hear of.
            raise SweepError(
                f"{described(path, damage)} {CURE} (No second computation: {error})"
            ) from error
    return dataclasses.replace(found, kind=kind, damage=damage)
