"""The estimates of a fit, and how well it went."""

import dataclasses

import xarray as xr

from sweep.report.names import Symbol
from sweep.report.tables import ReportTable
from sweep.studies.fit.notes import groups_of, settings_of

_MOST_PRINTED = 60


def tables(dataset: xr.Dataset) -> dict[str, ReportTable]:
    """`estimates`, with a row for each free value and output, and `quality`."""
    settings, groups = settings_of(dataset), list(groups_of(dataset))
    is_posterior, level = "draws" in dataset, f"{100 * settings['level']:g}%"
    has_intervals = is_posterior or settings["intervals"]
    keys = ["estimate", *["lower", "upper"] * has_intervals, "identifiable"]
    keys += ["rhat", "ess"] * is_posterior
    measures = ["log_likelihood", "aic", "converged", "starts_agreeing"]
    measures += [f"sd_{name}" for name in settings["observe"] if f"sd_{name}" in dataset]
    estimates, quality = [], []
    for label, fit in groups:
        columns = [fit[key].values.tolist() for key in keys]
        for name, *cells in zip(fit["parameter"].values, *columns, strict=True):
            estimates.append([label, Symbol(str(name)), *map(_cell, keys, cells, strict=True)])
        cells = [_cell(key, fit[key].item()) for key in measures]
        cells[3] = f"{cells[3]} of {settings['starts']}"
        quality.append([label, *cells])
    if is_posterior:
        caption = f"Posterior medians, with central {level} intervals"
    else:
        caption = (
            "Maximum likelihood estimates" + f", with {level} profile intervals" * has_intervals
        )
    titles = {"rhat": "R-hat", "ess": "effective draws", "aic": "AIC"}
    titles |= {"log_likelihood": "log-likelihood", "starts_agreeing": "starts agreeing"}
    first, second = ([titles.get(key, key) for key in some] for some in (keys, measures))
    found = {
        "estimates": ReportTable(["group", "parameter", *first], estimates, caption),
        "quality": ReportTable(["group", *second], quality, "The best fit", digits=6),
    }
    return {name: table.trimmed() for name, table in found.items() if table.rows}


def summary(dataset: xr.Dataset) -> list[ReportTable | str]:
    """The tables, cut short where there are many groups."""
    blocks: list[ReportTable | str] = []
    for table in tables(dataset).values():
        most = _MOST_PRINTED if "group" in dataset.dims else len(table.rows)
        blocks.append(dataclasses.replace(table, rows=table.rows[:most]))
        if (more := len(table.rows) - most) > 0:
            blocks.append(f"And {more:,} more rows, which sweep export and sweep report give.")
    return blocks


def _cell(key: str, value: float) -> object:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value == value and key in ("rhat", "ess"):
        return round(value, 3) if key == "rhat" else round(value)
    return value
