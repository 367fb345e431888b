import pytest

import asktell as at
from asktell.testing import CHECKS, check_method

# Independent draws cannot converge: the best of 300 lies about 0.03 from a point of the square.
TOLERANCES = {"blind": {"tolerance": 0.08}}


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("name", at.methods.names())
def test_conforms(name, check):
    check_method(name, check, **TOLERANCES.get(name, {}))
