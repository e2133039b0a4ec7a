"""Arrival and service processes as the bounds see them: fidler-walker-jiang, Def. 2."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from forklab.analysis.theory.chernoff import Exponent
from forklab.jobs.distributions import Distribution, Erlang, Exponential, Hyperexponential, Weibull


def exponential_rate(law: object) -> float | None:
    """The rate of an exponential law, under whichever name it was given."""
    if isinstance(law, Exponential) or (isinstance(law, Erlang) and law.stages == 1):
        return law.rate
    if isinstance(law, Weibull) and law.shape == 1:
        return 1 / law.scale
    if isinstance(law, Hyperexponential) and len(set(law.rates)) == 1:
        return law.rates[0]
    return None


@dataclass(frozen=True, eq=False)
class Envelope:
    """A (σ, ρ) constraint on a process, as functions of θ > 0.

    For arrivals, E exp(−θA(m, n)) ≤ exp(−θ(ρ(θ)(n − m) − σ(θ))).
    For service, E exp(θS(m, n)) ≤ exp(θ(ρ(θ)(n − m + 1) + σ(θ))).
    """

    rho: Exponent
    sigma: Exponent | None = None  # None: the increments are independent and alike, so σ = 0
    limit: float = math.inf  # θ stays below this
    mean: float = 1.0  # of one increment; it only sets the scale of the search

    @classmethod
    def of_gaps(cls, law: Distribution) -> Envelope:
        """Eq. 5."""
        return cls(remembered(lambda theta: -law.log_mgf(-theta) / theta), mean=law.mean)

    @classmethod
    def of_tasks(cls, law: Distribution, count: int = 1) -> Envelope:
        """Eq. 6, for `count` tasks back to back."""
        rho = remembered(lambda theta: count * law.log_mgf(theta) / theta)
        return cls(rho, limit=law.mgf_limit, mean=count * law.mean)

    def burst(self, theta: float) -> float:
        return 0.0 if self.sigma is None else self.sigma(theta)


def remembered(function: Callable[[float], float]) -> Exponent:
    """Several metrics and theorems ask for the same θ, and some MGFs are integrals."""
    known: dict[float, float] = {}

    def recall(theta: float) -> float:
        if theta not in known:
            known[theta] = function(theta)
        return known[theta]

    return recall
