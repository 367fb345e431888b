"""Learning where trials fail."""

from __future__ import annotations

import numpy as np

from asktell.models.arrays import Array
from asktell.models.history import History

_BENEFIT_OF_DOUBT = 0.05  # so that a wrong guess is found out in the end


def presumed_to_fail(point: Array, history: History, rng: np.random.Generator) -> bool:
    """Whether the nearest trials failed. A lone failure, perhaps an accident, condemns nothing."""
    failed = history.values == np.inf
    if not 2 <= np.count_nonzero(failed) < len(failed):
        return False
    offsets = history.points - point
    nearest = np.argsort(np.einsum("ij,ij->i", offsets, offsets), kind="stable")[:5]
    votes = failed[nearest]
    amid_failures = (votes[0] and votes.sum() >= 3) or votes[:2].all()
    return bool(amid_failures and rng.random() > _BENEFIT_OF_DOUBT)
