import pandas as pd
from click.testing import CliRunner
from pytest import approx

import sweep
from sweep.cli import main
from sweep.store import save

MODEL = 'parameters = { k = 1 }\ninitial = { x = 100 }\nequations = { x = "-k*x" }'
EXPERIMENT = """
model = "model.toml"
time = 5

[fit]
data = "cases.csv"
starts = 5
free.k = { from = 0.01, to = 0.52 }
observe."y <$>" = { mean = "x", distribution = "poisson" }

[outputs]
half_life = "log(2)/k"
"""


def test_every_command_takes_a_fit(tmp_path, monkeypatch):
    def command(line, code=0):
        done = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert done.exit_code == code, done.output
        return done.output

    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "study").mkdir()
    files = {"model.toml": MODEL, "fit.toml": EXPERIMENT, "cases.csv": "t,y <$>\n1,61\n2,37\n3,22"}
    for name, text in files.items():
        (folder / name).write_text(text, "utf-8")
    for line in "run study/fit.toml -o fit.h5 --no-plots", "show fit.h5":
        printed = command(line)
        assert "half_life" in printed and "5 of 5" in printed
    assert "cannot tell how large k may be" in printed
    command("export fit.h5 --variable estimate --variable upper -o fit.csv")
    table = pd.read_csv("fit.csv", index_col="parameter")
    assert table.estimate["k"] == approx(0.5, abs=0.005) and table.upper["k"] == 0.52
    command("report fit.h5 -o report.html --parts parts")
    assert "profile intervals" in next(tmp_path.glob("**/*estimates.tex")).read_text("utf-8")
    assert "y <$>" not in next(tmp_path.glob("*.html")).read_text("utf-8")
    assert "again on diffrax" in command("verify fit.h5")

    wrong = sweep.open_result("fit.h5")
    wrong["best"][0] = 0.45
    save(wrong, "wrong.h5")
    assert "log_likelihood disagrees" in command("verify wrong.h5", 1)
