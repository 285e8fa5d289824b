import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sweep
from sweep.analysis.sensitivity.ranges import around, fraction
from sweep.design.studies import Saltelli
from sweep.model import Flat

VARY = {
    "a": {"from": 0, "to": 1},
    "b": {"distribution": "normal", "mean": 5, "sd": 1},
    "c": [1, 2, 4],
}
DESIGN = Saltelli(VARY, 64, 3, 0.95)
ROWS = DESIGN.rows(0, DESIGN.size)


def test_each_group_swaps_one_value_at_a_time():
    for a, *mixed, b in ROWS.reshape(64, 5, 3):
        np.testing.assert_array_equal(mixed, np.where(np.eye(3), b, a))


def test_both_halves_are_stratified_and_unrelated():
    a, b = ROWS[0::5, 0], ROWS[4::5, 0]
    assert sorted((64 * a).astype(int)) == sorted((64 * b).astype(int)) == list(range(64))
    assert abs(np.corrcoef(a, b)[0, 1]) < 0.1


@given(st.integers(0, DESIGN.size), st.integers(0, DESIGN.size))
def test_any_range_of_rows_is_made_on_demand(i, j):
    start, stop = sorted((i, j))
    np.testing.assert_array_equal(DESIGN.rows(start, stop), ROWS[start:stop])


@pytest.mark.parametrize("spread", ["20%", " ±20 % ", "20,0%", 0.2])
def test_ways_to_write_a_spread(spread):
    assert fraction(spread) == 0.2


@pytest.mark.parametrize("spread", [20, 1, 0, -0.2, "20", "0%", "150%", "x%", True, np.nan, [1]])
def test_a_spread_that_is_unclear_or_empty_is_refused(spread):
    with pytest.raises(sweep.SweepError, match="spread"):
        fraction(spread)


def test_a_spread_covers_elements_and_negatives_but_not_zeros_or_formulas():
    model = sweep.Model(
        lambda t, y, p: {"S": 0.0, "I": 0.0},
        initial={"S": "10 - I(0)", "I": 2},
        parameters={"a": -10, "v": [0, 4], "twice": "2*a"},
    )
    flat = Flat(model)
    assert around(flat, 0.5, initial=True) == (
        {"a": {"from": -15, "to": -5}, "v[1]": {"from": 2, "to": 6}, "I(0)": {"from": 1, "to": 3}},
        ["v[0]"],
    )
    assert list(around(flat, 0.5, skip=["a"])[0]) == ["v[1]"]
    assert list(around(flat, 0.5, parameters=["twice", "S(0)"])[0]) == ["twice", "S(0)"]
