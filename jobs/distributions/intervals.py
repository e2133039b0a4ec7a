"""Laws that are confined to an interval."""

from __future__ import annotations

import math
from functools import cache
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import model_validator

from forklab.jobs.distributions.base import Distribution, Shape, floats
from forklab.jobs.settings import (
    Floats,
    NonNegative,
    Number,
    Positive,
)


class Uniform(Distribution):
    law: Literal["uniform"] = "uniform"
    low: NonNegative
    high: Positive

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.high <= self.low:
            raise ValueError('high must be above low; for one value use law = "constant"')
        return self

    def sample(self, rng: np.random.Generator, size: Shape) -> Floats:
        return rng.uniform(self.low, self.high, size)

    def moment(self, n: int) -> float:
        return sum(self.low**i * self.high ** (n - i) for i in range(n + 1)) / (n + 1)

    def sf(self, x: ArrayLike) -> Floats:
        return np.clip((self.high - floats(x)) / (self.high - self.low), 0, 1)

    def pdf(self, x: ArrayLike) -> Floats:
        return ((floats(x) >= self.low) & (floats(x) <= self.high)) / (self.high - self.low)

    def quantile(self, p: ArrayLike) -> Floats:
        return self.low + floats(p) * (self.high - self.low)

    def scaled(self, factor: float) -> Self:
        return self._with(low=self.low * factor, high=self.high * factor)

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def _log_mgf(self, theta: float) -> float:
        z = abs(theta) * (self.high - self.low)
        if z < 0.01:
            return theta * self.mean + z**2 / 24 - z**4 / 2880
        return theta * (self.high if theta > 0 else self.low) + math.log(-math.expm1(-z) / z)


@cache
def _legendre() -> tuple[Floats, Floats]:
    return np.polynomial.legendre.leggauss(96)


class TruncatedNormal(Distribution):
    """A normal of mean `mu` and deviation `sigma`, conditioned on lying from `low` to `high`."""

    law: Literal["truncated-normal"] = "truncated-normal"
    mu: Number
    sigma: Positive
    low: NonNegative = 0.0
    high: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.high is not None and self.high <= self.low:
            raise ValueError("high must be above low")
        if self._edges[0] > 6 or self._edges[1] < -6:
            raise ValueError("mu lies more than 6 sigma outside low to high; move mu or widen sigma")
        return self

    @property
    def support(self) -> tuple[float, float]:
        return self.low, math.inf if self.high is None else self.high

    @property
    def _edges(self) -> tuple[float, float]:
        low, high = self.support
        return (low - self.mu) / self.sigma, (high - self.mu) / self.sigma

    def _tails(self) -> tuple[float, float, float]:
        """A sign, and Φ(sign × edge) for both edges. The sign picks the tail of Φ that keeps its digits."""
        a, b = self._edges
        sign = -1.0 if b > 0 else 1.0
        return sign, math.erfc(-sign * a / math.sqrt(2)) / 2, math.erfc(-sign * b / math.sqrt(2)) / 2

    def _log_mass(self, shift: float) -> float:
        """ln P(a − shift < Z < b − shift), taken in whichever tail keeps its digits."""
        from scipy.special import log_ndtr

        a, b = (edge - shift for edge in self._edges)
        if a > 0:
            a, b = -b, -a
        return float(log_ndtr(b) + np.log1p(-np.exp(log_ndtr(a) - log_ndtr(b))))

    def sample(self, rng: np.random.Generator, size: Shape) -> Floats:
        return self.quantile(rng.random(size))

    def moment(self, n: int) -> float:
        # Quadrature, because the closed form cancels badly on a narrow or far interval.
        a, b = max(self._edges[0], -13), min(self._edges[1], 13)
        nodes, weights = _legendre()
        z = a + (b - a) * (nodes + 1) / 2
        return float(np.average((self.mu + self.sigma * z) ** n, weights=weights * np.exp(-(z**2) / 2)))

    def sf(self, x: ArrayLike) -> Floats:
        from scipy.special import ndtr

        sign, first, last = self._tails()
        share = np.clip((last - ndtr(sign * (floats(x) - self.mu) / self.sigma)) / (last - first), 0, 1)
        return np.where(floats(x) <= self.low, 1.0, share * (floats(x) < self.support[1]))

    def pdf(self, x: ArrayLike) -> Floats:
        _, first, last = self._tails()
        z, inside = (
            (floats(x) - self.mu) / self.sigma,
            (floats(x) >= self.low) & (floats(x) <= self.support[1]),
        )
        return inside * np.exp(-(z**2) / 2) / (self.sigma * math.sqrt(2 * math.pi) * abs(last - first))

    def quantile(self, p: ArrayLike) -> Floats:
        from scipy.special import ndtri

        sign, first, last = self._tails()
        level = first * (1 - floats(p)) + last * floats(p)
        return np.clip(self.mu + sign * self.sigma * ndtri(level), *self.support)

    def scaled(self, factor: float) -> Self:
        high = None if self.high is None else self.high * factor
        return self._with(mu=self.mu * factor, sigma=self.sigma * factor, low=self.low * factor, high=high)

    def _log_mgf(self, theta: float) -> float:
        shift = theta * self.sigma
        if abs(theta) * min(self.sigma, self.support[1] - self.low) < 1e-4:
            return theta * self.mean + theta**2 * self.variance / 2
        return theta * self.mu + shift**2 / 2 + self._log_mass(shift) - self._log_mass(0)
