"""The built-in models against their papers, and against SciPy at rtol 1e-12, on both engines."""

import functools

import pytest

import sweep

# Each case is a preset with some changes. The cases of a model are the rows of one sweep.
CASES = {
    "typhoid-sitr": {"misprint": ("endemic", {"mu": 0.00004})},
    "typhoid-sveirs": {"misprint": ("disease-free", {"theta": 0.02})},
    "typhoid-carrier": {},
    "malaria-typhoid": {"misprint": ("disease-free", {"beta": 1.97e-11})},
    "diarrhoea": {},
}
# Model, case, output, value, and the absolute error that its digits allow.
THRESHOLDS = [
    ("typhoid-sitr", "endemic", "R0", 1.40243902, 5e-9),
    ("typhoid-sitr", "disease-free", "R0", 0.124688279, 5e-10),
    ("typhoid-sitr", "threshold", "R0", 1, 1e-12),
    ("typhoid-sitr", "misprint", "R0", 1.433915, 5e-7),
    ("typhoid-sveirs", "endemic", "R0", 45.39519905, 5e-9),
    ("typhoid-sveirs", "disease-free", "R0", 0.907903981, 5e-10),
    ("typhoid-sveirs", "unsaturated", "R0", 0.907903981, 5e-10),
    ("typhoid-sveirs", "misprint", "R0", 2.917768, 5e-7),
    ("typhoid-carrier", "endemic", "R0", 2.571204935, 5e-10),
    ("malaria-typhoid", "endemic", "R0(malaria)", 2.7788, 1e-4),
    ("malaria-typhoid", "endemic", "R0(typhoid)", 10237058.716, 5e-4),
    ("malaria-typhoid", "endemic", "R0", 10237058.716, 5e-4),
    ("malaria-typhoid", "disease-free", "R0(malaria)", 0.3554, 1e-4),
    ("malaria-typhoid", "disease-free", "R0(typhoid)", 0.4118, 1e-4),
    ("malaria-typhoid", "misprint", "R0(typhoid)", 0.411969, 5e-7),
    ("diarrhoea", "endemic", "R0", 5.102040816, 5e-10),
    ("diarrhoea", "disease-free", "R0", 0.6802721088, 5e-11),
    ("diarrhoea", "untreated", "R0", 18.65671642, 5e-9),
]


def states(form, names, *values):
    return {form.format(name): value for name, value in zip(names, values, strict=True)}


TRAJECTORIES = {
    ("typhoid-sitr", "endemic"): states(
        "final({})", "SITR", 0.2640887616, 0.0503915796, 0.0739448298, 0.1082467371
    ),
    ("typhoid-sveirs", "disease-free"): states(
        "at({}, 10)", "SVEIR", 39.29563412, 93.09973881, 4.650143208, 1.789823221, 1.108144532
    ),
    ("typhoid-sveirs", "unsaturated"): states(
        "at({}, 10)", "SVEIR", 35.26198607, 83.3680571, 11.4556887, 6.55555469, 2.709148517
    ),
    ("typhoid-carrier", "endemic"): {"integral(Ic + I + C)": 10898.1727},
    ("malaria-typhoid", "endemic"): {
        "final(X_SS)": 7.451922147,
        "final(X_II)": 5768.881885,
        "final(X_CI)": 9268.432994,
        "final(I_m)": 745869.665,
        "final(B)": 1701694.731,
    },
    ("diarrhoea", "endemic"): {
        **states("at({}, 10)", "SITR", 36.53860181, 11.31453005, 7.58819173, 94.28494059),
        "peak(I)": 46.22505988,
        "peak_time(I)": 1.45723714,
        "integral(incidence)": 1272.710798,
    },
}


@functools.cache
def computed(name, engine):
    """Every output that is asked of a model, by case and formula, from one sweep."""
    model = sweep.load(name)
    cases = {preset: (preset, {}) for preset in model.presets} | CASES[name]
    models = [sweep.load(name, preset=preset, set=changes) for preset, changes in cases.values()]
    columns = {key: [each.parameters[key] for each in models] for key in model.parameters}
    columns |= {f"{key}(0)": [each.initial[key] for each in models] for key in model.initial}
    formulas = {formula for each, _, formula, _, _ in THRESHOLDS if each == name}
    formulas.update(*(values for (each, _), values in TRAJECTORIES.items() if each == name))
    outputs = {f"out{i}": formula for i, formula in enumerate(sorted(formulas))}
    result = sweep.run(
        model, sweep.table(columns), outputs=outputs, engine=engine, rtol=1e-11, atol=1e-13
    )
    assert result.attrs["engine"] == engine
    assert not result.status.any()
    return {
        (case, formula): float(result[output][i])
        for i, case in enumerate(cases)
        for output, formula in outputs.items()
    }


@pytest.mark.parametrize("engine", ["simd", "diffrax"])
@pytest.mark.parametrize(("name", "case", "formula", "expected", "error"), THRESHOLDS)
def test_r0(engine, name, case, formula, expected, error):
    assert computed(name, engine)[case, formula] == pytest.approx(expected, abs=error, rel=0)


@pytest.mark.parametrize("engine", ["simd", "diffrax"])
@pytest.mark.parametrize(("name", "case"), TRAJECTORIES)
def test_trajectory(engine, name, case):
    expected = TRAJECTORIES[name, case]
    found = {formula: computed(name, engine)[case, formula] for formula in expected}
    assert found == pytest.approx(expected, rel=1e-8)
