import pytest
from hypothesis import given
from hypothesis import strategies as st

from sweep import Model, SweepError, load
from sweep.cli.values import parse_infected, parse_measures, parse_set, parse_time, parse_vary

finite = st.floats(allow_nan=False, allow_infinity=False)


@pytest.mark.parametrize(
    ("text", "axis"),
    [
        ("0.002:0.06:1000", {"from": 0.002, "to": 0.06, "count": 1000}),
        ("1e-3:1:1e2:log", {"from": 0.001, "to": 1, "count": 100, "scale": "log"}),
        ("1e-3:1:log", {"from": 0.001, "to": 1, "scale": "log"}),
        ("0,002 : 0,06 : 10", {"from": 0.002, "to": 0.06, "count": 10}),
        ("1/8:1/2", {"from": 0.125, "to": 0.5}),
        ("0.3,0.6,0.9", [0.3, 0.6, 0.9]),
        ("0,0.5,1", [0, 0.5, 1]),
        ("1,0.5", [1, 0.5]),
        ("1,10,100", [1, 10, 100]),
        ("0,1", [0, 1]),
        ("1,0", [1, 0]),
        ("[0.3, 0.6]", [0.3, 0.6]),
        ("0,3;0,6", [0.3, 0.6]),
        ("0.3", [0.3]),
    ],
)
def test_an_axis(text, axis):
    assert parse_vary([f"C[0,1]={text}"]) == {"C[0,1]": axis}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("beta", "a name, = and a value"),
        ("=1", "a name, = and a value"),
        ("beta=0,02", "decimal mark"),
        ("beta=0,3, 0,6", "decimal mark"),
        ("beta=0,3,0,6", "decimal mark"),
        ("beta=0,5:1.000:3", "decimal comma"),
        ("beta=1:2:3:4", "FROM:TO:COUNT"),
        ("beta=1::4", "FROM:TO:COUNT"),
        ("beta=0:1:0.1", "not a whole number"),
        ("beta=0:1:1.000", "not a whole number"),
        ("beta=0:1:-5", "not a whole number"),
        ("beta=0:1:ten", "not a whole number"),
        ("beta=0:1:5:lg", 'Did you mean "log"'),
        ("beta=0:inf:5", "finite"),
        ("beta=1,nan", "finite"),
    ],
)
def test_a_malformed_axis_is_refused(text, message):
    with pytest.raises(SweepError, match=message):
        parse_vary([text])


@given(st.lists(finite, min_size=1, max_size=5, unique=True))
def test_a_list_as_python_prints_it_is_read_exactly(values):
    assert parse_vary(["x=" + ",".join(map(repr, values))]) == {"x": values}


@given(st.text("0123456789.,:;e-/[] log=", max_size=12))
def test_any_axis_is_read_or_refused_with_a_message(text):
    try:
        assert list(parse_vary([f"x={text}"])) == ["x"]
    except SweepError as error:
        assert "--vary" in str(error)


def model_with(texts):
    model = Model(
        lambda t, y, p: {"x": -p.a * p.b * y.x},
        initial={"x": [1, 1]},
        parameters={"a": 1, "b": 1, "c": 1, "C": [[0, 0], [0, 0]]},
    )
    return load(model, set=parse_set(texts))


def test_set_takes_numbers_arrays_and_formulas():
    model = model_with(["a=0,02", "b = 1/4", "c=1e-3", "C=[[1,2],[3,4]]", "x[1](0)=2*b"])
    assert [model.parameters[name] for name in "abc"] == [0.02, 0.25, 0.001]
    assert model.parameters["C"].tolist() == [[1, 2], [3, 4]]
    assert model.initial["x"].tolist() == [1, 0.5]


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["a=1", "a=2"], "twice"),
        (["a=[1,"], "array"),
        (["a=nan"], "nan"),
        (["a=1e999"], "1e999|finite"),
        (["a="], "value"),
        (["a=0,02", "b=442.113"], "decimal comma"),
        (["x(0)=1,0"], "one number or two"),
    ],
)
def test_a_malformed_setting_is_refused(texts, message):
    with pytest.raises(SweepError, match=message):
        model_with(texts)


def test_measures_keep_comparisons_and_get_plain_names():
    assert parse_measures(["peak(I)", "days = integral(I >= 10)", "R0"]) == {
        "peak_I": "peak(I)",
        "days": "integral(I >= 10)",
        "R0": "R0",
    }
    formulas = ["R0==1", "elasticity(peak(I), beta)", "0,5*final(I)"]
    assert list(parse_measures(formulas).values()) == formulas
    assert parse_measures(["a=1 if R0 == 1 else at(I, T)"]) == {"a": "1 if R0 == 1 else at(I, T)"}


def test_no_measure_is_lost_to_another_of_the_same_name():
    formulas = ["final(S+I)", "final(S-I)"]
    assert list(parse_measures(formulas).values()) == formulas
    with pytest.raises(SweepError, match='"a" twice'):
        parse_measures(["a=peak(I)", "a=final(I)"])
    assert parse_measures(["peak(I)", "peak_I=peak(T)"]).keys() > {"peak_I"}


def test_infected_states_and_pathogens():
    assert parse_infected(["E, I[0,1]", "B"]) == ["E", "I[0,1]", "B"]
    assert parse_infected(["flu=E,I", "cold=J"]) == {"flu": ["E", "I"], "cold": ["J"]}


def test_time():
    assert (parse_time("2*365"), parse_time("-5:0,5")) == (730, [-5, 0.5])
    with pytest.raises(SweepError, match="START:END"):
        parse_time("0:100:5")
