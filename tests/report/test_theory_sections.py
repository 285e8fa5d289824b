"""What the sections on stability and well-posedness say, beside their formulas."""

import re

import pytest

import sweep
from sweep.analysis.equilibria.analyser import Analyser
from sweep.analysis.theory.theory import Theory
from sweep.model import Flat
from sweep.report import analysis_tables, stability_sections, theory_sections
from sweep.report.document import Section, Text
from sweep.report.figures import style
from sweep.report.page import paragraph
from sweep.report.tables import ReportTable

# Ross's model, with R0^2 = c*(1 - u)*b^2/(mu*m), and rates so slow that their products are tiny.
MODEL = """
infected = ["Ih", "Iv"]
parameters = { b = 2e-6, mu = 1e-6, m = 1e-6, u = 0, c = 1 }
initial = { Sh = 0.9, Ih = 0.1, Sv = 1, Iv = 0 }
[equations]
Sh = "mu - c*(1 - u)*b*Sh*Iv - mu*Sh"
Ih = "c*(1 - u)*b*Sh*Iv - mu*Ih"
Sv = "m - b*Sv*Ih - m*Sv"
Iv = "b*Sv*Ih - m*Iv"
"""


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("theory") / "ross.toml"
    path.write_text(MODEL, "utf-8")
    return sweep.load(str(path))


def words(section):
    texts = [paragraph(block) for block in section.blocks if isinstance(block, Text)]
    return re.sub("<[^>]*>", "", " ".join(texts))


def test_tiny_determinants_and_conditions_are_given_by_their_signs(model):
    study, section = Analyser(Flat(model), None), Section("")
    analysis = study.analysis()
    endemic = analysis.equilibria[1]
    column = [row[-1] for row in analysis_tables.spectrum(endemic).rows]
    assert column == [pytest.approx(-endemic.jacobian.trace()), *["positive"] * 3]
    stability_sections.add_local(section, Theory(study), analysis)
    free = next(block for block in section.blocks if isinstance(block, ReportTable))
    assert free.rows[-1][1:] == ["negative", "no"]  # mu*m*(1 - R0^2) = -3e-12
    assert "given by its sign" in words(section)


def test_rounding_at_a_marginal_equilibrium_is_given_no_sign(model):
    (free,) = sweep.equilibria(model.with_values({"b": 1e-6}))
    assert free.stability == "marginal"
    assert analysis_tables.spectrum(free).rows[-1][-1] in (0, "about 0")
    assert analysis_tables.sign_if_tiny(1e-28, free) == "about 0"


def test_the_scope_of_a_proof_holds_the_models_own_values(model):
    theory, section = Theory(Analyser(Flat(model), None)), Section("")
    theory_sections.add_well_posedness(section, theory)
    assert "(u may also be 0) with u below 1" in words(section)
    assert "populations above" not in words(section)
    assert [str(group.total) for group in theory.populations()] == ["N_h", "N_v"]


def test_a_pdf_with_computer_modern_logs_nothing(caplog):
    figure, (axes,) = style.new_figure("")
    axes.set_title(r"$\beta$", math_fontfamily="cm")
    assert style.render(figure, "pdf").startswith(b"%PDF")
    assert not caplog.records
