"""R0 and its derivatives, against the papers, closed forms and LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from sweep import Status
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.bench.workloads import seasonal_seir
from sweep.model import Flat

REFERENCE = {
    "typhoid-sitr": {"endemic": 1.40243902, "disease-free": 0.124688279, "threshold": 1},
    "typhoid-sveirs": {
        "endemic": 45.39519905,
        "disease-free": 0.907903981,
        "unsaturated": 0.907903981,
    },
    "typhoid-carrier": {"endemic": 2.571204935},
    "diarrhoea": {"endemic": 5.102040816, "disease-free": 0.6802721088, "untreated": 18.65671642},
}
ELASTICITIES = {
    "malaria": {
        "Lambda_h": -0.5, "Lambda_m": 0.5, "alpha1": 0.5, "alpha2": 0.5, "b_m": 1, "mu_h": 0.4995,
        "mu_m": -1, "alpha_h": -0.4757, "omega": -0.0238,
    },
    "typhoid": {
        "mu_h": -1.1039, "r": 3.964e-8, "lambda": -0.0257, "eta": -0.4592, "alpha_t": 0.4039,
        "gamma": -0.8149, "p_i": 0.0815, "p_c": 0.9184, "beta": 0.9999, "Lambda_h": 0.9999,
        "mu_b": -1,
    },
}  # fmt: skip


def slopes(threshold, p, y0):
    return jax.value_and_grad(lambda p: threshold(0.0, p, y0).overall)(p)


@pytest.mark.parametrize("name", REFERENCE)
@pytest.mark.parametrize("engine", ["simd", "diffrax"])
def test_published_values(name, engine):
    presets = [sweep.load(name, preset=preset).parameters for preset in REFERENCE[name]]
    design = sweep.table({key: [values[key] for values in presets] for key in presets[0]})
    result = sweep.run(name, design, "R0", engine=engine)
    np.testing.assert_allclose(result.R0, list(REFERENCE[name].values()), rtol=4e-9)


def coinfection(v):
    """The paper's two formulas."""
    mu, carriage = v["mu_h"], v["mu_h"] + v["gamma"]
    bites = v["alpha1"] * v["alpha2"] * v["b_m"] ** 2 * v["Lambda_m"] * mu
    shed = v["beta"] * v["Lambda_h"] * (v["p_i"] * carriage + v["p_c"] * v["alpha_t"])
    leaving = mu + v["lambda"] + v["eta"] + v["alpha_t"]
    return {
        "malaria": np.sqrt(
            bites / (v["mu_m"] ** 2 * v["Lambda_h"] * (mu + v["alpha_h"] + v["omega"]))
        ),
        "typhoid": v["r"] / v["mu_b"] + shed / (mu * v["mu_b"] * leaving * carriage),
    }


@pytest.fixture(scope="module")
def malaria_typhoid():
    return sweep.load("malaria-typhoid")


def test_each_pathogen_over_many_decades(swept, malaria_typhoid):
    random = np.random.default_rng(0)
    base = sweep.load("malaria-typhoid", preset="disease-free").parameters
    columns = {k: v * 10 ** random.uniform(-2, 2, 2000) for k, v in base.items()}
    for name, values in columns.items():
        values[:2] = malaria_typhoid.parameters[name], base[name]
    result, expected = swept(malaria_typhoid, **columns), coinfection(columns)
    assert result.pathogens["malaria"][:2] == pytest.approx([2.7788, 0.3554], abs=1e-4)
    assert result.pathogens["typhoid"][0] == pytest.approx(10237058.716, rel=1e-10)
    assert result.pathogens["typhoid"][1] == pytest.approx(0.4118, abs=1e-4)
    for name, values in expected.items():
        np.testing.assert_allclose(result.pathogens[name], values, rtol=1e-13)
    np.testing.assert_allclose(result.overall, np.maximum(*expected.values()), rtol=1e-13)


@pytest.mark.parametrize("pathogen", ELASTICITIES)
def test_published_elasticities(swept, malaria_typhoid, pathogen):
    def elasticities(threshold, p, y0):
        return p * jax.grad(lambda p: jnp.log(threshold(0.0, p, y0).pathogens[pathogen]))(p)

    values = malaria_typhoid.parameters
    for name, found in zip(values, swept(malaria_typhoid, elasticities)[0], strict=True):
        published = ELASTICITIES[pathogen].get(name, 0)
        assert found == pytest.approx(published, abs=2e-4 if name != "r" else 1e-11)
        # A complex step differentiates the paper's formula exactly.
        stepped = coinfection({**values, name: values[name] * (1 + 1e-30j)})[pathogen]
        assert found == pytest.approx(np.imag(stepped) / np.real(stepped) * 1e30, abs=1e-13)


@pytest.mark.parametrize("new", ["", "I = b*I*S"])
def test_a_huge_r0_does_not_swamp_the_transitions(build, swept, new):
    model = build("S = -b*S*I; I = (b*S - g)*I", "I", new=new, b=1, g=0.1, S=1)
    b = np.geomspace(1e-9, 1e12, 22)
    np.testing.assert_allclose(swept(model, b=b).overall, b / 0.1, rtol=1e-15)


def test_age_groups_with_a_contact_matrix():
    model = seasonal_seir()
    flat, v = Flat(model), model.parameters
    threshold = ReproductionNumber(flat)
    value, slope = jax.jit(lambda p: slopes(threshold, p, flat.y0))(flat.p)
    stay = v["sigma"] / (v["sigma"] + v["mu"]) / (v["gamma"] + v["mu"])
    radius = np.abs(np.linalg.eigvals(v["C"])).max()
    assert float(value) == pytest.approx(v["beta"] * 1.2 * stay * radius, rel=1e-13)
    elasticity = flat.parameters.unpack(np.asarray(slope * flat.p / value))
    assert [elasticity["beta"], elasticity["C"].sum()] == pytest.approx([1, 1], rel=1e-10)
    assert np.abs(elasticity["N"]).max() < 1e-12


def test_closed_age_groups_each_keep_their_own(swept):
    def equations(t, y, p):
        infection = y.S * (p.C @ y.I)
        return {"S": -infection, "I": infection - p.g * y.I, "R": p.g * y.I}

    contacts, g = np.random.default_rng(0).random((4, 4)), np.array([1.0, 2, 3, 4])
    start = {"S": [1.0, 2, 3, 0], "I": [0.5, 0, 1, 1], "R": [0.0, 4, 1, 2]}
    model = sweep.Model(
        equations, initial=start, parameters={"C": contacts, "g": g}, infected=["I"]
    )
    people = np.sum(list(start.values()), axis=0)
    expected = np.abs(np.linalg.eigvals(people[:, None] * contacts / g)).max()
    assert swept(model).overall == pytest.approx(expected, rel=1e-13)


def test_ageing(swept):
    def equations(t, y, p):
        def aged(x):
            return jnp.append(0.0, p.a * x[:-1]) - jnp.append(p.a * x[:-1], 0.0) - p.m * x

        infection = y.S * (p.C @ y.I)
        return {
            "S": aged(y.S).at[0].add(p.m * jnp.sum(y.S + y.I + y.R)) - infection,
            "I": aged(y.I) + infection - p.g * y.I,
            "R": aged(y.R) + p.g * y.I,
        }

    a, contacts = np.array([1e-3, 2e-4, 1e-4]), np.random.default_rng(0).random((4, 4))
    values = {"a": a, "m": 4e-5, "g": 0.2, "C": contacts}
    model = sweep.Model(
        equations, initial=dict.fromkeys("SIR", [1.0] * 4), parameters=values, infected=["I"]
    )
    leaving = np.diag(np.append(a, 0) + 4e-5) - np.diag(a, -1)
    people = np.linalg.solve(leaving, [12 * 4e-5, 0, 0, 0])
    generation = people[:, None] * contacts @ np.linalg.inv(leaving + 0.2 * np.eye(4))
    assert swept(model).overall == pytest.approx(
        np.abs(np.linalg.eigvals(generation)).max(), rel=1e-12
    )


def test_ties_and_zeros_have_defined_derivatives(build, swept):
    model = build("S = -S*(a*I + b*J); I = a*S*I - I; J = b*S*J - J", {"one": ["I"], "two": ["J"]},
                  a=1, b=1, S=2)  # fmt: skip
    value, slope = swept(model, slopes, a=[3, 0.3, 0, 0], b=[1, 0.1 + 0.2, 1, 0])
    assert value == pytest.approx([6, 0.6, 2, 0])
    assert slope.tolist() == [[2, 0], [1, 1], [0, 2], [1, 1]]


def test_forward_and_second_derivatives(build, swept):
    model = build(
        "S = S*(r - c*S) - b*S*Y; I = b*S*Y - I; Y = I*(1 - Y) - Y", "I Y", r=2, c=0.5, b=3, S=1
    )

    def curvature(threshold, p, y0):
        return jax.jacfwd(jax.jacfwd(lambda p: threshold(0.0, p, y0).overall))(p)

    # R0 = sqrt(b*r/c), a product of powers.
    p, powers = np.array([2, 0.5, 3]), np.array([0.5, -0.5, 0.5])
    expected = 12**0.5 * (np.outer(powers, powers) - np.diag(powers)) / np.outer(p, p)
    np.testing.assert_allclose(swept(model, curvature)[0], expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("change", "status", "message"),
    [
        ({"e": 0.1}, Status.INFECTION_WITHOUT_INFECTED, "I gains from outside"),
        ({"r": 0.1}, Status.INFECTION_WITHOUT_INFECTED, "I gains from R, which is not listed"),
        ({"b": -1}, Status.NEGATIVE_NEW_INFECTIONS, "new infections of I fall"),
        ({"g": 0}, Status.INVALID_TRANSITIONS, "I does not decline"),
        ({"q": 0.5}, Status.NOT_FINITE, "no finite derivative"),
    ],
)
def test_a_failed_condition_is_named(build, swept, change, status, message):
    equations = "S = 1 - S - b*S*I^q; I = b*S*I^q - g*I + r*R + e; R = g*I - (1 + r)*R"
    model = build(equations, "I", b=2, g=1, r=0, e=0, q=1)
    ((name, value),) = change.items()
    result = swept(model, **{name: [model.parameters[name], value]})
    assert list(result.status) == [0, status]
    assert result.overall == pytest.approx([2, np.nan], nan_ok=True)
    with pytest.raises(sweep.SweepError, match=message):
        sweep.r0(model.with_values(change))


def test_r0_says_which_time_it_is_for(build):
    events = [{"at": 30, "set": {"b": "b/4", "I": "0"}}, {"at": 60, "set": {"b": "b*S"}}]
    model = build("S = -b*S*I; I = b*S*I - (1 + t/10)*I", "I", b=8, S=1, options={"events": events})
    with pytest.warns(sweep.SweepWarning, match="R0 is for t = 0, before any event"):
        assert sweep.r0(model) == 8
    assert sweep.r0(model, time=40) == pytest.approx(0.4)
    with pytest.raises(sweep.SweepError, match=r"events\[1\] sets a parameter from the states"):
        sweep.r0(model, time=70)


def test_an_event_before_the_start_counts_at_later_times(build):
    options = {"time": (10, 50), "events": [{"at": 5, "set": {"b": "b/2"}}]}
    model = build("S = -b*S*I; I = b*S*I - I", "I", b=3, S=1, options=options)
    assert sweep.r0(model, time=20) == pytest.approx(1.5)


def test_declarations_are_checked(build):
    equations, values = "S = -b*S*I/k; I = b*S*I/k - I", {"b": 2, "k": 10, "S": 10}
    with pytest.warns(sweep.SweepWarning, match="gives I more than the equations do"):
        sweep.r0(build(equations, "I", new="I = b*S*I", **values))
    with pytest.raises(sweep.SweepError, match="flows into S"):
        sweep.r0(build(equations, "I", new="S = b*S*I", **values))
    with pytest.raises(sweep.SweepError, match='Did you mean "malaria"'):
        sweep.r0("malaria-typhoid", pathogen="malarya")


def test_single_precision_under_xla(build):
    equations = (
        "S = w*V - v*S - b*S*Y; V = v*S - w*V; I = b*S*Y - I; X = I*(1 - X) - X; Y = X*(1 - Y) - Y"
    )
    flat = Flat(build(equations, "I X Y", w=0.1, v=0.3, b=8, S=4))
    threshold = ReproductionNumber(flat)
    with jax.enable_x64(False):
        value, slope = jax.jit(lambda p: slopes(threshold, p, flat.y0))(flat.p)
    assert value.dtype == np.float32
    np.testing.assert_allclose([value, *slope], [2, 5, -5 / 3, 1 / 12], rtol=1e-4)


def test_r0_lowers_for_a_gpu(build):
    flat = Flat(build("S = S*(1 - S) - S*I; I = S*I - g*I", "I", g=0.5))
    threshold = ReproductionNumber(flat)
    function = jax.jit(jax.vmap(lambda p: slopes(threshold, p, flat.y0)))
    module = jax.export.export(function, platforms=["cuda"])(np.ones((4, 1))).mlir_module()
    assert "custom_call" not in module
