"""Histograms that hold any number of jobs in bounded memory.

A bin is the floating-point number nearest to a value among those with ten bits after the point.
"""

from __future__ import annotations

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from forklab.jobs.settings import Floats

RESOLUTION = 2.0**-11  # the most by which a bin differs from a value in it, as a share of the value
_DROPPED = 52 - 10  # bits
_OCTAVES_BELOW, _OCTAVES = 80, 128
_BINS = _OCTAVES << 10  # of one metric. The first holds 0 and all that is too small to tell from it.

Keys = NDArray[np.int32]  # metric × _BINS + bin


@njit(cache=True, nogil=True)
def _count(
    rows: Floats, first: int, last: int, base: int, counts: Keys, keys: Keys, used: int, sums: Floats
) -> int:
    for row in range(len(rows)):
        values = rows[row, first:last]
        total = 0.0
        if row < 4:
            bits = values.view(np.int64)
            for n in range(len(values)):
                total += values[n]
                nearest = ((bits[n] + (1 << _DROPPED - 1)) >> _DROPPED) - base
                key = np.uint64(row * _BINS + min(max(nearest, 0), _BINS - 1))
                if counts[key] == 0:
                    keys[used] = key
                    used += 1
                counts[key] += 1
        else:
            total = values.sum()
        sums[row] += total
    return used


class Bins:
    """The bins for times of about this size."""

    def __init__(self, typical: float) -> None:
        octave = math.frexp(typical)[1] + 1022 - _OCTAVES_BELOW
        self.base = min(max(octave, 1), 2046 - _OCTAVES) << 10

    def split(self, keys: Keys) -> tuple[Keys, Floats]:
        """The metric and the value of each key."""
        metric, bins = np.divmod(keys, _BINS)
        return metric, ((bins.astype(np.int64) + self.base) << _DROPPED).view(np.float64) * (bins > 0)


class Counter:
    """One thread's counts. It lists the bins in use, so that emptying it costs no more than filling it."""

    def __init__(self, bins: Bins) -> None:
        self._base, self._used = bins.base, 0
        self._counts, self._keys = np.zeros(4 * _BINS, np.int32), np.empty(4 * _BINS, np.int32)

    def add(self, rows: Floats, first: int, last: int, sums: Floats) -> None:
        """Count the four metrics of the jobs from `first` up to `last`, and add every row to `sums`."""
        self._used = _count(rows, first, last, self._base, self._counts, self._keys, self._used, sums)

    def take(self) -> tuple[Keys, Keys]:
        keys, self._used = self._keys[: self._used].copy(), 0
        counts, self._counts[keys] = self._counts[keys], 0
        return keys, counts


class Histogram:
    """The weight in each bin that has any."""

    def __init__(self) -> None:
        self._keys: list[Keys] = [np.empty(0, np.int32)]
        self._weights: list[Floats] = [np.empty(0)]
        self._loose = 0

    def add(self, keys: Keys, weights: Floats) -> None:
        if self._loose > 2**16:
            self.entries()
        self._keys.append(keys)
        self._weights.append(weights)
        self._loose += len(keys)

    def entries(self) -> tuple[Keys, Floats]:
        dense = np.bincount(np.concatenate(self._keys), np.concatenate(self._weights))
        keys = np.flatnonzero(dense > 0)
        self._keys, self._weights, self._loose = [keys.astype(np.int32)], [dense[keys]], 0
        return self._keys[0], self._weights[0]
