"""Well-organized functions in the sense of Gelfand and Tsetlin, drawn at random."""

from __future__ import annotations

import numpy as np

from asktell.models.arrays import Array


class CurvedRavine:
    """A gentle bowl in a few essential variables, on a curved floor between steep walls.

    In rotated coordinates (u, v) about the minimum, f = Σ aᵢuᵢ² + steepness·Σ bⱼ(vⱼ − sⱼ(u))².
    The weights a and b lie between 1 and 4, and each sⱼ is a sine wave with its own direction.
    The minimum is 0, and there is no other.
    """

    def __init__(self, dimension: int, essential: int, steepness: float, seed: int) -> None:
        rng = np.random.default_rng([dimension, essential, seed])
        walls = dimension - essential
        self.essential = essential
        self.minimizer = rng.uniform(0.35, 0.65, dimension)
        self.rotation = np.linalg.qr(rng.standard_normal((dimension, dimension)))[0]
        self.weights = rng.uniform(1, 4, dimension) * np.repeat([1, steepness], [essential, walls])
        waves = rng.standard_normal((walls, essential))
        self.waves = 5 * waves / np.linalg.norm(waves, axis=1, keepdims=True)
        self.phases = rng.uniform(0, 2 * np.pi, walls)
        self.rest = np.sin(self.phases)
        away = rng.standard_normal(essential)
        along = 0.4 * away / np.linalg.norm(away)
        across = rng.uniform(-0.2, 0.2, walls)
        self.start = np.clip(self.minimizer + np.append(along, across) @ self.rotation, 0, 1)
        # A thousandth of the floor's height at the start: the walls alone cannot bring it.
        self.level = 1e-3 * float(self.weights[:essential] @ along**2)

    def __call__(self, x: Array) -> float:
        z = self.rotation @ (x - self.minimizer)
        floor = np.sin(self.waves @ z[: self.essential] + self.phases) - self.rest
        z[self.essential :] -= 0.08 * floor
        return float(self.weights @ (z * z))
