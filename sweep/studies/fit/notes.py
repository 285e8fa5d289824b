"""What a fit must say in words. All of it is read from the result, so a file says it again."""

import json
import re
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.status import Status, explain
from sweep.studies.fit.doubts import FAILURES, SENTENCES, Doubt

if TYPE_CHECKING:
    import xarray as xr

_MOST_NAMED = 5
# Scatter is excessive if it is this many times the distribution's, and beyond chance.
_DISPERSION, _SIGMAS = 1.5, 3.1


def settings_of(dataset: "xr.Dataset") -> dict[str, Any]:
    """The attribute `fit`."""
    return dict(json.loads(dataset.attrs["fit"]))


def groups_of(dataset: "xr.Dataset") -> Iterator[tuple[str, "xr.Dataset"]]:
    """Each fit that has been computed, with its label, which is "" if there are no groups."""
    if "group" not in dataset.dims:
        parts = [(str(dataset["group"].item()) if "group" in dataset else "", dataset)]
    else:
        labels = dataset["group"].values
        parts = [(str(label), dataset.isel(group=i)) for i, label in enumerate(labels)]
    return (part for part in parts if not int(part[1]["status"]) & Status.NOT_COMPUTED)


def failures(dataset: "xr.Dataset") -> list[str]:
    """Why `converged` is false, where it is."""

    def sentences(fit: "xr.Dataset") -> Iterator[str]:
        yield from _sentences(int(fit["doubts"]) & FAILURES)
        if cause := explain(int(fit["status"]) & ~Status.NOT_CONVERGED):
            yield cause

    return _by_group(dataset, sentences)


def cautions(dataset: "xr.Dataset") -> list[str]:
    """What the data cannot tell, and the signs that the model or the noise does not suit them."""
    settings = settings_of(dataset)

    def sentences(fit: "xr.Dataset") -> Iterator[str]:
        if np.isnan(fit["log_likelihood"].item()):
            return
        yield from _undetermined(fit, settings)
        for name, observation in settings["observe"].items():
            if _looks_cumulative(fit, name, observation["mean"]):
                yield (
                    f'The column "{name}" never falls, so it may be cumulative, but its mean is no '
                    "running total. If it is one, fit the differences between its rows."
                )
            elif _is_overdispersed(fit, name, len(settings["free"])):
                counts = observation["distribution"] in ("poisson", "binomial")
                yield (
                    f'The column "{name}" scatters far more around the fit than its distribution '
                    "allows, so the intervals are too narrow. Look at the residuals, and try "
                    + ('"negative-binomial".' if counts else "estimating its sd or size.")
                )
        yield from _sentences(int(fit["doubts"]) & ~int(FAILURES))

    return _by_group(dataset, sentences)


def _sentences(doubts: int) -> list[str]:
    return [SENTENCES[doubt] for doubt in Doubt if doubts & doubt]


def _by_group(
    dataset: "xr.Dataset", sentences: Callable[["xr.Dataset"], Iterator[str]]
) -> list[str]:
    """Each sentence once, after the groups that it is about."""
    groups: dict[str, list[str]] = {}
    for label, fit in groups_of(dataset):
        for sentence in sentences(fit):
            groups.setdefault(sentence, []).append(label)
    return [f"{_listed(labels)}: {text}" if labels[0] else text for text, labels in groups.items()]


def _listed(names: list[str]) -> str:
    if len(names) > _MOST_NAMED + 1:
        names = [*names[:_MOST_NAMED], f"{len(names) - _MOST_NAMED:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _undetermined(fit: "xr.Dataset", settings: dict[str, Any]) -> Iterator[str]:
    labels, best = fit["parameter"].values, fit["best"].values
    if undefined := [str(name) for name in labels[~np.isfinite(best)]]:
        yield f"At the best values, {_listed(undefined)} has no finite value, and so no interval."
    unknown = ~fit["identifiable"].values & np.isfinite(best)
    if settings["method"] == "posterior" or not settings["intervals"]:
        if names := [str(name) for name in labels[unknown]]:
            cause = "the likelihood is flat, or a bound is near"
            cause = "the priors decide part of the answer" if "draws" in fit else cause
            yield f"The data alone cannot determine {_listed(names)}: {cause}."
        return
    kinds: dict[str, list[str]] = {}
    for name, *ends in zip(
        labels[unknown], fit["lower"].values[unknown], fit["upper"].values[unknown], strict=True
    ):
        spec = settings["free"].get(name, {})
        low, high = ends[0] == spec.get("from"), ends[1] == spec.get("to")
        if low or high:
            what = "how small or large" if low and high else f"how {'small' if low else 'large'}"
            text = f"The data cannot tell {what} {{}} may be: the interval reaches a bound."
        elif np.isfinite(ends).all():
            text = "The data cannot determine {}: the interval ends only where a range does."
        else:
            continue
        kinds.setdefault(text, []).append(str(name))
    for text, names in kinds.items():
        yield text.format(_listed(names))


def _looks_cumulative(fit: "xr.Dataset", name: str, mean: str) -> bool:
    """New cases may rise for a while too, but running totals level off, or rise for long."""
    y, fitted = fit[f"observed_{name}"].values, fit[f"fitted_{name}"].values
    seen = ~np.isnan(y)
    y, fitted, times = y[seen], fitted[seen], fit["time"].values[seen]
    rises = np.diff(y) / np.diff(times)
    if len(y) < 5 or (rises < 0).any() or np.count_nonzero(rises) < 3:
        return False
    if "per_interval" not in mean:
        return bool(fitted[-1] < 0.9 * fitted.max())
    is_named_so = re.search("cum|total", name, re.IGNORECASE)
    return bool(rises[-1] < rises.max() / 2 or len(y) >= 20 or is_named_so)


def _is_overdispersed(fit: "xr.Dataset", name: str, free: int) -> bool:
    """Pearson's chi-square, against Wilson and Hilferty's approximation of its distribution."""
    residuals = fit[f"residual_{name}"].values
    # One case where hardly any is expected has a huge residual, and says little of the rest.
    squares = np.minimum(residuals[~np.isnan(residuals)] ** 2, 16)
    if (degrees := len(squares) - free) < 1:
        return False
    ratio, variance = squares.sum() / degrees, 2 / (9 * degrees)
    return bool(ratio > _DISPERSION and np.cbrt(ratio) > 1 - variance + _SIGMAS * np.sqrt(variance))
