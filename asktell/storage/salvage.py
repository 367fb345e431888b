"""Saving what can be read of a damaged run file."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any, BinaryIO

from asktell.storage import frames


def salvage(file: BinaryIO, losses: list[str]) -> Iterator[tuple[int, Any]]:
    """The offset and content of every sound record; each gap is described in `losses`."""
    size = os.fstat(file.fileno()).st_size
    offset: int | None = len(frames.SIGNATURE)
    while offset is not None:
        try:
            for start, _, record in frames.read_frames(file, offset, size):
                yield start, record
            return
        except frames.Broken as broken:
            offset = frames.next_frame(file, broken.offset + 1, size)
            lost = (size if offset is None else offset) - broken.offset
            losses.append(f"{lost} bytes at offset {broken.offset} cannot be read")
