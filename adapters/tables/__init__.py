"""Trials in and out of tables: CSV, TSV, xlsx, JSON and pandas. See docs/data.md."""

from asktell.adapters.tables.merging import Imported, import_table
from asktell.adapters.tables.writing import to_csv, to_frame, to_json

__all__ = ["Imported", "import_table", "to_csv", "to_frame", "to_json"]
