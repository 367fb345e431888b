"""Lazy imports of optional packages."""

from __future__ import annotations

import importlib
from typing import Any

from asktell.errors import MissingExtra


def require(module: str, extra: str) -> Any:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f'this needs the package {module.partition(".")[0]}: pip install "asktell[{extra}]" '
            f'(in a clone: pip install ".[{extra}]")'
        ) from error
