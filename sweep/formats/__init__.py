"""Readers for users' files: models, tables and TOML."""

from sweep.formats.loading import as_model, from_record, load

__all__ = ["as_model", "from_record", "load"]
