"""Users' text files, in whatever encoding they were saved."""

from __future__ import annotations

import codecs
import os
import stat
from typing import NamedTuple

from asktell.errors import InputError

MEGABYTE = 2**20
_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)


class Decoded(NamedTuple):
    text: str  # without byte-order marks; line ends are as they were
    encoding: str
    guessed: bool  # not valid Unicode, so letters beyond ASCII may be wrong


def unicode_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes show, by a mark or by the zeros of UTF-16."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    sample = head[:4096]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 5 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def decode(data: bytes, encoding: str | None = None) -> Decoded:
    """Never fails on the bytes: what an encoding cannot read becomes U+FFFD.

    `encoding` is the user's word on a file that does not show its own.
    """
    shown = unicode_encoding(data)
    try:
        chosen = shown or encoding or "utf-8"
        text = data.decode(chosen, "replace" if shown or encoding else "strict")
    except UnicodeDecodeError:
        return _guess(data)
    except (LookupError, ValueError):
        raise InputError(f"unknown encoding {encoding!r}; try utf-8, cp1252 or cp1251") from None
    # Marks also stand inside files that were joined, and DOS ends a file with Ctrl-Z.
    return Decoded(text.replace("\ufeff", "").removesuffix("\x1a"), chosen, guessed=False)


def _guess(data: bytes) -> Decoded:
    """A legacy code page, unless it is UTF-8 with a few stray bytes."""
    text = data.decode(errors="replace")
    strays = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) >= 2 * strays:
        return Decoded(text, "utf-8", guessed=True)
    return Decoded(data.decode("cp1252", "replace"), "cp1252", guessed=True)


def read_bytes(path: str | os.PathLike[str], limit: int, what: str) -> bytes:
    """A whole file of at most `limit` bytes. `what` names it in errors, such as "the study"."""
    name = os.fspath(path)
    try:
        status = os.stat(name)
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "not a regular file"
            raise InputError(f"{what} {name} is {kind}")
        if status.st_size <= limit:
            with open(name, "rb") as file:
                data = file.read(limit + 1)
            if len(data) <= limit:
                return data
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {what} {name}: {cause}") from None
    raise InputError(f"{what} {name} is larger than the limit of {limit / MEGABYTE:.3g} MB")


def read_text(
    path: str | os.PathLike[str], limit: int, what: str, encoding: str | None = None
) -> Decoded:
    return decode(read_bytes(path, limit, what), encoding)


def read_end(path: str | os.PathLike[str], limit: int) -> str:
    """The whole lines in the last `limit` bytes of a program's output."""
    with open(path, "rb") as file:
        head = file.read(min(limit, 4096))
        start = max(0, os.fstat(file.fileno()).st_size - limit)
        file.seek(start + -start % 4)  # on a character's boundary in UTF-16 and UTF-32
        data = file.read(limit)
    if not start:
        return decode(data).text
    return decode(data, unicode_encoding(head) or "utf-8").text.partition("\n")[2]
