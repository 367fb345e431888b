"""The methods, by name or as settings classes, and the protocol for writing your own."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any, TypeVar

from asktell.errors import InputError, did_you_mean
from asktell.methods.batch import Batch
from asktell.methods.protocol import Estimate, Method, Result, Run

if TYPE_CHECKING:
    from asktell.methods.auto import Auto
    from asktell.methods.bayes import Bayes
    from asktell.methods.blind import Blind
    from asktell.methods.cma import CMA
    from asktell.methods.elliptical import Elliptical
    from asktell.methods.gradient import Gradient
    from asktell.methods.multistart import Multistart
    from asktell.methods.polyhedron import Polyhedron
    from asktell.methods.potential import Potential
    from asktell.methods.quadratic import Quadratic
    from asktell.methods.ravine import Ravine
    from asktell.methods.smoothing import Smoothing
    from asktell.methods.spherical import Spherical
    from asktell.methods.track import Track
    from asktell.methods.tunneling import Tunneling

__all__ = [
    "CMA",
    "Auto",
    "Batch",
    "Bayes",
    "Blind",
    "Elliptical",
    "Estimate",
    "Gradient",
    "Method",
    "Multistart",
    "Polyhedron",
    "Potential",
    "Quadratic",
    "Ravine",
    "Result",
    "Run",
    "Smoothing",
    "Spherical",
    "Track",
    "Tunneling",
    "names",
    "register",
]

# Each loads on first use from the module of its name, which keeps `import asktell` quick.
_BUILT_IN = {name.lower(): name for name in __all__ if name not in globals() and name[0].isupper()}
_registered: dict[str, type[Method[Any]]] = {}
_Class = TypeVar("_Class", bound=type[Method[Any]])


def names() -> list[str]:
    """Every name that `method=` accepts."""
    return sorted({*_BUILT_IN, *_registered})


def register(method: _Class) -> _Class:
    """Class decorator: make your own method known by its `name`, so that its runs reopen."""
    is_method = isinstance(method, type) and issubclass(method, Method)
    if not (is_method and hasattr(method, "__attrs_attrs__")):
        raise InputError(f"a method must be an attrs subclass of Method, not {method!r}")
    if not isinstance(getattr(method, "name", None), str):
        raise InputError(f"{method.__name__} needs a class attribute `name`")
    if method.name not in _BUILT_IN:
        _registered[method.name] = method
    elif method is not _find(method.name):
        raise InputError(f"the method name {method.name!r} is taken; give yours another `name`")
    return method


def _find(name: str) -> type[Method[Any]]:
    if name in _BUILT_IN:
        module = importlib.import_module(f"{__name__}.{name}")
        found: type[Method[Any]] = getattr(module, _BUILT_IN[name])
        return found
    if name not in _registered:
        raise InputError(f"unknown method {name!r}; {did_you_mean(name, names())}")
    return _registered[name]


def __getattr__(name: str) -> type[Method[Any]]:
    if name in _BUILT_IN.values():
        return _find(name.lower())
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
