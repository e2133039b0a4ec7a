"""The delays that minimise a quantile of the range (split-merge-range, Eq. 12)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from forklab.analysis.theory.curves import crossing, require_probability
from forklab.analysis.theory.extremes import delayed
from forklab.analysis.theory.ranges import MovableRange, Range
from forklab.jobs.distributions import Constant, Distribution
from forklab.jobs.settings import Floats

_POLISHED_UP_TO = 6  # free delays; beyond that a simplex search is too slow


@dataclass(frozen=True)
class BestDelays:
    delays: tuple[float, ...]  # the least is 0
    range: float  # the quantile at these delays


class _Smoothed(Distribution):
    """Stands in for a law of several atoms during the search, which needs a slope."""

    knots: tuple[float, ...]
    levels: tuple[float, ...]

    @classmethod
    def of(cls, law: Distribution) -> _Smoothed:
        values = law.quantile((np.arange(512) + 0.5) / 512)
        width = math.sqrt(law.variance) / 2
        knots = np.union1d(values[::8], values[::8] + width)
        knots = np.append(knots, values[-1] + 1.01 * width)
        levels = np.clip((knots[:, None] - values) / width, 0, 1).mean(axis=1)
        return cls(knots=tuple(knots - width / 2), levels=tuple(levels))

    def moment(self, n: int) -> float:
        return float(np.mean(self.quantile((np.arange(512) + 0.5) / 512) ** n))

    def sf(self, x: ArrayLike) -> Floats:
        return 1 - np.interp(np.asarray(x, dtype=float), self.knots, self.levels)

    def pdf(self, x: ArrayLike) -> Floats:
        slopes = np.pad(np.diff(self.levels) / np.diff(self.knots), 1)
        return slopes[np.searchsorted(self.knots, np.asarray(x, dtype=float))]

    def quantile(self, p: ArrayLike) -> Floats:
        return np.interp(np.asarray(p, dtype=float), self.levels, self.knots)

    @property
    def support(self) -> tuple[float, float]:
        return self.knots[0], self.knots[-1]


def _quantile(ranges: MovableRange, delays: Floats, p: float, guess: float) -> float:
    moved = ranges.moved(delays)
    return crossing(lambda t: float(moved.tail(t)), 1 - p, guess)


def _starts(laws: Sequence[Distribution], p: float) -> list[Floats]:
    """No delays, and those that line up the laws' likeliest stretches, their medians, and either end."""
    mass = p ** (1 / len(laws))
    below = np.linspace(0, 1 - mass, 33)[:-1]
    likeliest = []
    for law in laws:
        low, high = law.quantile(below), law.quantile(below + mass)
        likeliest.append((low + high)[np.argmin(high - low)] / 2)
    lined_up = np.array([law.quantile([0.5, 0.02, 0.9]) for law in laws]).T
    return [np.zeros(len(laws)), -np.array(likeliest), *-lined_up]


def _descend(ranges: MovableRange, delays: Floats, t: float, p: float) -> tuple[float, Floats]:
    """Make range > t as rare as possible, then lower t to the new quantile, until that gains nothing.

    Each step so costs one integral, not a root search over integrals.
    """

    def log_odds(scaled: Floats, t: float) -> tuple[float, Floats]:
        moved = ranges.moved(scaled * t)
        tail = min(max(float(moved.tail(t)), 1e-100), 1 - 1e-15)
        return math.log(tail / (1 - tail)), t * moved.gradient(t) / (tail * (1 - tail))

    for _ in range(30):
        options = {"maxfun": 60, "ftol": 1e-10, "gtol": 1e-6}
        found = t * minimize(log_odds, delays / t, (t,), method="L-BFGS-B", jac=True, options=options).x
        lower = _quantile(ranges, found, p, t)
        gain = 1 - lower / t
        if gain > 0:
            t, delays = lower, found
        if gain < 1e-7 or t == 0:
            break
    return t, delays


def _polish(ranges: MovableRange, delays: Floats, t: float, p: float, step: float) -> Floats:
    """Without slopes, for an optimum at a corner, such as the edge of a law or an atom."""
    free = (delays[1:] - delays[0]) / t
    found = minimize(
        lambda free: _quantile(ranges, np.append(0, free * t), p, 1.1 * t) / t,
        free,
        method="Nelder-Mead",
        options={
            "initial_simplex": np.vstack([free, free + step * np.eye(len(free))]),
            "xatol": 1e-5,
            "fatol": 1e-8,
            "maxfev": 60 * len(free),
        },
    )
    return np.append(0, found.x * t)


def _search(laws: Sequence[Distribution], p: float) -> Floats:
    """For at least two laws, of which at most one is a constant."""
    rough = any(law.atoms.size > 1 for law in laws)
    smooth = MovableRange([_Smoothed.of(law) if law.atoms.size > 1 else law for law in laws])
    starts = [(_quantile(smooth, delays, p, smooth.scale), delays) for delays in _starts(laws, p)]
    starts.sort(key=lambda start: start[0])
    few = len(laws) - 1 <= _POLISHED_UP_TO
    ends = [_descend(smooth, delays, t, p) for t, delays in (starts if few else starts[:2])]
    exact = MovableRange(laws)
    if rough:
        ends = [(_quantile(exact, delays, p, t), delays) for t, delays in ends + starts]
    t, delays = min(ends, key=lambda end: end[0])
    return _polish(exact, delays, t, p, 0.2 if rough else 1e-3) if few and t > 0 else delays


def best_delays(
    laws: Sequence[Distribution], quantile: float, given: Sequence[float] | None = None
) -> BestDelays:
    """The best of several local searches, and never worse than no delays or the `given` ones.

    The delays have six digits, and the range is that of the rounded delays.
    """
    require_probability(quantile)
    present = np.array([delay for _, delay in delayed(laws, given)])
    # Constants are best made to end together, so they move as one task of no length.
    constant = np.array([law.support[0] == law.support[1] for law in laws])
    moving = [law for law, fixed in zip(laws, constant, strict=True) if not fixed]
    merged = [*moving, Constant(value=0)] if constant.any() else moving
    found = _search(merged, quantile) if len(merged) > 1 else np.zeros(1)
    delays = np.empty(len(laws))
    delays[~constant] = found[: len(moving)]
    delays[constant] = found[-1] - np.array([law.mean for law in laws])[constant]
    delays -= delays.min()
    digits = 5 - math.floor(math.log10(max(law.mean for law in laws) or 1))
    options = []
    for option in (np.zeros(len(laws)), present - present.min(), delays.round(digits)):
        options.append(BestDelays(tuple(option.tolist()), Range(laws, option.tolist()).quantile(quantile)))
    least = min(option.range for option in options)
    return next(option for option in options if option.range <= least * (1 + 1e-9))
