"""HTML in which any plain string is text: only `Markup` passes unescaped."""

from __future__ import annotations

import html
import math
import re
from collections.abc import Iterable

_CONTROLS = re.compile(r"\x1b\[[0-9;]*[A-Za-z]|[\x00-\x08\x0b\x0c\x0e-\x1f\x7f\ud800-\udfff]")


class Markup(str):
    """Text that is HTML already."""


def _escaped(content: object) -> str:
    return content if isinstance(content, Markup) else html.escape(_CONTROLS.sub("", str(content)))


def tag(name: str, *content: object, **attributes: object) -> Markup:
    """An element. Content that is None is left out; `kind` is its class."""
    opening = name + "".join(
        f' {"class" if key == "kind" else key}="{_escaped(value)}"'
        for key, value in attributes.items()
    )
    if name == "img":
        return Markup(f"<{opening}>")
    inside = "".join(_escaped(part) for part in content if part is not None)
    return Markup(f"<{opening}>{inside}</{name}>")


def table(titles: Iterable[str], rows: Iterable[Iterable[object]], shown: int = 12) -> Markup:
    """Rows past the first `shown` are folded away."""
    head = tag("tr", *(tag("th", title) for title in titles))
    lines = [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    if len(lines) <= shown + 3:
        return tag("table", head, *lines)
    rest = tag("summary", f"{len(lines) - shown:,} more"), tag("table", head, *lines[shown:])
    return tag("div", tag("table", head, *lines[:shown]), tag("details", *rest))


def figure(value: float, digits: int = 6) -> str:
    return f"{value:.{digits}g}" if math.isfinite(value) else "unknown"


def with_error(value: float, error: float) -> str:
    """To as many digits as the error warrants."""
    if not error or not math.isfinite(error):
        return figure(value)
    digits = math.floor(math.log10(abs(value) or error)) - math.floor(math.log10(error)) + 2
    return f"{figure(value, min(max(digits, 1), 15))} ± {error:.2g}"
