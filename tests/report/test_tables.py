import csv
import io

import numpy as np
import pytest

import sweep
from sweep.report import analysis_tables
from sweep.report.names import Symbol
from sweep.report.tables import ReportTable


def cell(value, kind):
    text = getattr(ReportTable(["x"], [[value]]), kind)()
    if kind == "latex":
        return text.splitlines()[4].removesuffix(r" \\")
    return text.split("<td")[1].partition(">")[2].partition("</td>")[0]


def test_csv_keeps_every_digit_and_disarms_formulas():
    rows = [["=1+1", np.float64(-1 / 3)], ["-x", None], ["@a", 2], [' +a,"b"\n', 1e-300]]
    assert list(csv.reader(io.StringIO(ReportTable(["=h", Symbol("mu")], rows).csv()))) == [
        ["'=h", "mu"],
        ["'=1+1", repr(-1 / 3)],
        ["'-x", ""],
        ["'@a", "2"],
        ['\' +a,"b"\n', "1e-300"],
    ]


@pytest.mark.parametrize(
    "value, latex, html",
    [
        (-0.123456, "$-0.1235$", "−0.1235"),
        (-0.0, "$0$", "0"),
        (442113.2, "$442113$", "442113"),
        (1.917e-5, r"$1.917 \times 10^{-5}$", "1.917&nbsp;×&nbsp;10<sup>−5</sup>"),
        (np.complex128(-1 - 2j), "$-1 - 2i$", "−1 − 2i"),
        (-np.inf, r"$-\infty$", "−∞"),
        (np.nan, "--", "–"),
        (np.True_, "yes", "yes"),
        (r"\input{a}", r"\textbackslash{}input\{a\}", r"\input{a}"),
        ("<b>5% & $1_", r"\textless{}b\textgreater{}5\% \& \$1\_", "&lt;b&gt;5% &amp; $1_"),
        (Symbol("mu_h"), r"$\mu_{h}$", "<math><msub><mi>μ</mi><mi>h</mi></msub></math>"),
        (Symbol("a_b_<"), r"a\_b\_\textless{}", "<math><mi>a_b_&lt;</mi></math>"),
    ],
)
def test_cells(value, latex, html):
    assert (cell(value, "latex"), cell(value, "html")) == (latex, html)


@pytest.mark.parametrize(
    "name, tex",
    [
        ("R0", "$R_{0}$"),
        ("lambda", r"$\lambda$"),
        ("Lambda_m", r"$\Lambda_{m}$"),
        ("I[2](0)", "$I[2](0)$"),
        ("Beta", None),
        ("input", None),
    ],
)
def test_only_letters_become_mathematics(name, tex):
    assert Symbol(name).tex() == tex


@pytest.mark.filterwarnings("ignore:R0 needs")
def test_a_model_with_no_stable_equilibrium_says_that_runs_may_cycle():
    def brusselator(t, y, p):
        return {"u": 1 - (p.b + 1) * y.u + y.u**2 * y.v, "v": p.b * y.u - y.u**2 * y.v}

    # Its one equilibrium loses stability at b = 2.
    model = sweep.Model(brusselator, initial={"u": 1, "v": 1}, parameters={"b": 1.5}, time=10)
    for b, cycles in (1.5, False), (2.5, True):
        sentences = analysis_tables.checks(sweep.analyze(model.with_values({"b": b})))
        assert any("may cycle" in sentence for sentence in sentences) == cycles
