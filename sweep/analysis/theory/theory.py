"""One model's derivations, each made once and shared by those that build on it."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from sympy import Expr, Symbol

from sweep.analysis.equilibria.analyser import Analyser, Analysis
from sweep.analysis.r0.closed_form import positive_factors
from sweep.analysis.r0.formula import R0Formulas, formulas
from sweep.analysis.theory import equilibria, region
from sweep.analysis.theory.elasticities import elasticity_formulas
from sweep.analysis.theory.factoring import Simplifier
from sweep.analysis.theory.global_stability import GlobalProof, global_proof
from sweep.analysis.theory.model import Point, SymbolicModel, limited
from sweep.analysis.theory.signs import Signs
from sweep.errors import SweepError


class EndemicKind(NamedTuple):
    """The endemic equilibria that have one pathogen alone, or all of them if `pathogen` is empty.

    Attributes:
        absent: the states that are 0 there.
        known: the positions, among the equilibria that were found, of those of this kind.
    """

    pathogen: str
    absent: list[Symbol]
    known: list[int]


class Theory:
    """Each method raises `SweepError` with the reason if it has no result, or none in time."""

    def __init__(self, study: Analyser) -> None:
        self.study, self.flat = study, study.flat
        self._results: dict[object, object] = {}

    def _once[T](self, key: object, derive: Callable[[], T]) -> T:
        """A failure is kept too, so that its time is not spent again."""
        if key not in self._results:
            try:
                self._results[key] = limited(derive)
            except SweepError as error:
                self._results[key] = error
        if isinstance(found := self._results[key], SweepError):
            raise found
        return found  # type: ignore[return-value]

    @functools.cached_property
    def r0(self) -> R0Formulas:
        return R0Formulas([]) if self.study.refusal else formulas(self.study.threshold)

    def model(self) -> SymbolicModel:
        return self._once("model", lambda: SymbolicModel(self.flat))

    def signs(self, *, general: bool) -> Signs:
        model = self.model()
        return self._once(("signs", general), lambda: Signs(model, general=general))

    def boundary(self) -> tuple[Point, list[Symbol], Signs]:
        """Each rate where its state is 0, the states whose rate is not proved >= 0, and by what."""
        model, provers = self.model(), [self.signs(general=x) for x in (True, False)]

        def derive() -> tuple[Point, list[Symbol], Signs]:
            rates = region.boundary_rates(model)
            for signs in provers:
                if not (doubtful := [x for x in rates if not signs.nonnegative(rates[x])]):
                    break
            return rates, doubtful, signs

        return self._once("boundary", derive)

    def populations(self, *, general: bool = True) -> list[region.Population]:
        signs = self.signs(general=general)
        return self._once(("populations", general), lambda: region.populations(signs))

    def disease_free(self) -> Point:
        model, groups, state = self.model(), self.populations(), self.study.disease_free
        if state is None:
            raise SweepError("The model has no disease-free state.")
        found = self._once("free", lambda: equilibria.disease_free(model, groups, state))
        return {x: positive_factors(formula, model.values) for x, formula in found.items()}

    def r0_formula(self, pathogen: str = "") -> tuple[Symbol, Expr | None]:
        """The symbol of R0, overall or of one pathogen, and its formula in the parameters."""
        name = f"R0({pathogen})" if pathogen else "R0()" if "R0" in self.flat.names else "R0"
        formula = self.r0.pathogens.get(pathogen) if pathogen else self.r0.r0
        known = {x: value for x, value in self.r0.where.items() if not value.is_Float}
        if formula is None or formula.free_symbols & (self.r0.where.keys() - known.keys()):
            return Symbol(name), None
        return Symbol(name), formula.xreplace(known)

    def simplifier(self, pathogen: str = "") -> Simplifier:
        """One that writes in terms of the R0 of one pathogen, or of each."""
        model, groups, several = self.model(), self.populations(), len(self.flat.pathogens) > 1
        names = self.flat.pathogens if several and not pathogen else [pathogen]
        found = {symbol: r0 for symbol, r0 in map(self.r0_formula, names) if r0 is not None}
        for group in groups:
            starts, total = (
                sum(Symbol(f"{x}(0)") for x in group.states),
                Symbol(f"{group.total}(0)"),
            )
            found = {symbol: r0.subs(starts, total) for symbol, r0 in found.items()}
        return self._once(("simplifier", pathogen), lambda: Simplifier(model.values, found))

    def endemic_kinds(self, analysis: Analysis) -> list[EndemicKind]:
        model, pathogens, kinds = self.model(), self.flat.pathogens, []
        free = self.study.disease_free
        for name in [*pathogens, ""] if len(pathogens) > 1 else [""]:
            others = {i for key, own in pathogens.items() if name and key != name for i in own}
            absent = [model.states[i] for i in sorted(others)]
            if free is not None:
                empty = [model.states[i] for i in np.flatnonzero(free == 0)]
                absent += equilibria.unreached(model, absent, set(empty) - set(model.infected))
            present = {name} if name else set(pathogens)
            known = [
                i
                for i, found in enumerate(analysis.equilibria)
                if found.kind == "endemic" and set(found.pathogens) == present
            ]
            kinds.append(EndemicKind(name, absent, known))
        return kinds

    def endemic(self, kind: EndemicKind, analysis: Analysis) -> equilibria.EndemicFormulas:
        model, groups, simplified = self.model(), self.populations(), self.simplifier(kind.pathogen)
        known = [state_of(analysis, i) for i in kind.known]
        return self._once(
            ("endemic", kind.pathogen),
            lambda: equilibria.endemic(model, groups, kind.absent, known, simplified),
        )

    def elasticities(self, pathogen: str, numbers: Mapping[str, float]) -> dict[Symbol, Expr]:
        """The formulas that have these `numbers`, by parameter."""
        symbol, r0 = self.r0_formula(pathogen)
        if r0 is None:
            raise SweepError("R0 has no formula in the parameters alone.")
        values = self.model().values
        return limited(lambda: elasticity_formulas(r0, symbol, numbers, values))

    def global_stability(self, analysis: Analysis) -> tuple[GlobalProof, Signs]:
        """The proof, for all values like the model's if possible, and else for its own."""
        if analysis.bifurcation == "backward":
            raise SweepError(
                "The bifurcation at R0 = 1 is backward, so endemic equilibria exist for some R0 "
                "below 1, and R0 < 1 alone does not make the infection die out."
            )
        r0 = float(analysis.R0 or 0)
        if r0 < 1 and any(found.kind == "endemic" for found in analysis.equilibria):
            raise SweepError("There is an endemic equilibrium although R0 < 1.")
        free = self.disease_free()

        def proof(*, general: bool) -> tuple[GlobalProof, Signs]:
            signs, groups = self.signs(general=general), self.populations(general=general)
            return limited(lambda: global_proof(signs, groups, free, r0)), signs

        try:
            return proof(general=True)
        except SweepError:
            if r0 >= 1 - 1e-9:
                raise
        return proof(general=False)


def state_of(analysis: Analysis, i: int) -> np.ndarray:
    """The state of one equilibrium, with 0 for a counter that grows."""
    state = np.array(list(analysis.equilibria[i].state.values()))
    return np.where(np.isfinite(state), state, 0.0)
