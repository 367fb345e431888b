"""How restless a plant is: the noise levels of a Kalman filter, tuned from its own surprises.

This is recursive maximum likelihood. Beside the filter run the derivatives of its mean and
covariance by the logarithm of each level; they give each reading's score and Fisher information,
and the levels climb the whitened score. Only the moving states are followed, not the curvature.
"""

from __future__ import annotations

import math

import attrs
import numpy as np

from asktell.models.arrays import Array

# Variances: of a reading; and, for one tick, of the baseline, its rate, the place, its velocity.
READING, BASELINE, TREND, PLACE, VELOCITY = range(5)
_EARLY_GAIN, _LATE_GAIN, _EARLY_READINGS = 0.3, 0.04, 60
_RIDGE = 0.3
_LEAST_SHARE = 1e-3  # of the surprise; a level below it could not come back in time
_LARGEST_SCORE = 3.0
_LEAK = 0.99  # for each review; keeps the truncated derivatives stable


@attrs.define(eq=False)
class Unrest:
    levels: Array
    mean_slopes: Array  # one row a level
    covariance_slopes: Array
    information: Array
    shares: Array  # of the variance of a surprise
    terms: list[Array] = attrs.Factory(list)  # one for each reading since the last review
    readings: int = 0

    @classmethod
    def of(cls, levels: Array, states: int) -> Unrest:
        slopes = np.zeros((5, states)), np.zeros((5, states, states))
        return cls(levels, *slopes, np.zeros((5, 5)), np.full(5, 0.1))

    def forget(self) -> None:
        self.mean_slopes[:] = self.covariance_slopes[:] = 0.0

    def transform(self, matrix: Array) -> None:
        self.mean_slopes = self.mean_slopes @ matrix.T
        self.covariance_slopes = matrix @ self.covariance_slopes @ matrix.T

    def observe(self, features: Array, gain: Array, surprise: float, variance: float) -> None:
        """Follow one update of the filter; `surprise` is the reading less its prediction."""
        reaction = self.covariance_slopes @ features
        widening = reaction @ features
        widening[READING] += self.levels[READING]
        moving = self.mean_slopes @ features
        deviation = math.sqrt(variance)
        self.terms.append(
            np.concatenate((widening / variance, moving / deviation, (surprise / deviation,)))
        )
        weight = surprise / variance
        self.mean_slopes += weight * reaction - (weight * widening + moving)[:, None] * gain
        half = (reaction - (0.5 * widening)[:, None] * gain)[:, :, None] * gain
        self.covariance_slopes -= half
        self.covariance_slopes -= half.transpose(0, 2, 1)

    def review(self) -> None:
        """Move the levels by the scores gathered since the last review."""
        if not self.terms:
            return
        terms, count = np.array(self.terms), len(self.terms)
        self.terms = []
        self.readings += count
        widening, moving, surprises = terms[:, :5], terms[:, 5:10], terms[:, 10]
        score = 0.5 * (surprises**2 - 1) @ widening + surprises @ moving
        fresh = (0.5 * widening.T @ widening + moving.T @ moving) / count
        memory = min(count / min(self.readings, 30), 1.0)
        self.information += memory * (fresh - self.information)
        self.shares += memory * (widening.sum(axis=0) / count - self.shares)
        sizes = np.sqrt(self.information.diagonal()) + 1e-12
        correlation = self.information / (sizes[:, None] * sizes) + _RIDGE * np.eye(5)
        step = np.linalg.solve(correlation, score / sizes)
        gain = _LATE_GAIN + _EARLY_GAIN / (1 + self.readings / _EARLY_READINGS)
        bound = min(_LARGEST_SCORE * count * gain, 1.5)
        step = np.minimum(np.maximum(gain * step, -bound), bound)
        self.levels *= np.exp(np.where(self.shares < _LEAST_SHARE, np.maximum(step, 0), step))
        self.mean_slopes *= _LEAK
        self.covariance_slopes *= _LEAK
