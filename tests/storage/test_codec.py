import enum
import random

import attrs
import msgpack
import numpy as np
import pytest

from asktell.storage import codec
from benchmarks import fuzz_run_file


class Phase(enum.Enum):
    ONE = 1


@attrs.frozen
class Inner:
    phase: Phase


@attrs.define
class Outer:
    inner: dict[int, list[Inner | None]]
    rest: object


def test_plain_data_comes_back_with_its_types():
    rest = [(1, (2.0,)), np.float64(0.1), np.int64(3), np.bool_(True), 2**100, b"x", -0.0]
    state = Outer({3: [Inner(Phase.ONE), None]}, rest)
    assert repr(codec.decode(codec.encode(state, Outer), Outer)) == repr(state)


@pytest.mark.parametrize(
    "array", [np.arange(6.0).reshape(2, 3).T, np.zeros((0, 4)), np.array([True]), np.array(2)]
)
def test_arrays_keep_shape_type_and_memory_order(array):
    back = codec.decode(codec.encode(array))
    assert (repr(back), back.flags.f_contiguous) == (repr(array), array.flags.f_contiguous)
    assert back.flags.writeable


@pytest.mark.parametrize("thing", [lambda: 0, {1}, Inner(Phase.ONE), np.array([None])])
def test_anything_else_is_refused(thing):
    with pytest.raises(TypeError, match="a state cannot hold"):
        codec.encode(thing)


def test_a_file_cannot_name_code_to_run():
    for code, content in ((4, ["subprocess.Popen", {"args": "true"}]), (1, ["|O", [1], "C", b""])):
        with pytest.raises((LookupError, ValueError)):
            codec.decode(msgpack.packb(msgpack.ExtType(code, msgpack.packb(content))), Outer)


def test_mutated_files_open_or_give_our_own_error(tmp_path):
    records, dumped = fuzz_run_file.sample(tmp_path / "sample")
    opened = [
        fuzz_run_file.one_case(tmp_path, records, dumped, random.Random(seed)) for seed in range(80)
    ]
    assert 0 < sum(opened) < len(opened)
