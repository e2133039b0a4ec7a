"""Laws made of atoms."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from forklab.jobs.distributions.base import Distribution, Shape, floats
from forklab.jobs.settings import (
    Floats,
    NonNegative,
)


class Constant(Distribution):
    law: Literal["constant", "deterministic"] = "constant"
    value: NonNegative
    scale_setting = ("value", 1.0)

    def sample(self, rng: np.random.Generator, size: Shape) -> Floats:
        return np.full(size, self.value)

    def moment(self, n: int) -> float:
        return self.value**n

    def sf(self, x: ArrayLike) -> Floats:
        return floats(floats(x) < self.value)

    def quantile(self, p: ArrayLike) -> Floats:
        return np.full_like(floats(p), self.value)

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


class _ByIdentity:
    """A cache key for a long tuple, which would take as long to hash as to convert."""

    def __init__(self, values: tuple[float, ...]) -> None:
        self.values = values

    def __hash__(self) -> int:
        return id(self.values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.values is other.values


@lru_cache(maxsize=32)
def _converted(key: _ByIdentity, ordered: bool) -> Floats:
    array = np.sort(floats(key.values)) if ordered else floats(key.values)
    array.flags.writeable = False
    return array


def as_array(values: tuple[float, ...], *, ordered: bool = False) -> Floats:
    """A setting's values, converted once however many blocks are drawn from them."""
    return _converted(_ByIdentity(values), ordered)


class Empirical(Distribution):
    """One of `values`, each equally likely."""

    law: Literal["empirical"] = "empirical"
    values: Annotated[tuple[NonNegative, ...], Field(min_length=1)]

    @property
    def _sorted(self) -> Floats:
        return as_array(self.values, ordered=True)

    def sample(self, rng: np.random.Generator, size: Shape) -> Floats:
        return self._sorted[(rng.random(size) * len(self.values)).astype(np.int64)]

    def moment(self, n: int) -> float:
        return float(np.mean(self._sorted**n))

    def sf(self, x: ArrayLike) -> Floats:
        count = len(self.values)
        return floats((count - np.searchsorted(self._sorted, floats(x), side="right")) / count)

    def quantile(self, p: ArrayLike) -> Floats:
        rank = np.ceil(floats(p) * len(self.values) * (1 - 1e-15)).astype(np.int64)
        return floats(self._sorted[np.maximum(rank - 1, 0)])

    def scaled(self, factor: float) -> Self:
        return self._with(values=tuple(value * factor for value in self.values))

    @property
    def support(self) -> tuple[float, float]:
        return float(self._sorted[0]), float(self._sorted[-1])

    @property
    def atoms(self) -> Floats:
        return np.unique(self._sorted)

    def _log_mgf(self, theta: float) -> float:
        exponents = theta * self._sorted
        if abs(exponents[-1]) < 1:
            return math.log1p(float(np.mean(np.expm1(exponents))))
        return float(exponents.max() + np.log(np.mean(np.exp(exponents - exponents.max()))))
