"""The analysis section of a modelling paper, for any model."""

import functools
import itertools
import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import xarray as xr

from sweep.analysis.equilibria.analyser import Analyser, Analysis
from sweep.analysis.r0.critical import critical as critical_value
from sweep.analysis.r0.extinction import NAME, BranchingProcess, check_counts
from sweep.analysis.theory.theory import Theory
from sweep.design import grid
from sweep.engines.options import Solver
from sweep.errors import SweepError
from sweep.model import Address, Flat, Inputs, Model
from sweep.outputs.plan import Times
from sweep.report import analysis_tables, stability_sections, theory_sections
from sweep.report.document import Document, Section, Subheading, Text, attempt
from sweep.report.drawing import draw
from sweep.report.figures import style
from sweep.report.figures.elasticity import ranked, tornado
from sweep.report.flow_diagram.diagram import add_flow_diagram
from sweep.report.kinds.bifurcation import tables as bifurcation_tables
from sweep.report.model_sections import add_equations, add_r0, add_values
from sweep.report.names import Symbol, with_symbols
from sweep.report.rendering import Renderer
from sweep.report.tables import ReportTable
from sweep.studies.bifurcation.compute import bifurcate
from sweep.studies.elasticities import TOLERANCES, elasticities
from sweep.studies.options import RunOptions
from sweep.studies.sweep.compute import prepare, simulate
from sweep.waiting import stage

_POINTS, _MAP_SIDE, _WIDEST_JACOBIAN = 401, 120, 6
# These are written first, so that their figures are rendered while the rest is derived.
_FIRST = ("Elasticities", "Map of R0", "Trajectories")


def model_report(
    model: Model,
    words: Sequence[str],
    *,
    time: Times | None = None,
    by: str | None = None,
    renderer: Renderer | None = None,
) -> Document:
    """`words` are the model and its flags with their values, for the commands in the report.

    A `renderer` gets each figure as soon as its section is written.
    """
    author = _Author(model, words, time, by)
    writers = {
        "Flow diagram": author.flow_diagram,
        "Equations": author.equations,
        "States and parameters": author.values,
        "Well-posedness": author.well_posedness,
        "Basic reproduction number": author.r0,
        "Equilibria": author.equilibria,
        "Local stability": author.local_stability,
        "Global stability": author.global_stability,
        "Trajectories": author.trajectories,
        "Elasticities": author.elasticities,
        "Bifurcation diagram": author.bifurcation,
        "Map of R0": author.r0_map,
    }
    sections = {title: Section(title) for title in writers}
    for title in dict.fromkeys([*_FIRST, *writers]):
        with stage(title), attempt(sections[title]), style.settings():
            writers[title](sections[title])
        if renderer:
            renderer.begin(sections[title].figures)
    opening = [Text(text) for text in (model.description, model.citation) if text]
    if preset := author.flat.record().get("preset"):
        opening.append(Text(f'The values start from the preset "{preset}".'))
    return Document(f"Analysis of {model.name}", opening, list(sections.values()))


class _Author:
    """A method for each section. One that does not apply raises `SweepError` with the reason."""

    def __init__(
        self, model: Model, words: Sequence[str], time: Times | None, by: str | None
    ) -> None:
        self.model, self.flat, self.words = model, Flat(model), words
        self.span = self.flat.span(time)
        self.by = ["--by", by] if by else []
        self.study = Analyser(self.flat, by)
        self.theory = Theory(self.study)

    @functools.cached_property
    def analysis(self) -> Analysis:
        return self.study.analysis()

    @functools.cached_property
    def r0_elasticities(self) -> dict[str, xr.Dataset]:
        """By the formula of R0, or of each pathogen's if there are several."""
        self._need_r0()
        if not self.flat.p.size:
            raise SweepError("The model has no parameters.")
        names = [f"R0({name})" for name in self.flat.pathogens]
        names = names if len(names) > 1 else ["R0()" if "R0" in self.flat.names else "R0"]
        options = RunOptions(solver=Solver.of(TOLERANCES))
        return {name: elasticities(self.model, name, None, options) for name in names}

    def flow_diagram(self, section: Section) -> None:
        add_flow_diagram(section, self.flat)

    def equations(self, section: Section) -> None:
        add_equations(section, self.flat)

    def values(self, section: Section) -> None:
        add_values(section, self.flat)

    def well_posedness(self, section: Section) -> None:
        theory_sections.add_well_posedness(section, self.theory)

    def r0(self, section: Section) -> None:
        if self.study.refusal:
            raise SweepError(self.study.refusal)
        add_r0(section, self.study.threshold, self.theory.r0)
        section.add(self._extinction())
        section.reproduced_by("analyze", *self.words)

    def equilibria(self, section: Section) -> None:
        analysis = self.analysis
        # The model's warnings reach the section by themselves.
        checks = [s for s in analysis_tables.checks(analysis) if s not in analysis.warnings]
        section.add(Text(*with_symbols(" ".join(checks))))
        if not analysis.equilibria:
            raise SweepError("No non-negative equilibrium was found.")
        section.add(equilibria=analysis_tables.equilibria(analysis))
        theory_sections.add_equilibria(section, self.theory, analysis)
        section.reproduced_by("analyze", *self.words)

    def local_stability(self, section: Section) -> None:
        analysis = self.analysis
        if not analysis.equilibria:
            raise SweepError("No non-negative equilibrium was found.")
        stability_sections.add_local(section, self.theory, analysis)
        for title, found in zip(analysis_tables.titles(analysis), analysis.equilibria, strict=True):
            sentences = analysis_tables.stability(found)[0]
            section.add(
                Subheading(f"At the model's values: {title}"),
                Text(*with_symbols(" ".join(sentences))),
            )
            if len(found.state) <= _WIDEST_JACOBIAN:
                section.add_named({f"{title}-jacobian": analysis_tables.jacobian(found)})
            section.add_named({f"{title}-eigenvalues": analysis_tables.spectrum(found)})
        section.reproduced_by("analyze", *self.words)

    def global_stability(self, section: Section) -> None:
        self._need_r0()
        stability_sections.add_global(section, self.theory, self.analysis)

    def trajectories(self, section: Section) -> None:
        run = simulate(self.model, RunOptions(time=self.span, points=_POINTS)).to_dataset()
        section.add_named(draw(run))
        span = "--time={:.15g}:{:.15g}".format(*self.span)
        section.reproduced_by("simulate", *self.words, span, f"--points={_POINTS}", "-o", "run.h5")
        section.reproduced_by("plot", "run.h5", "-o", "trajectories.pdf")

    def elasticities(self, section: Section) -> None:
        found = self.r0_elasticities
        section.add(
            Text(
                "An elasticity, or normalised sensitivity index, is the relative change in R0 for "
                "a relative change in one value: at −0.5, raising the value by 1% lowers R0 by "
                "about 0.5%."
            )
        )
        for name, dataset in found.items():
            rows = [
                [Symbol(key), self._value(key), elasticity] for key, elasticity in ranked(dataset)
            ]
            caption = f"Elasticities of {name}, ranked. Those that are 0 are left out."
            table = ReportTable(["parameter", "value", "elasticity"], rows, caption)
            section.add_named({f"elasticities-{name}": table, f"tornado-{name}": tornado(dataset)})
            theory_sections.add_elasticities(section, self.theory, name, dict(ranked(dataset)))
            section.reproduced_by("elasticity", *self.words, "--of", name)

    def bifurcation(self, section: Section) -> None:
        analysis = self.analysis
        by, critical = analysis.bifurcation_parameter, analysis.critical_value
        if by is None:
            self._need_r0(" Name a parameter with --by to follow the equilibria without it.")
            raise SweepError(analysis.reason)
        section.add(Text(*with_symbols(" ".join(analysis_tables.bifurcation(analysis)))))
        section.reproduced_by("analyze", *self.words, *self.by)
        pathogens = analysis.pathogens
        if critical is None and len(pathogens) > 1:
            # Another pathogen holds the overall R0 above 1, but this one still has its threshold.
            worst = max(pathogens, key=pathogens.__getitem__)
            if critical := critical_value(self.study.threshold, by, pathogen=worst):
                section.add(Text(f"R0({worst}) = 1 at ", Symbol(by), " = ", critical, "."))
        own = self._value(by)
        ends = [value for value in (own, critical) if value] or [0.5]
        near, far = min(ends, key=abs), max(ends, key=abs)
        axis = self._axis(by, *sorted([near / 10, 1.5 * far]), log=0 < 30 * near < far)
        branches = bifurcate(self.model, {by: axis}, RunOptions())
        figures = draw(branches)
        against = "R0" if "R0" in figures and len(pathogens) < 2 else "bifurcation"
        section.add(bifurcation=figures[against])
        section.add_named(bifurcation_tables.tables(branches))
        section.reproduced_by("bifurcate", *self._words_varying([by]), "--vary", _flag(by, axis))

    def r0_map(self, section: Section) -> None:
        for name, dataset in self.r0_elasticities.items():
            usable = [(k, e) for k, e in ranked(dataset) if self._value(k) > 0 and np.isfinite(e)]
            usable.sort(key=lambda item: item[0].endswith("(0)"))  # parameters first
            if len(usable) < 2 or not dataset["value"] > 0:
                raise SweepError(f"{name} is 0, or depends on fewer than two positive values.")
            r0, chosen = float(dataset["value"]), dict(usable[:2])
            # Far enough, if the elasticities hold, for the map to reach past R0 = 1.
            reach = 1.5 * abs(math.log(r0)) / sum(map(abs, chosen.values()))
            far, vary = math.exp(min(max(reach, 1.1), 14)), {}
            for key, elasticity in chosen.items():
                down, up = (far, 2.0) if (elasticity > 0) == (r0 > 1) else (2.0, far)
                own = self._value(key)
                vary[key] = self._axis(key, own / down, own * up, log=True) | {"count": _MAP_SIDE}
            output = "R0" if name == "R0" else "R0_" + name[3:-1]
            job = prepare(self.model, grid(vary), {output: name}, RunOptions(progress=False))
            (figure,) = draw(job().to_dataset()).values()
            x, y = chosen
            figure.axes[0].plot(self._value(x), self._value(y), "o", color=style.RED, mec="white")
            figure.set_label(
                f"{figure.get_label()} The axes are chosen by the size of their elasticities. "
                "The dot is at the model's own values."
            )
            section.add_named({f"map-{name}": figure})
            flags = [word for item in vary.items() for word in ("--vary", _flag(*item))]
            measure = ["--measure", f"{output}={name}", "-o", f"map-{output}.h5"]
            section.reproduced_by("run", *self._words_varying(vary), *flags, *measure)

    def _words_varying(self, names: Collection[str]) -> list[str]:
        """A command may not set what it varies."""
        kept = [
            (flag, value)
            for flag, value in zip(self.words[1::2], self.words[2::2], strict=True)
            if flag != "--set" or str(Address.parse(value.partition("=")[0])) not in names
        ]
        return [self.words[0], *itertools.chain(*kept)]

    def _extinction(self) -> Text:
        """The chance that the infection dies out early, or why it is not given."""
        try:
            check_counts(Inputs(self.flat))
            chance = BranchingProcess(self.study.threshold).at(self.span[0])
        except SweepError as reason:
            cause = str(reason).replace(NAME, "It")
            return Text(f"The chance of early extinction is not given. {cause}")
        return Text(
            "The chance of early extinction, from those infected at the start, is ",
            chance,
            ". It comes from the multitype branching process at the disease-free state (Allen and "
            "Lahodny 2012), which takes the states for counts of individuals.",
            " It holds only while they are few: at these values there is also a stable endemic "
            "equilibrium, which a larger start may reach." * self._is_bistable(),
        )

    def _is_bistable(self) -> bool:
        try:
            stable = {e.kind for e in self.analysis.equilibria if e.stability == "stable"}
        except SweepError:  # which the section on equilibria reports
            return False
        return {"disease-free", "endemic"} <= stable

    def _need_r0(self, cure: str = "") -> None:
        if self.study.refusal:
            raise SweepError(f"This part needs R0, which the model does not have.{cure}")

    def _value(self, name: str) -> float:
        inputs = Inputs(self.flat, [name])
        return float(inputs.fixed[inputs.position(inputs.varied[0])])

    def _axis(self, name: str, low: float, high: float, *, log: bool) -> dict[str, Any]:
        """Rounded, so that a command can give it exactly. A share does not go past 1."""
        has_no_units = self.model.units and not self.model.units.get(name.partition("[")[0])
        if has_no_units and 0 < self._value(name) <= 1:
            high = min(high, 1.0)
        scale = "log" if log else "linear"
        return {"from": float(f"{low:.2g}"), "to": float(f"{high:.2g}"), "scale": scale}


def _flag(name: str, axis: dict[str, Any]) -> str:
    numbers = [f"{axis[key]:g}" for key in ("from", "to", "count") if key in axis]
    return f"{name}={':'.join(numbers)}{':log' * (axis['scale'] == 'log')}"
