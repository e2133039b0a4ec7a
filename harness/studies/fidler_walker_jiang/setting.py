"""What the paper's figures have in common."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from forklab.analysis import theory
from forklab.analysis.findings import Findings
from forklab.analysis.plots.charts import Axis
from forklab.harness.studies.drawing import time_axis
from forklab.harness.studies.lab import Column, Lab
from forklab.jobs.model import Model
from forklab.jobs.settings import Floats

EPSILON = 1e-6
_JOBS = 1e9  # Appendix A


def reach(lab: Lab) -> float:
    """The ε of figures with a simulation: short runs cannot see the paper's."""
    return EPSILON if lab.full else 1e-3


def sojourn_axis(epsilon: float, top: float | None = None) -> Axis:
    return time_axis(f"sojourn at ε = {epsilon:g}".replace("1e-06", "10⁻⁶").replace("0.001", "10⁻³"), top)


def servers_axis(ks: Sequence[int]) -> Axis:
    return Axis("servers k", log=True, ticks=ks)


def simulated(lab: Lab, what: str, models: Sequence[Model], jobs: float) -> tuple[Column, list[Findings]]:
    runs = lab.simulate(what, models, jobs, sorted({0.999, 1 - reach(lab)}), _JOBS)
    return Column.of(runs, "sojourn", 1 - reach(lab)), runs


def bound(models: Sequence[Model], epsilon: float = EPSILON, metric: str = "sojourn") -> Floats:
    return np.array([theory.bounds(model, metric)[0].exceeded(epsilon) for model in models])


def decay(curve: theory.Curve) -> float:
    """The slope of ln P, so far out that factors which grow like a power of the time hardly count."""
    return 100 * math.log(10) / (curve.exceeded(1e-250) - curve.exceeded(1e-150))


def rising(values: ArrayLike) -> bool:
    return bool((np.diff(values) > 0).all())
