"""Small dense quadratic programs, solved in the dual by Lawson and Hanson's active-set scheme."""

from __future__ import annotations

import numpy as np

from asktell.models.arrays import Array


def solve_qp(
    inverse: Array, slope: Array, rows: Array, room: Array, give: Array, guess: Array
) -> tuple[Array, Array]:
    """Minimize slope·p + ½ p·Bp with rows·p ≤ room, given the inverse of B. Returns p, multipliers.

    A row yields by `give` times its multiplier, so rows that contradict each other are met in the
    least-squares sense. `guess` holds multipliers to start from.
    """
    free_step, reaction = -inverse @ slope, rows @ inverse
    coupling = reaction @ rows.T
    coupling += np.diag(give + 1e-13 * np.diag(coupling))  # dependent rows stay solvable
    excess = rows @ free_step - room
    multipliers = guess.copy()
    active = multipliers > 0
    for _ in range(3 * len(rows) + 10):
        target = np.zeros(len(rows))
        target[active] = np.linalg.solve(coupling[active][:, active], excess[active])
        if (blocked := active & (target <= 0)).any():
            shares = multipliers[blocked] / (multipliers[blocked] - target[blocked] + 1e-300)
            multipliers += shares.min() * (target - multipliers)
            active[np.flatnonzero(blocked)[np.argmin(shares)]] = False
            multipliers[~active] = 0.0
            continue
        multipliers = target
        violations = np.where(active, 0.0, excess - coupling @ multipliers)
        worst = int(np.argmax(violations))
        if violations[worst] <= 1e-9:
            break
        active[worst] = True
    return free_step - multipliers @ reaction, multipliers
