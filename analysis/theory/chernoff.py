"""Bounds with a free parameter θ. Every admissible θ gives a valid bound; the search only tightens it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq, minimize_scalar
from scipy.special import exprel

from forklab.analysis.theory.curves import Curve, NotApplicable, crossing, require_probability
from forklab.jobs.settings import Floats

Exponent = Callable[[float], float]

# Shares of the largest θ. The best one can be tiny, in the middle, or a hair below the largest.
GRID = np.unique(
    np.concatenate(
        [np.geomspace(1e-7, 0.05, 20), np.linspace(0.05, 1, 39), 1 - np.geomspace(1e-7, 0.015, 12)]
    )
)


def largest_theta(drift: Exponent, limit: float, scale: float) -> float:
    """The largest θ below `limit` with drift(θ) ≤ 0, for a convex drift that is 0 at θ = 0.

    Where no job ever waits, every θ qualifies; a million over the typical time `scale` then stands in.
    """
    ceiling = min(limit * (1 - 1e-12), 1e6 / scale)
    high = min(1 / scale, ceiling)
    while drift(high) <= 0:
        if high == ceiling:
            return high
        high = min(4 * high, ceiling)
    low = high / 2
    # Below this the drift is lost in rounding.
    while not drift(low) < 0:
        low, high = low / 2, low
        if low * scale < 1e-9:
            raise NotApplicable(
                "No bound applies: the load is at or beyond the limit of stability, so no θ above 0 "
                "meets the stability condition."
            )
    return float(brentq(lambda theta: min(drift(theta), 1e3), low, high, xtol=1e-15 * low, maxiter=300))


def convolved(theta: ArrayLike, rate: float, times: ArrayLike) -> Floats:
    """μ(e^{−θτ} − e^{−μτ}) / (μ − θ), in a form that also holds at θ = μ."""
    theta, times = np.asarray(theta), np.asarray(times)
    return rate * times * np.exp(-np.minimum(theta, rate) * times) * exprel(-np.abs(rate - theta) * times)


@dataclass(frozen=True, eq=False)
class Term:
    """weight × exp(log_factor(θ) − θ(τ − shift)), for any θ up to `limit`."""

    log_factor: Exponent
    limit: float
    weight: float = 1.0
    shift: float = 0.0
    free: bool = True  # False: the result holds, or is best, at θ = limit

    def value(self, theta: ArrayLike, log_factor: ArrayLike, times: ArrayLike) -> Floats:
        exponent = np.asarray(log_factor) - np.multiply(theta, np.subtract(times, self.shift))
        return self.weight * np.exp(np.minimum(exponent, 600))

    @cached_property
    def grid(self) -> tuple[Floats, Floats]:
        thetas = self.limit * (GRID if self.free else np.ones(1))
        return thetas, np.array([self.log_factor(theta) for theta in thetas.tolist()])

    def best(self, cost: Callable[[ArrayLike, ArrayLike], Floats]) -> tuple[float, float]:
        """The θ of least cost(θ, log_factor(θ)), with its log factor."""
        thetas, factors = self.grid
        costs = cost(thetas, factors)
        i = int(np.argmin(costs))
        if i < len(thetas) - 1:
            found = minimize_scalar(
                lambda theta: min(float(cost(theta, self.log_factor(theta))), 1e100),
                bounds=(thetas[max(i - 1, 0)], thetas[i + 1]),
                method="bounded",
                options={"xatol": 1e-6 * (thetas[i + 1] - thetas[i])},
            )
            if found.fun < costs[i]:
                return float(found.x), self.log_factor(float(found.x))
        return float(thetas[i]), float(factors[i])

    def best_at(self, time: float) -> tuple[float, float]:
        return self.best(lambda theta, factor: np.log(np.maximum(self.value(theta, factor, time), 1e-320)))


@dataclass(frozen=True, eq=False)
class ServedTerm(Term):
    """A bound on waiting, convolved with an exponential task (fidler-walker-jiang, Th. 3 and 4)."""

    rate: float = 1.0
    unqueued: float = 1.0  # the factor of exp(−μτ)

    def value(self, theta: ArrayLike, log_factor: ArrayLike, times: ArrayLike) -> Floats:
        times = np.maximum(np.subtract(times, self.shift), 0.0)
        theta = np.asarray(theta)
        exponent = np.asarray(log_factor) - np.minimum(theta, self.rate) * times
        shape = self.rate * times * exprel(-np.abs(self.rate - theta) * times)
        queued = np.exp(np.minimum(exponent, 600)) * shape
        return self.weight * (queued + self.unqueued * np.exp(-self.rate * times))


class Bound(Curve):
    """A sum of terms, each at its own best θ."""

    def __init__(self, theorem: str, terms: Sequence[Term]) -> None:
        self.theorem, self.terms = theorem, tuple(terms)
        self.scale = max(1 / term.limit + abs(term.shift) for term in self.terms)

    @property
    def decay_rates(self) -> tuple[float, ...]:
        """The largest admissible θ of each term."""
        return tuple(term.limit for term in self.terms)

    def _tail(self, times: Floats) -> Floats:
        return np.array(
            [sum(float(term.value(*term.best_at(time), time)) for term in self.terms) for time in times]
        )

    def sketch(self, times: Floats) -> Floats:
        total = sum(term.value(*term.grid, times[:, None]).min(axis=1) for term in self.terms)
        return np.minimum(total, 1.0)

    def _plain(self, depth: float) -> float | None:
        """min over θ of (ln c(θ) + depth) / θ, if the bound is one term c(θ)·exp(−θτ)."""
        term = self.terms[0]
        if len(self.terms) > 1 or type(term) is not Term:
            return None
        depth += math.log(term.weight)
        theta, factor = term.best(lambda theta, factor: np.add(factor, depth) / theta)
        return term.shift + (factor + depth) / theta

    def exceeded(self, epsilon: float) -> float:
        require_probability(epsilon)
        if (plain := self._plain(-math.log(epsilon))) is not None:
            return max(plain, 0.0)
        time = crossing(lambda time: float(self.sketch(np.array([time]))[0]), epsilon, self.scale)
        # The time is stationary in θ at the optimum, so one round of tuning settles it.
        tuned = [(term, *term.best_at(time)) for term in self.terms]

        def total(time: float) -> float:
            return sum(float(term.value(theta, factor, time)) for term, theta, factor in tuned)

        return min(time, crossing(total, epsilon, time or self.scale))

    def mean(self) -> float:
        """For one plain term this is fidler-walker-jiang, Eq. 14, at its best θ."""
        plain = self._plain(1.0)
        # Eq. 14 takes the bound to start at 1 or above.
        return plain if plain is not None and self.sketch(np.zeros(1))[0] >= 1 - 1e-9 else super().mean()
