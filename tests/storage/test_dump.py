import zlib

import msgpack
import pytest

import asktell as at


def dump_with(**changes):
    """Three trials, of which two have ended, under a sound checksum."""
    optimizer = at.Optimizer([(0, 1)], "blind", seed=1)
    for _ in range(2):
        optimizer.tell(optimizer.ask(), 1.0)
    optimizer.ask()
    body = msgpack.packb(msgpack.unpackb(msgpack.unpackb(optimizer.dumps())["run"]) | changes)
    return msgpack.packb({"asktell": 1, "crc32": zlib.crc32(body), "run": body})


def test_counts_that_fit_the_trials_are_taken():
    assert at.Optimizer.loads(dump_with(counts=[3, 3, 2, 1])).ask().id == 3


@pytest.mark.parametrize(
    "changes",
    [
        {"counts": [-1, 3, 2, 1]},
        {"counts": [2, 2, 2, 1]},  # the next trial would overwrite the last
        {"counts": [2**63, 3, 2, 1]},
        {"counts": [3, 4, 2, 1]},
        {"counts": [3, 3, 0, 1]},
        {"counts": [3, 3, 2, 3]},
        {"counts": [3.5, 3, 2, 1]},
        {"keep": -1},
        {"trials": [[-1, bytes(8), "added"]]},
        {"trials": [[0, bytes(8), "asked"]] * 2},
    ],
    ids=str,
)
def test_counts_that_do_not_fit_are_refused(changes):
    with pytest.raises(at.RunFileError, match="does not fit the trials"):
        at.Optimizer.loads(dump_with(**changes))
