"""Equilibria, their stability, and the threshold between them."""

from sweep.analysis.equilibria.analyser import Analyser, Analysis
from sweep.analysis.equilibria.dynamics import require_searchable
from sweep.analysis.equilibria.equilibrium import Equilibrium, frozen_note
from sweep.display import note_source
from sweep.errors import warn
from sweep.formats.loading import Source, as_model
from sweep.model import Flat
from sweep.waiting import working


@working("finding the equilibria")
def equilibria(model: Source) -> list[Equilibrium]:
    """The non-negative equilibria, unstable ones too: disease-free first, then by rising infection.

    Each has `kind`, `state`, `stability`, `type`, `eigenvalues`, `jacobian`, `polynomial` and
    `hurwitz`. `model` is a `Model`, the name of a built-in one, or the path of a model file.
    """
    analyser = Analyser(_searchable(model))
    if note := frozen_note(analyser.dynamics):
        warn(note)
    return analyser.equilibria()


@working("analysing")
def analyze(model: Source, *, by: str | None = None) -> Analysis:
    """R0, the equilibria, the direction of the bifurcation at R0 = 1, and checks of the model.

    Args:
        model: a `Model`, the name of a built-in one, or the path of a model file.
        by: the parameter that is to carry R0 to 1. By default it is the one in the new infections
            with the largest positive elasticity.
    """
    analyser = Analyser(_searchable(model), by)
    if analyser.refusal:
        warn(analyser.refusal)
    analysis = analyser.analysis()
    for assumption in analysis.assumptions:
        warn(assumption)
    if not analyser.refusal:
        note_source(analysis, analyser.threshold)
    return analysis


def _searchable(model: Source) -> Flat:
    """A model that is too large is refused before any work is spent on its R0."""
    flat = Flat(as_model(model))
    require_searchable(flat)
    return flat
