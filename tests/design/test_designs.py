import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.stats import qmc

import sweep
from sweep import SweepError
from sweep.design import KINDS, points

UNIT = {"from": 0, "to": 1}


def whole(design):
    return design.rows(0, design.size)


def cube(kind, runs, dimensions=2, seed=0):
    return sweep.sample({f"x{j}": UNIT for j in range(dimensions)}, runs, kind=kind, seed=seed)


@given(st.lists(st.integers(1, 7), max_size=4), st.data())
def test_any_range_of_a_grid_is_that_of_the_product(counts, data):
    axes = {f"x{j}": np.arange(count) + 10.0 * j for j, count in enumerate(counts)}
    expected = np.array(list(itertools.product(*axes.values())))
    start = data.draw(st.integers(0, len(expected)))
    stop = data.draw(st.integers(start, len(expected)))
    assert np.array_equal(sweep.grid(axes).rows(start, stop), expected[start:stop])


@pytest.mark.parametrize(("first", "last"), [(0.002, 0.06), (7.0, 1e-3), (5e-8, 2e-5)])
def test_ranges_are_numpys(first, last):
    for scale, space in [("linear", np.linspace), ("log", np.geomspace)]:
        design = sweep.grid({"a": {"from": first, "to": last, "count": 1e3, "scale": scale}})
        assert np.array_equal(whole(design)[:, 0], space(first, last, 1000))
        assert np.array_equal(design.rows(333, 338), whole(design)[333:338])


@given(st.sampled_from(list(KINDS)), st.integers(1, 5000), st.integers(0, 2**63 - 1), st.data())
def test_any_range_of_a_sample_stands_alone(kind, runs, seed, data):
    design = cube(kind, runs, seed=seed)
    start = data.draw(st.integers(0, runs))
    stop = data.draw(st.integers(start, runs))
    rows = whole(design)
    assert np.array_equal(pickle.loads(pickle.dumps(design)).rows(start, stop), rows[start:stop])
    assert ((rows > 0) & (rows < 1)).all()


def test_the_end_of_a_huge_design_needs_none_of_the_rest():
    grid = sweep.grid({"a": {**UNIT, "count": 10**10}, "b": [1, 2]})
    assert grid.rows(grid.size - 2, grid.size).tolist() == [[1, 1], [1, 2]]
    for kind, runs in [("random", 10**12), ("lhs", 10**11), ("sobol", 10**7)]:
        rows = cube(kind, runs).rows(runs - 2000, runs)
        assert stats.kstest(rows[:, 1], "uniform").pvalue > 0.001


def test_the_generator_is_splitmix64():
    # The reference implementation's first outputs for the seed 1234567.
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert points.random_bits(1234567, 0, 3).tolist() == expected


PINNED = {
    ("random", 1000000): [0.6899904159471607, 0.09859593084955443, 0.02451441934148424],
    ("lhs", 10): [0.7747924020018765, 0.33261106264193996, 0.1206095374397016],
    ("lhs", 1000000): [0.1418096899904157, 0.9223980985959307, 0.19095602451441948],
    ("sobol", 1000000): [0.3276670350637775, 0.9402744288589663, 0.9212845536551232],
}


@pytest.mark.parametrize(("kind", "runs"), PINNED)
def test_a_seed_means_the_same_in_every_release(kind, runs):
    assert cube(kind, runs, 3, seed=2024).rows(runs - 1, runs)[0].tolist() == PINNED[kind, runs]


@given(st.integers(1, 3000) | st.sampled_from([65025, 65026, 70001]), st.integers(0, 99))
def test_a_latin_hypercube_has_one_point_in_each_stratum(runs, seed):
    strata = np.sort(np.floor(whole(cube("lhs", runs, seed=seed)) * runs), axis=0)
    assert (strata == np.arange(runs)[:, None]).all()


@pytest.mark.parametrize("kind", ["random", "lhs"])
@pytest.mark.parametrize("runs", [30, 1000, 70_000])
def test_columns_are_as_unrelated_as_chance_allows(kind, runs):
    rows = np.column_stack([whole(cube(kind, runs, 40)), np.arange(runs)])
    scores = np.corrcoef(rows.T)[np.triu_indices(41, 1)] * np.sqrt(runs - 1)
    assert stats.kstest(scores, "norm").pvalue > 0.001
    neighbours = [np.corrcoef(column[1:], column[:-1])[0, 1] for column in rows.T[:40]]
    assert np.abs(neighbours).max() * np.sqrt(runs) < 4.5


def test_sobol_points_are_a_scramble_of_scipys():
    plain = qmc.Sobol(12, scramble=False).random(4096)
    ours = whole(cube("sobol", 4096, 12, seed=3))
    # Scrambling renames the cells of every depth, and keeps together the points that share one.
    for cells, j in itertools.product([2, 64, 4096], range(12)):
        pairs = np.floor(np.column_stack([plain[:, j], ours[:, j]]) * cells)
        assert len(np.unique(pairs, axis=0)) == len(np.unique(pairs[:, 1])) == cells
    assert not np.array_equal(ours, whole(cube("sobol", 4096, 12, seed=4)))


@pytest.mark.parametrize("kind", ["random", "sobol"])
def test_a_longer_sample_begins_with_the_shorter(kind):
    assert np.array_equal(cube(kind, 5000).rows(0, 100), whole(cube(kind, 100)))


@pytest.mark.parametrize(
    ("name", "keys", "reference"),
    [
        ("uniform", {"from": -2, "to": "1/2"}, stats.uniform(-2, 2.5)),
        ("uniform", {"from": 1e-8, "to": 3, "scale": "log"}, stats.loguniform(1e-8, 3)),
        ("loguniform", {"from": 1e-8, "to": 3}, stats.loguniform(1e-8, 3)),
        ("triangular", {"from": 1, "mode": 2, "to": 5}, stats.triang(0.25, 1, 4)),
        ("triangular", {"from": 1, "mode": 5, "to": 5}, stats.triang(1, 1, 4)),
        ("pert", {"from": 1, "mode": 2, "to": 5}, stats.beta(2, 4, 1, 4)),
        ("normal", {"mean": -1, "sd": 2}, stats.norm(-1, 2)),
        ("normal", {"mean": 1, "sd": 2, "from": 0}, stats.truncnorm(-0.5, np.inf, 1, 2)),
        ("lognormal", {"meanlog": -1, "sdlog": 0.5}, stats.lognorm(0.5, scale=np.exp(-1))),
        ("gamma", {"shape": 3, "scale": 2}, stats.gamma(3, scale=2)),
        ("gamma", {"shape": 3, "rate": 2}, stats.gamma(3, scale=0.5)),
        ("beta", {"a": 2, "b": 5}, stats.beta(2, 5)),
        ("exponential", {"rate": 4}, stats.expon(scale=0.25)),
        ("exponential", {"mean": 2, "to": 3}, stats.truncexpon(1.5, scale=2)),
        ("weibull", {"shape": 2, "scale": 3}, stats.weibull_min(2, scale=3)),
    ],
)
def test_distributions_are_scipys(name, keys, reference):
    rows = whole(sweep.sample({"x": {"distribution": name, **keys}}, 200))
    np.testing.assert_allclose(rows, reference.ppf(whole(cube("lhs", 200, 1))), 1e-9, 1e-12)


@pytest.mark.parametrize("name", ["normal", "lognormal", "gamma", "beta"])
def test_a_distribution_by_its_mean_and_sd(name):
    rows = whole(sweep.sample({"x": {"distribution": name, "mean": 0.3, "sd": 0.1}}, 20_000))
    np.testing.assert_allclose([rows.mean(), rows.std()], [0.3, 0.1], rtol=2e-3)


@pytest.mark.parametrize(
    ("name", "keys", "reference"),
    [
        ("lognormal", {"meanlog": -1, "sdlog": 0.5}, stats.lognorm(0.5, scale=np.exp(-1))),
        ("gamma", {"shape": 3, "rate": 8}, stats.gamma(3, scale=1 / 8)),
        ("beta", {"a": 2, "b": 5}, stats.beta(2, 5)),
        ("weibull", {"shape": 2, "scale": 3}, stats.weibull_min(2, scale=3)),
    ],
)
def test_from_and_to_cut_a_distribution_off(name, keys, reference):
    rows = whole(sweep.sample({"x": {"distribution": name, **keys, "from": 0.2, "to": 0.6}}, 99))
    low, high = reference.cdf([0.2, 0.6])
    np.testing.assert_allclose(
        (reference.cdf(rows) - low) / (high - low), whole(cube("lhs", 99, 1))
    )


def test_a_list_in_a_sample_is_a_fair_choice():
    values, counts = np.unique(whole(sweep.sample({"x": [5, 1, 9]}, 300)), return_counts=True)
    assert values.tolist() == [1, 5, 9] and counts.tolist() == [100] * 3


def test_numbers_may_be_text():
    assert whole(sweep.grid({"a": ["1/4", 0.2], "b": "1/2"})).tolist() == [[0.25, 0.5], [0.2, 0.5]]


def test_a_table_keeps_its_own_copy_of_the_rows():
    frame = pd.DataFrame({"β": [1.0, 2.0], "C[0, 1]": [3, 4]}, index=[7, 5])
    values = np.array([1.0, 2.0])
    designs = sweep.table(frame), sweep.table({"beta": values, "C[0,1]": range(3, 5)})
    values[0] = np.nan
    for design in designs:
        assert design.names == ("beta", "C[0,1]") and whole(design).tolist() == [[1, 3], [2, 4]]


def test_an_r0_axis_in_every_design():
    by = {"by": "beta"}
    designs = [
        sweep.grid({"R0": {**UNIT, "count": 2, **by}}),
        sweep.sample({"R0": {"distribution": "gamma", "mean": 2, "sd": 1, **by}}, 2),
        sweep.table({"R0": {"values": [1, 2], **by}}),
    ]
    assert [(d.by, d.describe()["by"], d.size) for d in designs] == [("beta", "beta", 2)] * 3


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ([1, 2], "must map names"),
        ({3: [1]}, "3 for a name"),
        ({"β": [1], "beta": [2]}, "twice"),
        ({"a": []}, "at least one"),
        ({"a": [[1, 2]]}, "flat list"),
        ({"a": [1, [2]]}, "Give numbers"),
        ({"a": "1:2"}, "vary.a.*1:2"),
        ({"a": [0.5, True]}, "Give numbers"),
        ({"a": [1j]}, "Give numbers"),
        ({"a": np.ma.array([1, 2], mask=[0, 1])}, "Give numbers"),
        ({"a": [1, None]}, "position 1"),
        ({"a": [1, 2, np.inf]}, "inf at position 2"),
        ({"a": UNIT}, 'needs "count"'),
        ({"a": {**UNIT, "cont": 3}}, 'Did you mean "count"'),
        ({"a": {**UNIT, "count": 2.5}}, "whole number"),
        ({"a": {**UNIT, "count": 0}}, "1 or more"),
        ({"a": {**UNIT, "count": 10**400}}, "whole number"),
        ({"a": {**UNIT, "count": 1}}, "count of 1"),
        ({"a": {**UNIT, "count": 3, "scale": "log"}}, "ends positive"),
        ({"a": {**UNIT, "count": 3, "scale": "lg"}}, 'Did you mean "log"'),
        ({"a": {"from": np.nan, "to": 1, "count": 3}}, "vary.a.from is nan"),
        ({"a": {"from": [0, 1], "to": 1, "count": 3}}, "one number"),
        ({"a": {"from": -1e308, "to": 1e308, "count": 3}}, "too wide"),
        ({"a": {"distribution": "normal"}}, "a grid cannot take"),
        ({"a": {"values": [1], "by": "b"}}, "only an axis named R0"),
        ({"R0": {"values": [1], "by": "b"}, "b": [1]}, "cannot be varied as well"),
    ],
)
def test_a_bad_grid(vary, message):
    with pytest.raises(SweepError, match=message):
        sweep.grid(vary)


@pytest.mark.parametrize(
    ("spec", "options", "message"),
    [
        (UNIT, {"runs": 0}, "runs is 0"),
        (UNIT, {"runs": 2**33, "kind": "sobol"}, "can have 4,294,967,296 runs"),
        (UNIT, {"seed": -1}, "seed is -1"),
        (UNIT, {"seed": None}, "seed is None"),
        (UNIT, {"seed": 2**63}, "below 2"),
        (UNIT, {"kind": "sobel"}, 'Did you mean "sobol"'),
        ((0.1, 0.5), {}, "range or two values"),
        ({**UNIT, "count": 3}, {}, "only a grid"),
        ({"from": 2, "to": 1}, {}, "less than"),
        ({"mean": 0, "sd": 1}, {}, 'needs "distribution"'),
        ({"distribution": "norm"}, {}, 'Did you mean "normal"'),
        ({"distribution": "normal", "mean": 0, "std": 1}, {}, 'Did you mean "sd"'),
        ({"distribution": "normal", "mean": 0, "sd": 0}, {}, "positive"),
        ({"distribution": "normal", "mean": 0, "sd": 1, "from": 50}, {}, "almost none"),
        ({"distribution": "gamma", "shape": 1, "sd": 1}, {}, "shape and rate, or mean and sd"),
        ({"distribution": "gamma", "mean": 1e200, "sd": 1e-200}, {}, "extreme"),
        ({"distribution": "lognormal", "meanlog": 800, "sdlog": 1}, {}, "not finite"),
        ({"distribution": "beta", "mean": 0.5, "sd": 0.5}, {}, "an sd below"),
        ({"distribution": "pert", **UNIT, "mode": 2}, {}, "between"),
    ],
)
def test_a_bad_sample(spec, options, message):
    with pytest.raises(SweepError, match=message):
        sweep.sample({"a": spec}, **{"runs": 5} | options)


@pytest.mark.parametrize(
    ("columns", "labels", "message"),
    [
        ({}, None, "no columns"),
        ({"a": [1, 2], "b": [1]}, None, "b has 1 values, but a has 2"),
        ({"a": [1, 2]}, {"name": ["x"]}, "name has 1 values"),
        ({"a": [1, 2]}, {"name": "xy"}, "labels must map"),
        ({"a": [1, 2]}, ["x", "y"], "labels must map"),
    ],
)
def test_a_bad_table(columns, labels, message):
    with pytest.raises(SweepError, match=message):
        sweep.table(columns, labels=labels)


def test_the_text_of_a_data_frame_becomes_labels():
    frame = pd.DataFrame({"my case": ["a", "b"], "beta": [0.1, 0.2]}, index=["x", "y"])
    design = sweep.table(frame, labels={"note": [1, 2]})
    assert design.names == ("beta",)
    labels = {name: list(texts) for name, texts in design.labels.items()}
    assert labels == {"note": ["1", "2"], "label": ["x", "y"], "my_case": ["a", "b"]}


def test_a_scipy_distribution_is_pointed_to_its_name():
    with pytest.raises(sweep.SweepError, match="Give it by name"):
        sweep.sample({"beta": stats.norm()}, 10)
