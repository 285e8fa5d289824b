"""Experiments: a model, what to vary and what to measure, from a file or from flags."""

from sweep.experiment.definition import Experiment
from sweep.experiment.settings import overridden, read_experiment

__all__ = ["Experiment", "overridden", "read_experiment"]
