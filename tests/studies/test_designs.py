import pandas as pd
import pytest

import sweep

GAMMA = {"gamma": [0.3, 0.4]}


@pytest.mark.parametrize("title", ["beta (1/day)", "Beta", "beta/day", "beta per day", "betta"])
@pytest.mark.parametrize("as_frame", [True, False])
def test_a_label_that_seems_meant_as_a_value_is_refused(title, as_frame):
    labels = {title: ["0,01", "0,02"]}
    design = (
        sweep.table(pd.DataFrame(GAMMA | labels)) if as_frame else sweep.table(GAMMA, labels=labels)
    )
    with pytest.raises(sweep.SweepError, match='Did you mean "beta"'):
        sweep.run("diarrhoea", design, "R0")


def test_the_weights_of_a_control_problem_count_as_values():
    design = sweep.table(GAMMA, labels={"Price": ["1 EUR", "2 EUR"]})
    with pytest.raises(sweep.SweepError, match='Did you mean "price"'):
        sweep.optimal_control("diarrhoea", design, weights={"price": 1})


def test_other_labels_are_kept():
    labels = {"beta level": ["low", "high"], "gamma (name)": ["slow", None]}
    result = sweep.run("diarrhoea", sweep.table(pd.DataFrame(GAMMA | labels)), "R0")
    assert result["beta_level"].values.tolist() == ["low", "high"]
