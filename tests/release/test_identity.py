"""What identifies an experiment. If it moved, no result of the release would resume."""

import numpy as np
import pytest

from tests.release import released


@pytest.mark.parametrize("model, value", released.recorded("hashes").items(), ids=lambda x: x[:24])
def test_a_model_keeps_its_hash(model, value):
    assert released.model_hash(model) == value


@pytest.mark.parametrize("kind", released.SAMPLES)
def test_a_seed_keeps_its_rows(kind):
    rows = released.rows(kind)
    for name, values in released.recorded("rows")[kind].items():
        # The last digits of a quantile depend on the system's mathematics library.
        np.testing.assert_allclose(rows[name], values, rtol=1e-12, err_msg=name)
