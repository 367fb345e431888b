"""Study files from Python: `run("filter.toml")` does what `asktell run filter.toml` does."""

from asktell.adapters.study.runner import run

__all__ = ["run"]
