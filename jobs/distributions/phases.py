"""Laws built from exponential phases."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from forklab.jobs.distributions.base import Distribution, Shape, floats
from forklab.jobs.settings import (
    Count,
    Floats,
    Positive,
    Probability,
    require_unit_sum,
)


class _OneRate(Distribution):
    """A law whose phases all have the same `rate`."""

    scale_setting = ("rate", 1.0)
    if TYPE_CHECKING:  # each law declares it, so that `law` stays the first setting
        rate: float

    def scaled(self, factor: float) -> Self:
        return self._with(rate=self.rate / factor)

    @property
    def mgf_limit(self) -> float:
        return self.rate


class Exponential(_OneRate):
    law: Literal["exponential"] = "exponential"
    rate: Positive

    def sample(self, rng: np.random.Generator, size: Shape) -> Floats:
        draws = rng.standard_exponential(size)
        if self.rate != 1:
            draws *= 1 / self.rate
        return draws

    def moment(self, n: int) -> float:
        return math.factorial(n) / self.rate**n

    def sf(self, x: ArrayLike) -> Floats:
        return np.exp(-self.rate * np.maximum(x, 0.0))

    def pdf(self, x: ArrayLike) -> Floats:
        return self.rate * self.sf(x) * (floats(x) >= 0)

    def quantile(self, p: ArrayLike) -> Floats:
        return -np.log1p(-floats(p)) / self.rate

    def _log_mgf(self, theta: float) -> float:
        return -math.log1p(-theta / self.rate)


class Erlang(_OneRate):
    """The sum of `stages` exponentials, each at `rate`."""

    law: Literal["erlang"] = "erlang"
    stages: Count
    rate: Positive

    def sample(self, rng: np.random.Generator, size: Shape) -> Floats:
        return rng.gamma(self.stages, 1 / self.rate, size)

    def moment(self, n: int) -> float:
        return math.prod(range(self.stages, self.stages + n)) / self.rate**n

    def sf(self, x: ArrayLike) -> Floats:
        from scipy.special import gammaincc

        return gammaincc(self.stages, self.rate * np.maximum(x, 0.0))

    def pdf(self, x: ArrayLike) -> Floats:
        from scipy.special import xlogy

        z = self.rate * np.maximum(x, 0.0)
        return self.rate * np.exp(xlogy(self.stages - 1, z) - z - math.lgamma(self.stages)) * (floats(x) >= 0)

    def quantile(self, p: ArrayLike) -> Floats:
        from scipy.special import gammaincinv

        return gammaincinv(self.stages, p) / self.rate

    def _log_mgf(self, theta: float) -> float:
        return -self.stages * math.log1p(-theta / self.rate)


class Hyperexponential(Distribution):
    """An exponential whose rate is `rates[i]` with probability `probabilities[i]`."""

    law: Literal["hyperexponential"] = "hyperexponential"
    probabilities: tuple[Annotated[Probability, Field(gt=0)], ...]
    rates: tuple[Positive, ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.rates) != len(self.probabilities):
            raise ValueError("give as many probabilities as rates")
        require_unit_sum(self.probabilities, "the probabilities")
        return self

    @property
    def _weights(self) -> Floats:
        return floats(self.probabilities) / sum(self.probabilities)

    def sample(self, rng: np.random.Generator, size: Shape) -> Floats:
        # The second of each pair picks the rate, so that a longer draw starts with the shorter one.
        pairs = rng.standard_exponential((*np.atleast_1d(size), 2))
        thresholds = -np.log(np.cumsum(self._weights[::-1])[::-1][1:])
        return pairs[..., 0] / floats(self.rates)[np.searchsorted(thresholds, pairs[..., 1])]

    def moment(self, n: int) -> float:
        return math.factorial(n) * float(self._weights @ floats(self.rates) ** -n)

    def sf(self, x: ArrayLike) -> Floats:
        return np.exp(-np.multiply.outer(np.maximum(x, 0.0), self.rates)) @ self._weights

    def pdf(self, x: ArrayLike) -> Floats:
        decay = np.exp(-np.multiply.outer(np.maximum(x, 0.0), self.rates))
        return decay @ (self._weights * self.rates) * (floats(x) >= 0)

    def quantile(self, p: ArrayLike) -> Floats:
        p = floats(p)
        low, high = -np.log1p(-p) / max(self.rates), -np.log1p(-p) / min(self.rates)
        for _ in range(80):
            middle = (low + high) / 2
            below = self.sf(middle) > 1 - p
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return high

    def scaled(self, factor: float) -> Self:
        return self._with(rates=tuple(rate / factor for rate in self.rates))

    @property
    def mgf_limit(self) -> float:
        return min(self.rates)

    def _log_mgf(self, theta: float) -> float:
        return math.log1p(float(self._weights @ (theta / (floats(self.rates) - theta))))
