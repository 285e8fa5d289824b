import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sweep
from sweep.report.kinds import presentation_of
from sweep.studies.options import RunOptions
from sweep.studies.registry import STUDIES, study_of

DECAY = 'parameters = { k = 1 }\ninitial = { x = 1 }\nequations = { x = "-k*x" }'


@pytest.fixture
def decay(tmp_path):
    (path := tmp_path / "decay.toml").write_text(DECAY, "utf-8")
    return sweep.load(path)


def test_every_study_has_a_presentation_of_its_own():
    assert len({presentation_of(kind).title for kind in STUDIES}) == len(STUDIES)
    with pytest.raises(sweep.SweepError, match='Did you mean "control"'):
        study_of("contrl")


def test_the_studies_and_their_presentations_load_no_numerics():
    code = """if True:
        import sys
        from sweep.report.kinds import presentation_of
        from sweep.studies.registry import STUDIES
        list(map(presentation_of, STUDIES))
        assert not {"numpy", "jax", "xarray", "matplotlib"} & sys.modules.keys()
    """
    subprocess.run([sys.executable, "-c", code], cwd=Path(sweep.__file__).parents[1], check=True)


def test_an_option_that_a_signature_does_not_name_is_a_keyword_all_the_same(decay):
    assert sweep.simulate(decay, time=1, experiment="mine").attrs["experiment"] == "mine"
    with pytest.raises(sweep.SweepError, match='Did you mean "progress"'):
        sweep.simulate(decay, time=1, progres=False)


def test_an_evaluator_is_prepared_once_and_called_on_any_rows(decay):
    evaluate = RunOptions(time=2).plan(decay, ["k"], {"x": "final(x)"}).start(3)
    for rates in ([0.5], [0.1, 1.0, 2.0]):
        values, status = evaluate(np.array(rates)[:, None])
        np.testing.assert_allclose(values["x"], np.exp(-2 * np.array(rates)), rtol=1e-5)
        assert not status.any()
