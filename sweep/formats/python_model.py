"""A model from a Python file. This is the one kind of file that is run."""

import runpy
import traceback
from pathlib import Path

from sweep.errors import SweepError
from sweep.formats import neighbours
from sweep.model import Model


def read_python(path: Path) -> Model:
    """The file's `model`, or else its only `Model`."""
    try:
        with neighbours.importable(path.resolve().parent):
            # Under a name that cannot be imported, its functions reach workers by value.
            names = runpy.run_path(str(path), run_name="sweep_model_file")
    except SweepError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        where = f"line {lines[-1]}" if lines else "the file"
        raise SweepError(f"{where} failed with {type(error).__name__}: {error}") from error
    models = {name: value for name, value in names.items() if isinstance(value, Model)}
    if "model" in models or len(models) == 1:
        return models.get("model") or next(iter(models.values()))
    if models:
        raise SweepError(f'it has the models {", ".join(models)}. Name the one to use "model".')
    raise SweepError("it makes no model. Add model = sweep.Model(...) at its top level.")
