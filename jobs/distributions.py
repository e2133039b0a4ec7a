"""Laws of a non-negative time: samples, moments, CDF and MGF."""

from __future__ import annotations

import math
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from forklab.jobs.settings import (
    Count,
    Floats,
    NonNegative,
    Number,
    Positive,
    Probability,
    Settings,
    require_unit_sum,
)

Shape = int | tuple[int, ...]


def _floats(x: ArrayLike) -> Floats:
    return np.asarray(x, dtype=float)


class Distribution(Settings):
    """A law. `sf`, `cdf`, `pdf` and `quantile` take numbers or arrays."""

    # The setting that only stretches the law, with its neutral value. A utilisation replaces it.
    scale_setting: ClassVar[tuple[str, float] | None] = None

    def sample(self, rng: np.random.Generator, size: Shape) -> Floats:
        raise NotImplementedError

    def moment(self, n: int) -> float:
        """E[X^n], which may be infinite."""
        raise NotImplementedError

    def sf(self, x: ArrayLike) -> Floats:
        """P(X > x)."""
        raise NotImplementedError

    def pdf(self, x: ArrayLike) -> Floats:
        """The density; zero for a law of atoms."""
        return np.zeros_like(_floats(x))

    def quantile(self, p: ArrayLike) -> Floats:
        raise NotImplementedError

    def scaled(self, factor: float) -> Self:
        """The law of factor × X."""
        raise NotImplementedError

    @property
    def mgf_limit(self) -> float:
        """E[exp(θX)] is finite for θ below this. Zero for a heavy tail, which has no MGF."""
        return math.inf

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @property
    def atoms(self) -> Floats:
        """The values that have a probability of their own."""
        return np.empty(0)

    @property
    def mean(self) -> float:
        return self.moment(1)

    @property
    def variance(self) -> float:
        second = self.moment(2)
        return max(second - self.mean**2, 0.0) if math.isfinite(second) else math.inf

    def cdf(self, x: ArrayLike) -> Floats:
        return 1 - self.sf(x)

    def log_mgf(self, theta: float) -> float:
        """ln E[exp(θX)] for θ of either sign; infinite where the MGF does not exist."""
        if theta == 0:
            return 0.0
        return self._log_mgf(theta) if theta < self.mgf_limit else math.inf

    def _log_mgf(self, theta: float) -> float:
        raise NotImplementedError

    def _with(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)


def _log_integral(log_integrand: Any, low: float, high: float) -> float:
    """ln ∫ exp(f(u)) du for a smooth f with one peak, by the trapezoid rule around that peak."""
    from scipy.special import logsumexp

    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(3):
            u = np.linspace(low, high, 801)
            f = np.nan_to_num(log_integrand(u), nan=-np.inf, posinf=1e300, neginf=-np.inf)
            kept = np.flatnonzero(f >= f.max() - 45)
            low, high = u[max(kept[0] - 1, 0)], u[min(kept[-1] + 1, u.size - 1)]
    return float(logsumexp(f) + math.log(u[1] - u[0]))


class Constant(Distribution):
    law: Literal["constant", "deterministic"] = "constant"
    value: NonNegative
    scale_setting = ("value", 1.0)

    def sample(self, rng: np.random.Generator, size: Shape) -> Floats:
        return np.full(size, self.value)

    def moment(self, n: int) -> float:
        return self.value**n

    def sf(self, x: ArrayLike) -> Floats:
        return _floats(_floats(x) < self.value)

    def quantile(self, p: ArrayLike) -> Floats:
        return np.full_like(_floats(p), self.value)

    def scaled(self, factor: float) -> Self:
        return self._with(value=self.value * factor)

    @property
    def support(self) -> tuple[float, float]:
        return self.value, self.value

    @property
    def atoms(self) -> Floats:
        return np.array([self.value])

    def _log_mgf(self, theta: float) -> float:
        return theta * self.value


class Exponential(Distribution):
    law: Literal["exponential"] = "exponential"
    rate: Positive
    scale_setting = ("rate", 1.0)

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
        return self.rate * self.sf(x) * (_floats(x) >= 0)

    def quantile(self, p: ArrayLike) -> Floats:
        return -np.log1p(-_floats(p)) / self.rate

    def scaled(self, factor: float) -> Self:
        return self._with(rate=self.rate / factor)

    @property
    def mgf_limit(self) -> float:
        return self.rate

    def _log_mgf(self, theta: float) -> float:
        return -math.log1p(-theta / self.rate)


class Erlang(Distribution):
    """The sum of `stages` exponentials, each at `rate`."""

    law: Literal["erlang"] = "erlang"
    stages: Count
    rate: Positive
    scale_setting = ("rate", 1.0)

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
        return (
            self.rate * np.exp(xlogy(self.stages - 1, z) - z - math.lgamma(self.stages)) * (_floats(x) >= 0)
        )

    def quantile(self, p: ArrayLike) -> Floats:
        from scipy.special import gammaincinv

        return gammaincinv(self.stages, p) / self.rate

    def scaled(self, factor: float) -> Self:
        return self._with(rate=self.rate / factor)

    @property
    def mgf_limit(self) -> float:
        return self.rate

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
        return _floats(self.probabilities) / sum(self.probabilities)

    def sample(self, rng: np.random.Generator, size: Shape) -> Floats:
        return rng.standard_exponential(size) / rng.choice(self.rates, size, p=self._weights)

    def moment(self, n: int) -> float:
        return math.factorial(n) * float(self._weights @ _floats(self.rates) ** -n)

    def sf(self, x: ArrayLike) -> Floats:
        return np.exp(-np.multiply.outer(np.maximum(x, 0.0), self.rates)) @ self._weights

    def pdf(self, x: ArrayLike) -> Floats:
        decay = np.exp(-np.multiply.outer(np.maximum(x, 0.0), self.rates))
        return decay @ (self._weights * self.rates) * (_floats(x) >= 0)

    def quantile(self, p: ArrayLike) -> Floats:
        p = _floats(p)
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
        return math.log1p(float(self._weights @ (theta / (_floats(self.rates) - theta))))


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
        return np.clip((self.high - _floats(x)) / (self.high - self.low), 0, 1)

    def pdf(self, x: ArrayLike) -> Floats:
        return ((_floats(x) >= self.low) & (_floats(x) <= self.high)) / (self.high - self.low)

    def quantile(self, p: ArrayLike) -> Floats:
        return self.low + _floats(p) * (self.high - self.low)

    def scaled(self, factor: float) -> Self:
        return self._with(low=self.low * factor, high=self.high * factor)

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def _log_mgf(self, theta: float) -> float:
        z = abs(theta) * (self.high - self.low)
        return theta * (self.high if theta > 0 else self.low) + math.log(-math.expm1(-z) / z)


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

    def _scipy(self, method: str, x: Any) -> Any:
        from scipy.stats import truncnorm

        return getattr(truncnorm, method)(x, *self._edges, loc=self.mu, scale=self.sigma)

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
        return float(self._scipy("moment", n))

    def sf(self, x: ArrayLike) -> Floats:
        return self._scipy("sf", x)

    def pdf(self, x: ArrayLike) -> Floats:
        return self._scipy("pdf", x)

    def quantile(self, p: ArrayLike) -> Floats:
        from scipy.special import ndtr, ndtri

        a, b = self._edges
        upper = ndtr(-a) + _floats(p) * (ndtr(-b) - ndtr(-a))
        return np.clip(self.mu - self.sigma * ndtri(upper), *self.support)

    def scaled(self, factor: float) -> Self:
        high = None if self.high is None else self.high * factor
        return self._with(mu=self.mu * factor, sigma=self.sigma * factor, low=self.low * factor, high=high)

    def _log_mgf(self, theta: float) -> float:
        shift = theta * self.sigma
        return theta * self.mu + shift**2 / 2 + self._log_mass(shift) - self._log_mass(0)


class Lognormal(Distribution):
    """exp of a normal with mean `mu` and deviation `sigma`."""

    law: Literal["lognormal"] = "lognormal"
    mu: Annotated[Number, Field(ge=-100, le=100)]
    sigma: Annotated[Positive, Field(le=10)]
    scale_setting = ("mu", 0.0)

    def _standard(self, x: ArrayLike) -> Floats:
        return (np.log(np.maximum(x, 1e-300)) - self.mu) / self.sigma

    def sample(self, rng: np.random.Generator, size: Shape) -> Floats:
        return rng.lognormal(self.mu, self.sigma, size)

    def moment(self, n: int) -> float:
        return math.exp(n * self.mu + (n * self.sigma) ** 2 / 2)

    def sf(self, x: ArrayLike) -> Floats:
        from scipy.special import ndtr

        return ndtr(-self._standard(x))

    def pdf(self, x: ArrayLike) -> Floats:
        z = self._standard(x)
        return np.exp(-(z**2) / 2 - self.mu - self.sigma * z) / (self.sigma * math.sqrt(2 * math.pi))

    def quantile(self, p: ArrayLike) -> Floats:
        from scipy.special import ndtri

        return np.exp(self.mu + self.sigma * ndtri(p))

    def scaled(self, factor: float) -> Self:
        return self._with(mu=self.mu + math.log(factor))

    @property
    def mgf_limit(self) -> float:
        return 0.0

    def _log_mgf(self, theta: float) -> float:
        total = _log_integral(lambda z: theta * np.exp(self.mu + self.sigma * z) - z**2 / 2, -400, 12)
        return total - math.log(2 * math.pi) / 2


class Weibull(Distribution):
    law: Literal["weibull"] = "weibull"
    shape: Annotated[Number, Field(ge=0.05)]
    scale: Positive
    scale_setting = ("scale", 1.0)

    def sample(self, rng: np.random.Generator, size: Shape) -> Floats:
        return self.scale * rng.weibull(self.shape, size)

    def moment(self, n: int) -> float:
        return self.scale**n * math.gamma(1 + n / self.shape)

    def sf(self, x: ArrayLike) -> Floats:
        return np.exp(-((np.maximum(x, 0.0) / self.scale) ** self.shape))

    def pdf(self, x: ArrayLike) -> Floats:
        z = np.maximum(_floats(x) / self.scale, 1e-300)
        return self.shape / self.scale * z ** (self.shape - 1) * self.sf(x) * (_floats(x) > 0)

    def quantile(self, p: ArrayLike) -> Floats:
        return self.scale * (-np.log1p(-_floats(p))) ** (1 / self.shape)

    def scaled(self, factor: float) -> Self:
        return self._with(scale=self.scale * factor)

    @property
    def mgf_limit(self) -> float:
        return math.inf if self.shape > 1 else 1 / self.scale if self.shape == 1 else 0.0

    def _log_mgf(self, theta: float) -> float:
        if self.shape == 1:
            return -math.log1p(-theta * self.scale)
        # X = scale × exp(u / shape), where exp(u) is a unit exponential.
        return _log_integral(lambda u: theta * self.scale * np.exp(u / self.shape) + u - np.exp(u), -300, 300)


class Pareto(Distribution):
    law: Literal["pareto"] = "pareto"
    shape: Annotated[Number, Field(gt=1)]
    minimum: Positive
    scale_setting = ("minimum", 1.0)

    def sample(self, rng: np.random.Generator, size: Shape) -> Floats:
        return self.minimum * np.exp(rng.standard_exponential(size) / self.shape)

    def moment(self, n: int) -> float:
        return self.shape * self.minimum**n / (self.shape - n) if n < self.shape else math.inf

    def sf(self, x: ArrayLike) -> Floats:
        return (self.minimum / np.maximum(x, self.minimum)) ** self.shape

    def pdf(self, x: ArrayLike) -> Floats:
        return self.shape * self.sf(x) / np.maximum(x, self.minimum) * (_floats(x) >= self.minimum)

    def quantile(self, p: ArrayLike) -> Floats:
        return self.minimum * (1 - _floats(p)) ** (-1 / self.shape)

    def scaled(self, factor: float) -> Self:
        return self._with(minimum=self.minimum * factor)

    @property
    def support(self) -> tuple[float, float]:
        return self.minimum, math.inf

    @property
    def mgf_limit(self) -> float:
        return 0.0

    def _log_mgf(self, theta: float) -> float:
        # X = minimum × exp(exp(u) / shape), where exp(u) is a unit exponential.
        return _log_integral(
            lambda u: theta * self.minimum * np.exp(np.exp(u) / self.shape) + u - np.exp(u), -100, 6
        )


class Empirical(Distribution):
    """One of `values`, each equally likely."""

    law: Literal["empirical"] = "empirical"
    values: Annotated[tuple[NonNegative, ...], Field(min_length=1)]

    def sample(self, rng: np.random.Generator, size: Shape) -> Floats:
        return rng.choice(_floats(self.values), size)

    def moment(self, n: int) -> float:
        return float(np.mean(_floats(self.values) ** n))

    def sf(self, x: ArrayLike) -> Floats:
        return _floats(1 - np.searchsorted(np.sort(self.values), _floats(x), side="right") / len(self.values))

    def quantile(self, p: ArrayLike) -> Floats:
        return _floats(np.quantile(self.values, _floats(p), method="inverted_cdf"))

    def scaled(self, factor: float) -> Self:
        return self._with(values=tuple(value * factor for value in self.values))

    @property
    def support(self) -> tuple[float, float]:
        return min(self.values), max(self.values)

    @property
    def atoms(self) -> Floats:
        return np.unique(self.values)

    def _log_mgf(self, theta: float) -> float:
        exponents = theta * _floats(self.values)
        return float(exponents.max() + np.log(np.mean(np.exp(exponents - exponents.max()))))


AnyDistribution = (
    Constant
    | Exponential
    | Erlang
    | Hyperexponential
    | Uniform
    | TruncatedNormal
    | Lognormal
    | Weibull
    | Pareto
    | Empirical
)
