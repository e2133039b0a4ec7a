"""Integration over several laws at once, on panels that follow their quantiles."""

from __future__ import annotations

from functools import cache

import numpy as np

from forklab.jobs.settings import Floats

_rule = cache(np.polynomial.legendre.leggauss)

# Between two of these quantiles a law is smooth and changes by a modest factor.
LEVELS = np.concatenate(
    [
        [1e-12, 1e-9, 1e-7, 1e-6],
        np.logspace(-5, -1, 9),
        [0.2, 0.35, 0.5, 0.65, 0.8],
        1 - np.logspace(-1, -7, 13),
        1 - np.logspace(-8, -15, 8),
    ]
)


def gauss(edges: Floats, order: int = 8) -> tuple[Floats, Floats]:
    """Nodes and weights for a function that is smooth between each two edges."""
    nodes, weights = _rule(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


def thinned(marks: Floats) -> Floats:
    """Few enough of the marks that many laws stay cheap. No panel skips two marks of one rising row."""
    if marks.size <= 320:
        return marks.ravel()
    order = np.argsort(marks[:, :-1], axis=None)
    starts, reach = marks[:, :-1].ravel()[order], marks[:, 1:].ravel()[order]
    reach = np.minimum.accumulate(reach[::-1])[::-1]
    kept = [starts[0]]
    while (i := int(np.searchsorted(starts, kept[-1], side="right"))) < len(starts):
        kept.append(reach[i])
    return np.array([*kept, marks.max()])
