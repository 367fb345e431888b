"""A study's text as TOML, with errors that show the line."""

from __future__ import annotations

import re
import tomllib
import warnings
from pathlib import Path
from typing import Any

from asktell.adapters import text
from asktell.errors import AskTellWarning, InputError

LARGEST_STUDY = text.MEGABYTE
# The time that tomllib takes grows with the square of a key's depth.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){30}""")
_STRING_OR_BLANK = re.compile(
    r"""(#.*|"{3}[\s\S]*?(?:"{3}|\Z)|'{3}[\s\S]*?(?:'{3}|\Z)|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?)"""
    r"|[\xa0\u2007\u202f\u200b]"
)
_HINTS = (
    (r"[“”‘’]", "use straight quotes"),
    (r'"[^"]*\\', "write a path or a pattern with backslashes in single quotes"),
    (r"=\s*(True|False|TRUE|FALSE|yes|no)\b", "write true or false"),
    (r"=\s*-?\d+,\d", "write decimals with a point"),
    (r"=\s*-?(\.\d|\d+\.(?!\d))", "a point needs a digit on both sides"),
    (r"=\s*-?[\d.]+\s?[a-df-zA-DF-Zµ]", "write a plain number, with no unit or suffix"),
    (r"=\s*(?!true|false|inf|nan)[a-zA-Z]", "text needs quotes"),
    (r"\{[^}]*$", "a table in braces must close on the same line"),
    (r"^\s*[^\"'=#]*[^\x00-\x7f][^=]*=", "a name with letters beyond ASCII needs quotes"),
)


def read(path: Path) -> dict[str, Any]:
    decoded = text.read_text(path, LARGEST_STUDY, "the study")
    try:
        document = parse(decoded.text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if decoded.guessed and not repr(document).isascii():
        message = f"{path} is not clean UTF-8, and is read as {decoded.encoding}; check its names"
        warnings.warn(message, AskTellWarning, stacklevel=2)
    return document


def parse(source: str) -> dict[str, Any]:
    source = source.replace("\r\n", "\n").replace("\r", "\n")
    source = _STRING_OR_BLANK.sub(lambda match: match[1] or " ", source)  # as pasted from a page
    try:
        if _DEEP_KEY.search(source):
            raise RecursionError
        return tomllib.loads(source)
    except RecursionError:
        raise InputError("it is nested too deeply") from None
    except ValueError as error:
        message = f"not valid TOML: {str(error)[:300]}"
    if place := re.search(r"at line (\d+)", message):
        line = source.split("\n")[int(place[1]) - 1][:200].strip()
        hint = next((f"; {hint}" for sign, hint in _HINTS if re.search(sign, line)), "")
        message += f"{hint}\n    {line if line.isprintable() else ascii(line)}"
    raise InputError(message)
