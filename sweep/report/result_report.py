"""The report of a result file: what was asked, what came out, and how to get it again."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from sweep.formats import from_record
from sweep.model import Flat, Model
from sweep.report.document import Document, Listing, Notice, Section, Text, attempt, listed
from sweep.report.drawing import draw
from sweep.report.figures.labels import recorded, units, whole_name
from sweep.report.figures.reading import (
    assumptions,
    run_count,
    statistics,
    tally,
    varied,
)
from sweep.report.kinds import presentation_of
from sweep.report.model_sections import add_equations
from sweep.report.names import Symbol
from sweep.report.presentation import Presentation
from sweep.report.tables import ReportTable
from sweep.status import Status, explain
from sweep.store import negative

_MOST_LISTED = 20_000


def result_report(dataset: xr.Dataset, path: str) -> Document:
    """`path` names the file in the commands that the report gives."""
    name = recorded(dataset, "model").get("name", "a model")
    presentation = presentation_of(dataset.attrs["kind"])
    results = _results(dataset, presentation, path)
    opening = []
    if not dataset.attrs["complete"]:
        done, runs = dataset.attrs["runs_done"], dataset.attrs["runs"]
        text = (
            f"UNFINISHED: {done:,} of {runs:,} runs are done, and all below is about those alone."
        )
        opening.append(Notice(text, " Run the same command again to resume."))
    statement, model = _model(dataset)
    sections = [statement, _experiment(dataset), *presentation.derivations(dataset, model)]
    sections += [results, _provenance(dataset, path)]
    return Document(f"{presentation.title} of {name}", opening, sections)


def _model(dataset: xr.Dataset) -> tuple[Section, Model | None]:
    """The section, and the model if it can be rebuilt."""
    section, record, model = Section("Model"), recorded(dataset, "model"), None
    names = [f"{state}(0)" for state in record.get("states", ())]
    with attempt(section, "The equations are not typeset"):
        if model := _rebuilt(section, record):
            names = [*Flat(model).parameters.labels, *names]
            add_equations(section, Flat(model), with_values=False)
    about, controls = record.get("descriptions", {}), recorded(dataset, "control").get("bounds", ())
    design = recorded(dataset, "design")
    moving = {*varied(dataset), *design.get("vary", ()), *controls, design.get("by")}
    fixed = dict(_numbers(recorded(dataset, "fixed")))

    def moves(name: str) -> bool:
        return bool({name, whole_name(name) + "(0)" * name.endswith("(0)")} & moving)

    rows = [
        [Symbol(name), value, units(dataset, name), about.get(whole_name(name), "")]
        for name, value in fixed.items()
        if not moves(name)
    ]
    if rows:
        columns = ["name", "value", "units", "meaning"]
        section.add(fixed=ReportTable(columns, rows, "The fixed values.", 6).trimmed())
    following = [Symbol(name) for name in names if name not in fixed and not moves(name)]
    if following and "fixed" in dataset.attrs:
        section.add(Text("Worked out by a formula in each run: ", *listed(following), "."))
    return section, model


def _rebuilt(section: Section, record: Mapping[str, Any]) -> Model | None:
    """The model of the record. If there is none, the section gets its source instead."""
    source, model = str(record.get("source", "")), from_record(record)
    if model is not None and Flat(model).record()["source"] == source:
        section.add(*(Text(text) for text in (model.description, model.citation) if text))
        return model
    if source:
        section.add(Text("The model as it was stored. Stored code is shown, and never run."))
        section.add(Listing(source[:_MOST_LISTED] + "\n…" * (len(source) > _MOST_LISTED)))
    return None


def _numbers(values: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """Each single number under its address."""
    found = []
    for key, value in values.items():
        name, array = key.removesuffix("(0)"), np.asarray(value)
        for index in np.ndindex(array.shape):
            place = str(list(index)).replace(" ", "") if index else ""
            found.append((name + place + key[len(name) :], array[index].item()))
    return found


def _experiment(dataset: xr.Dataset) -> Section:
    section, design = Section("Experiment"), recorded(dataset, "design")
    if rows := [
        [
            Symbol(name),
            *statistics(dataset[name], "min", "max"),
            units(dataset, name),
            _chosen(given),
        ]
        for name, given in design.get("vary", {}).items()
        if name in dataset.variables
    ]:
        columns = ["name", "least", "greatest", "units", "chosen as"]
        how = _how({"design": design.get("kind")} | {k: design.get(k) for k in ("seed", "by")})
        runs = f", in {run_count(dataset):,} runs ({how})" if "status" in dataset else ""
        caption = f"The varied values{runs}."
        section.add(varied=ReportTable(columns, rows, caption).trimmed())
    settings = [
        [f"{group}: {key}", _how(value)]
        for group in (dataset.attrs["kind"], "time", "solver")
        for key, value in recorded(dataset, group).items()
        if key not in ("hash", "guess") and value not in (None, [], {})
    ]
    if not recorded(dataset, "time") and dataset.attrs.get("time", "null") != "null":
        span = np.ravel(json.loads(dataset.attrs["time"])).tolist()
        settings.insert(0, ["time", " to ".join(map(_how, span))])
    if settings:
        section.add(settings=ReportTable(["setting", "value"], settings, "The settings."))
    return section


def _chosen(given: Mapping[str, Any]) -> str:
    """An axis or a distribution in words, such as "uniform, from 0.15 to 0.25"."""
    rest = dict(given)
    words = [rest.pop("distribution", "")]
    words.append(" ".join(f"{k} {_how(rest.pop(k))}" for k in ("from", "to") if k in rest))
    words.append(f"{rest.pop('count')} values" if "count" in rest else "")
    scale = rest.pop("scale", "linear")
    words.append({"linear": "", "log": "log scale"}.get(scale, scale))
    return ", ".join(filter(None, [*words, _how(rest) if rest else ""])) or "listed"


def _how(given: object) -> str:
    if isinstance(given, float):
        return f"{given:.8g}"
    if isinstance(given, Mapping):
        return ", ".join(f"{k} {_how(v)}" for k, v in given.items() if v is not None) or "listed"
    text = given if isinstance(given, str) else json.dumps(given, ensure_ascii=False)
    return text if len(text) <= 300 else text[:300] + "…"


def _results(dataset: xr.Dataset, presentation: Presentation, path: str) -> Section:
    section = Section("Results")
    failures = tally(dataset)
    del failures.counts[Status.NOT_COMPUTED]
    if rows := [[count, flag.value, explain(flag)] for flag, count in failures.causes()]:
        section.add(Notice(f"{failures.failed:,} of {run_count(dataset):,} runs failed."))
        columns = ["runs", "status", "cause, and what to try"]
        section.add(failures=ReportTable(columns, rows, "The failed runs."))
    if text := negative.notice(dataset.attrs):
        section.add(Notice(text))
    section.add(*map(Notice, assumptions(dataset)))
    if dataset.attrs["complete"]:
        section.add(*map(Notice, presentation.notes(dataset)))
    section.add_named(presentation.tables(dataset))
    figures = draw(dataset)
    section.add_named(figures)
    if figures:
        section.reproduced_by("plot", path, "-o", "figure.pdf")
    else:
        section.add(Notice("There is no figure: each output is a single number."))
    section.reproduced_by("export", path, "-o", "result.csv")
    return section


def _provenance(dataset: xr.Dataset, path: str) -> Section:
    section, attrs = Section("Reproducing this result"), dataset.attrs
    experiment = str(attrs.get("experiment", ""))
    if experiment.startswith("sweep "):
        section.add(Text("It came from this command:"), Listing(experiment))
    elif experiment:
        section.add(Text("Save this as experiment.toml, beside any file that it names:"))
        section.add(Listing(experiment))
        section.reproduced_by("run", "experiment.toml", "-o", "again.h5")
    else:
        section.add(Text("It was computed from Python, with the values and settings above."))
    keys = ("created", "engine", "device", "seed", "model_hash")
    rows = [[key, str(attrs[key])] for key in keys if key in attrs]
    rows.append(["versions", _how(recorded(dataset, "versions"))])
    section.add(provenance=ReportTable(["record", "value"], rows, "What computed it."))
    section.reproduced_by("show", path)
    return section
