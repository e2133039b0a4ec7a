"""The saturated ring of speed-scaling, bimodal or canonical trimodal."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from forklab.analysis.theory.curves import NotApplicable
from forklab.jobs.settings import Floats, InputError


@dataclass(frozen=True)
class Ring:
    """K saturated workers with exponential work of mean 1. Both policies have the same stationary law.

    The state is n, where n_k is worker k's join queue less that of the next worker.
    """

    workers: int
    slow: float
    fast: float

    def __post_init__(self) -> None:
        if self.workers < 2 or not 0 < self.slow < self.fast < math.inf:
            raise InputError("a ring needs at least 2 workers, and speeds with 0 < slow < fast")

    @property
    def _x(self) -> float:
        return self.slow / self.fast

    def _log_terms(self, k: int) -> Floats:
        """G_k = Σ_j C(k − 1, j)² x^j / (1 − x)^(k − 1), which needs no incomplete beta function."""
        j = np.arange(k)
        choices = gammaln(k) - gammaln(j + 1) - gammaln(k - j)
        return 2 * choices + j * math.log(self._x) - (k - 1) * math.log1p(-self._x)

    @cached_property
    def log_normaliser(self) -> float:
        """ln G_K; G_K itself overflows at a few hundred workers."""
        return float(np.logaddexp.reduce(self._log_terms(self.workers)))

    def probability(self, state: Sequence[int]) -> float:
        """The stationary probability of n (Thm. 2)."""
        if len(state) != self.workers or sum(state) != 0:
            raise InputError(f"a state is {self.workers} whole numbers that sum to 0")
        return math.exp(sum(n for n in state if n > 0) * math.log(self._x) - self.log_normaliser)

    @cached_property
    def prob_zero(self) -> float:
        """P(n_1 = 0)."""
        return math.exp(np.logaddexp.reduce(self._log_terms(self.workers - 1)) - self.log_normaliser)

    @property
    def prob_positive(self) -> float:
        """P(n_1 > 0), which equals P(n_1 < 0)."""
        return (1 - self.prob_zero) / 2

    def marginal(self, n: int) -> float:
        """P(n_1 = n), Thm. 1, with its hypergeometric series summed in logarithms."""
        n, k, x = abs(n), self.workers, self._x
        j = np.arange(int((2 * k + 60) / (1 - math.sqrt(x))))

        def ways(total: np.ndarray) -> Floats:
            return gammaln(total + k - 1) - gammaln(total + 1) - gammaln(k - 1)

        series = np.logaddexp.reduce(ways(j) + ways(j + n) + (j + n) * math.log(x))
        return math.exp(series + (k - 1) * math.log1p(-x) - self.log_normaliser)

    @property
    def throughput(self) -> float:
        """Jobs per unit time."""
        return self.slow + (self.fast - self.slow) * self.prob_positive

    @property
    def balance(self) -> float:
        """The balance index over K, as the paper publishes it. B = x·G'(x) / G(x)."""
        k, x = self.workers, self._x
        shares = np.exp(self._log_terms(k) - self.log_normaliser)
        return (float(shares @ np.arange(k)) + (k - 1) * x / (1 - x)) / k

    @property
    def join_queue(self) -> float:
        """The mean length of one worker's join queue.

        That is the depth of the walk with steps n_k. The steps are exchangeable, so by Kac's formula it is
        Σ_k E[S_k⁺] / k, with S_k the sum of k steps.
        """
        k, y = self.workers, math.sqrt(self._x)
        half = 1 << int((7 * math.sqrt(2 * y * k) + 40) / (1 - y)).bit_length()
        if half * k > 1e8:
            raise NotApplicable("The speeds are too close together to compute the exact join queue.")
        step = (1 - y) ** 2 / ((1 - y) ** 2 + 4 * y * np.sin(np.linspace(0, math.pi / 2, half + 1)) ** 2)
        log_step, levels, total = np.log(step), np.arange(half), 0.0

        def free(steps: int) -> Floats:
            return np.fft.irfft(np.exp(np.maximum(steps * log_step, -300)))[:half]

        for near in range(1, k // 2 + 1):
            law = free(near) * free(k - near)
            total += float(law @ levels / (2 * law.sum() - law[0])) * sum(1 / m for m in {near, k - near})
        return total

    def power(self, exponent: float = 2.0, trimodal: bool = False) -> float:
        """The mean of Σ speed^exponent over all workers (Cor. 3, with the corrected P(n_1 > 0))."""
        if trimodal:
            slow = self.prob_zero / (1 - self._x)
            fast = self._x * slow
        else:
            slow, fast = 1 - self.prob_positive, self.prob_positive
        speeds = np.array([self.slow, (self.slow + self.fast) / 2, self.fast])
        return self.workers * float(speeds**exponent @ [slow, 1 - slow - fast, fast])
