"""A rate that cannot be written out costs a model its formulas, and nothing else."""

import textwrap

import jax
import jax.numpy as jnp
import pytest
from click.testing import CliRunner

import sweep
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.cli import main
from sweep.model import Flat
from tests.common import model

# Each sets `beta` to 0.5 at t = 0, and is paired with the reason that is given.
RATES = {
    "table": (
        "beta = p.b * jnp.interp(t, jnp.arange(5.0) * 50, jnp.array([2, 1.8, 0.4, 0.7, 1]))",
        "searches a table",
    ),
    "repeats": (
        "beta = p.b\nfor _ in range(30): beta = (beta + p.b / beta) / 2",
        "too long to write out",
    ),
    "loop": (
        "beta = jax.lax.while_loop(lambda x: x < 0.4, lambda x: 2 * x, p.b)",
        "uses an operation that has none",
    ),
}
SOURCE = """
import jax, jax.numpy as jnp, sweep

def equations(t, y, p):
{}
    return {{"S": -beta * y.S * y.I, "I": beta * y.S * y.I - p.g * y.I}}

model = sweep.Model(
    equations, initial={{"S": 0.99, "I": 0.01}}, parameters={{"b": 0.25, "g": 0.1}}, infected=["I"]
)
"""


@pytest.mark.filterwarnings("ignore::sweep.SweepWarning")
@pytest.mark.parametrize("name", RATES)
def test_an_analysis_is_whole_but_for_the_formulas(name, tmp_path):
    (rate, reason), path = RATES[name], tmp_path / "model.py"
    path.write_text(SOURCE.format(textwrap.indent(rate, "    ")), "utf-8")
    done = CliRunner().invoke(main, ["analyze", str(path)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    assert all(words in done.stdout for words in ("R0 = 5\n", reason, "(...)", "Checks"))
    assert "instant" not in done.output
    loaded = sweep.load(path)
    assert "The equations are left out" in loaded._repr_html_()
    assert reason in sweep.analyze(loaded)._repr_html_()


def test_two_parts_without_a_formula_do_not_cancel():
    def doubled(x):
        return jax.lax.while_loop(lambda x: x < 1, lambda x: 2 * x, x)

    def equations(t, y, p):
        return {"I": (doubled(p.a) / doubled(p.b) * (1 - y.I) - p.g) * y.I}

    found = model(equations, {"I": 0.01}, {"a": 0.3, "b": 0.4, "g": 0.1}, infected=["I"])
    assert ReproductionNumber(Flat(found)).split()["I"].count("(...)") == 2


def test_a_choice_within_a_condition_keeps_its_formula():
    def equations(t, y, p):
        level = jnp.where(t < 10, p.a, jnp.where(t < 20, p.b, p.c))
        return {"x": jnp.where(y.x > level, -y.x, 0.0)}

    shown = model(equations, {"x": 1}, {"a": 1, "b": 2, "c": 3})._repr_html_()
    assert "left out" not in shown and "<math" in shown
