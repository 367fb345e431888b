"""The command line. docs/studies.md describes it."""

from asktell.adapters.cli.entry import main

__all__ = ["main"]
