"""Models from TOML, SBML and Python files, and tables of the values to run them with."""

from sweep.formats.loading import as_model, from_record, load

__all__ = ["as_model", "from_record", "load"]
