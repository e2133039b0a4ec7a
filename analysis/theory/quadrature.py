"""Integration over several laws at once, on panels that follow their quantiles."""

from __future__ import annotations

import numpy as np

from forklab.jobs.settings import Floats

ORDER = 8
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(ORDER)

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


def gauss(edges: Floats) -> tuple[Floats, Floats]:
    """Nodes and weights for a function that is smooth between each two edges."""
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (_NODES + 1)).ravel(), (half * _WEIGHTS).ravel()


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
