"""A tail, exact or bounded, with its quantiles and mean."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from forklab.analysis.theory.quadrature import gauss
from forklab.jobs.settings import Floats, InputError


def require_probability(p: float) -> None:
    if not 0 < p < 1:
        raise InputError(f"a quantile must lie between 0 and 1, such as 0.99, not {p!r}")


def require_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise InputError(f"{name} must be a number above 0, not {value!r}")


def crossing(tail: Callable[[float], float], epsilon: float, scale: float, precision: float = 1e-12) -> float:
    """The least time from which a falling tail is at most epsilon. `scale` is a first guess."""
    epsilon *= 1 + 1e-13  # a tail of atoms can lie flat at epsilon, give or take its rounding
    if tail(0.0) <= epsilon:
        return 0.0
    low, high = 0.0, scale
    while tail(high) > epsilon:
        low, high = high, 2 * high
        if high > 1e300:
            return math.inf

    def excess(time: float) -> float:
        # Never zero, so that the search goes on to the left end of a flat stretch.
        return math.log(max(tail(time), 1e-320) / epsilon) or -1e-300

    return float(brentq(excess, low, high, xtol=1e-14 * high, rtol=precision, maxiter=500, disp=False))


class Curve:
    """P(metric > time), or an upper bound on it. `theorem` says where it comes from."""

    theorem: str
    scale: float = 1.0  # a typical time, where searches start

    def _tail(self, times: Floats) -> Floats:
        raise NotImplementedError

    def tail(self, times: ArrayLike) -> Floats:
        """P(metric > time), at most 1, in the shape of `times`."""
        times = np.asarray(times, dtype=float)
        values = self._tail(np.maximum(times, 0.0).ravel()).reshape(times.shape)
        return np.where(times < 0, 1.0, np.clip(values, 0.0, 1.0))

    def sketch(self, times: Floats) -> Floats:
        """The tail for a plot. A bound may come out a little higher than from `tail`, never lower."""
        return self.tail(times)

    def _rough(self, time: float) -> float:
        return float(self.tail(time))

    def exceeded(self, epsilon: float) -> float:
        """The least time that is exceeded with probability at most epsilon."""
        require_probability(epsilon)
        return crossing(self._rough, epsilon, self.scale)

    def quantile(self, p: float) -> float:
        """Beyond p = 1 − 1e-9 use `exceeded`, since 1 − p then loses digits."""
        require_probability(p)
        return self.exceeded(1 - p)

    def mean(self) -> float:
        """The integral of the tail."""
        # The first mark is the corner where a bound leaves 1; the others only place the panels.
        marks = [crossing(self._rough, 1 - 1e-9, self.scale)]
        for level in (0.5, 1e-2, 1e-5, 1e-9, 1e-15):
            marks.append(max(crossing(self._rough, level, 2 * marks[-1] + self.scale, 1e-3), marks[-1]))
        edges = np.unique([np.linspace(low, high, 9) for low, high in pairwise(marks)])
        times, weights = gauss(edges)
        return marks[0] + float(weights @ self.sketch(times))

    def __repr__(self) -> str:
        return f"<Curve: {self.theorem}>"


class Formula(Curve):
    """A tail in closed form."""

    def __init__(
        self, theorem: str, tail: Callable[[Floats], Floats], scale: float, mean: float | None = None
    ) -> None:
        self.theorem, self._formula, self.scale, self._mean = theorem, tail, scale, mean

    def _tail(self, times: Floats) -> Floats:
        return self._formula(times)

    def mean(self) -> float:
        return super().mean() if self._mean is None else self._mean


class NotApplicable(InputError):
    """An assumption of a result does not hold. The message is a whole sentence that says which."""


class Unstable(NotApplicable):
    """The result's stability condition does not hold."""


def require_stable(load: float) -> None:
    if not 0 < load < 1:
        raise Unstable(f"There is no steady state: the utilisation is {load:.4g}, not between 0 and 1.")
