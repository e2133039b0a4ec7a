"""Laws of independent gaps, each with the trace's mean, so that a fit never changes the load."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from forklab.jobs.distributions import Distribution, Erlang, Hyperexponential, Lognormal, Weibull
from forklab.jobs.settings import Floats


def renewal_fits(gaps: Floats, weights: Floats) -> Iterator[tuple[Distribution, float, int]]:
    """Each family's best law, its log-likelihood and its number of parameters. `weights` count the gaps."""
    n = float(weights.sum())
    mean = float(weights @ gaps) / n
    logs = np.log(gaps)
    log_sum = float(weights @ logs)

    def erlang(k: float) -> float:
        return n * (k * math.log(k / mean) - math.lgamma(k) - k) + (k - 1) * log_sum

    def weibull(shape: float) -> float:
        z = shape * (logs - math.log(mean) + math.lgamma(1 + 1 / shape))
        return n * math.log(shape) - log_sum + float(weights @ (z - np.exp(np.minimum(z, 300))))

    def lognormal(sigma: float) -> float:
        z = (logs - math.log(mean)) / sigma + sigma / 2
        return -n * math.log(sigma * math.sqrt(2 * math.pi)) - log_sum - float(weights @ z**2) / 2

    best = _argmax(erlang, 2, 1e6)
    stages = max(math.floor(best), math.ceil(best), key=erlang)
    yield Erlang(stages=stages, rate=stages / mean), erlang(stages), 2
    shape = _argmax(weibull, 0.1, 1000)
    yield Weibull(shape=shape, scale=mean / math.gamma(1 + 1 / shape)), weibull(shape), 2
    sigma = _argmax(lognormal, 1e-5, 8)
    yield Lognormal(mu=math.log(mean) - sigma**2 / 2, sigma=sigma), lognormal(sigma), 2
    for phases in (2, 3):
        yield *_hyperexponential(gaps, weights, phases), 2 * phases - 1


def _argmax(function: Callable[[float], float], low: float, high: float) -> float:
    bounds = math.log(low), math.log(high)
    found = minimize_scalar(lambda x: -function(math.exp(x)), bounds=bounds, method="bounded")
    return min(max(math.exp(found.x), low), high)


def _hyperexponential(gaps: Floats, weights: Floats, phases: int) -> tuple[Distribution, float]:
    """By EM, every step of which keeps the mean."""
    ranks = np.cumsum(weights) / weights.sum()
    rates = 1 / gaps[np.searchsorted(ranks, np.linspace(0.15, 0.97, phases))]
    shares, value = np.full(phases, 1 / phases), -math.inf
    for _ in range(1000):
        joint = np.log(shares * rates) - np.outer(gaps, rates)
        total = logsumexp(joint, axis=1)
        before, value = value, float(weights @ total)
        if value - before < 1e-3:
            break
        owned = np.maximum(np.exp(joint - total[:, None]), 1e-100) * weights[:, None]
        shares, rates = owned.sum(axis=0) / owned.sum(), owned.sum(axis=0) / (gaps @ owned)
    return Hyperexponential(probabilities=tuple(shares.tolist()), rates=tuple(rates.tolist())), value
