"""R0 names the conventions that decided it, and an ordinary model stays quiet."""

import re
import warnings

import numpy as np
import pytest

import sweep
from sweep.analysis.r0.diagnosis import Diagnosis
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.model import Flat


def heard(function, *args, **options):
    """What a call returns, and the text of its warnings, all of which must be ours."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = function(*args, **options)
    assert all(w.category is sweep.SweepWarning for w in caught)
    return value, " ".join(str(w.message) for w in caught)


SIR = "S = -b*S*I; I = b*S*I - g*I; R = g*I"
CAMPAIGN = "S = w*V - v*S - b*S*I; V = v*S - w*V; I = b*S*I - g*I; R = g*I"
AT_BIRTH = "S = (1 - q)*m - m*S - b*S*I; V = q*m - m*V; I = b*S*I - g*I"
INTO_R = "S = (1 - q)*m - m*S - b*S*I; I = b*S*I - g*I; R = q*m + g*I - m*R"
RATES = {"b": 0.8, "g": 0.2, "w": 0.001, "v": 0.009, "m": 0.01, "q": 0.8}
# Equations, the start, R0, and what is said.
CASES = {
    "a seed": (SIR, {"S": 0.9, "I": 0.1}, 4, ""),
    "the immune": (SIR, {"S": 0.6, "I": 0.1, "R": 0.3}, 4, r"closed .* in R\. .* be 2\.8\.$"),
    "immunity that wanes": (
        "S = w*R - b*S*I; I = b*S*I - g*I; R = g*I - w*R", {"S": 0.7, "R": 0.3}, 4, "",
    ),
    "births into an empty land": ("S = m - m*S - b*S*I; I = b*S*I - g*I", {}, 4, ""),
    "a campaign": (CAMPAIGN, {"S": 1}, 0.4, r"balance of S and V .* be 4\.$"),
    "a campaign in balance": (CAMPAIGN, {"S": 0.1, "V": 0.9}, 0.4, ""),
    "a campaign without waning": (
        "S = -v*S - b*S*I; V = v*S; I = b*S*I - g*I", {"S": 1}, 0, r"balance .* be 4\.$",
    ),
    "vaccination at birth": (AT_BIRTH, {"S": 1}, 0.8, r"balance of S and V .* be 4\.$"),
    "vaccination into R": (INTO_R, {"S": 1}, 0.8, r"balance of S and R .* be 4\.$"),
    "vaccination into R, in balance": (INTO_R, {"S": 0.2, "R": 0.8}, 0.8, ""),
    "an absent predator": (
        "S = S*(1 - S) - S*P - b*S*I; I = b*S*I - g*I; P = S*P - P/2", {"S": 1}, 2,
        "with P, which would invade",
    ),
    "an absent vector": (
        "S = -b*S*I; H = b*S*I - g*H; X = -b*X*H; I = b*X*H - g*I", {"S": 1}, 0, "leaves out X",
    ),
    "a season": (
        "S = -b*(1 + cos(t))*S*I; I = b*(1 + cos(t))*S*I - g*I", {"S": 1}, 8,
        r"t = 0\. Under seasonal .* not the threshold",
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", CASES)
def test_what_r0_says(build, case):
    equations, start, expected, words = CASES[case]
    model = build(equations, "H I" if "H =" in equations else "I", **RATES, **start)
    value, said = heard(sweep.r0, model)
    assert value == pytest.approx(expected, abs=1e-12)
    assert re.search(words, said) if words else not said


def test_an_analysis_says_it_too(build):
    analysis, said = heard(sweep.analyze, build(CAMPAIGN, "I", **RATES, S=1))
    (assumption,) = analysis.assumptions
    assert assumption.endswith("R0 would be 4.")
    assert assumption in said


def test_a_sweep_says_it_too_and_records_it(build):
    model = build(CAMPAIGN, "I", **RATES | {"v": 0}, S=1)
    result, said = heard(sweep.run, model, sweep.grid({"v": [0, 0.009]}), "R0")
    np.testing.assert_allclose(result.R0, [4, 0.4])
    assert "balance of S and V" in said
    assert result.R0.attrs["assumptions"] == said
    result, said = heard(sweep.run, model, sweep.grid({"b": [1, 2]}), "R0")
    assert not said
    assert "assumptions" not in result.R0.attrs


@pytest.mark.parametrize(("births", "named"), [(0.01, "of a, m. "), ("m", "of a. ")])
def test_an_elasticity_that_upsets_an_exact_balance_is_named(build, births, named):
    model = build("S = a*(S + I) - m*S - b*S*I; I = b*S*I - m*I", "I", a=births, m=0.01, b=1, S=1)
    assert named in heard(sweep.elasticity, model)[1]


def test_a_balance_that_holds_for_all_values_is_not(build):
    assert not heard(sweep.elasticity, build(CAMPAIGN, "I", **RATES, S=0.1, V=0.9))[1]


def test_a_declared_state_that_leaves_people_out(build):
    model = build(SIR, "I", **RATES, S=0.7, R=0.3, options={"disease_free": {"S": 0.7}})
    assert "S + I + R stays at 1 in a run, but is 0.7" in heard(sweep.r0, model)[1]


def test_the_cross_checks_catch_a_wrong_answer(build):
    r0 = ReproductionNumber(flat := Flat(build(SIR, "I", **RATES, S=1)))

    def found(state, value):
        return " ".join(Diagnosis(flat, r0.derivation, 0, state, flat.p).cross_checks(value))

    assert not found([1, 0, 0], 4)
    assert "growth rate 0.6" in found([1, 0, 0], 0.5)
    assert "stays at 1 in a run, but is 2" in found([2, 0, 0], 8)


def pasted(tmp_path, text):
    """R0 of a refused model file with each block that its refusal offers."""
    path = tmp_path / "model.toml"
    path.write_text(text, encoding="utf-8")
    with pytest.raises(sweep.SweepError) as refusal:
        sweep.r0(path)
    found = []
    for block in re.findall(r"(?m)^\[\w+\](?:\n.+)+", str(refusal.value)):
        path.write_text(f"{text}\n{block}", encoding="utf-8")
        found.append(heard(sweep.r0, path)[0])
    return found


@pytest.mark.parametrize("start", ["S = 99, I = 1", "S = [99, 49], I = [1, 1]"])
def test_an_unclear_split_is_refused_with_blocks_to_paste(tmp_path, start):
    text = f"""
        infected = ["I"]
        parameters = {{ b = 0.02, p = 0.4, beta = 0.5, gamma = 0.18 }}
        initial = {{ {start} }}
        definitions = {{ N = "S + I" }}
        [equations]
        S = "b*(N - p*I) - beta*S*I/N - b*S + gamma*I"
        I = "beta*S*I/N + p*b*I - (gamma + b)*I"
    """
    assert pasted(tmp_path, text) == pytest.approx([0.508 / 0.2, 0.5 / 0.192])


def test_a_growing_population_is_refused_with_a_block_to_paste(tmp_path):
    text = """
        infected = ["I"]
        initial = { S = 99, I = 1 }
        equations = { S = "0.03*(S + I) - 0.006*S*I", I = "0.006*S*I - 0.2*I" }
    """
    assert pasted(tmp_path, text) == pytest.approx([3])
