"""Every result that applies to a model, as findings."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from forklab.analysis.findings import Findings, Overheads, Result, Source, Tail
from forklab.analysis.theory.batch_queue import batch_queue
from forklab.analysis.theory.chernoff import Bound, ServedTerm, Term, largest_theta
from forklab.analysis.theory.curves import Curve
from forklab.analysis.theory.envelopes import exponential_rate
from forklab.jobs.distributions import Distribution
from forklab.jobs.model import Model


def solve(
    model: Model, quantiles: Sequence[float] = (0.5, 0.9, 0.99), overheads: Overheads | None = None
) -> Findings:
    """The bounds and exact results of a model."""
    system, gaps, discipline = model.system, model.arrivals, model.system.discipline
    rate = exponential_rate(model.service) and exponential_rate(model.worker_laws()[0])
    plain = isinstance(gaps, Distribution) and not model.bucket and not system.resequence and not overheads
    if not (rate and plain and discipline.shared_queue and discipline.merged == 1):
        return Findings(notes=["Only the single queue with exponential tasks is covered."])
    assert isinstance(gaps, Distribution)
    tasks, clock = discipline.width, system.workers * rate

    def step(theta: float) -> float:
        return -math.log1p(-theta / clock)

    def beta(theta: float) -> float:
        return float(np.logaddexp.reduce(np.arange(tasks) * step(theta)))

    limit = largest_theta(lambda theta: tasks * step(theta) + gaps.log_mgf(-theta), clock, tasks / clock)
    name = "fidler-walker-jiang Th. 4"
    curves: list[tuple[Source, str, Curve]] = [
        ("bound", "sojourn", Bound(name, [ServedTerm(beta, limit, rate=rate, unqueued=tasks)])),
        ("bound", "waiting", Bound(name, [Term(lambda theta: (tasks - 1) * step(theta), limit)])),
    ]
    if arrival_rate := exponential_rate(gaps):
        exact = batch_queue(arrival_rate, rate, system.workers, tasks)
        curves += [("exact", metric, curve) for metric, curve in exact.items()]
    findings = Findings()
    for source, metric, curve in curves:
        for p in (*quantiles, None):
            value = curve.mean() if p is None else curve.quantile(p)
            findings.results.append(Result(source, metric, p, value, theorem=curve.theorem))
        times = np.linspace(0, curve.exceeded(1e-7), 200)
        findings.tails.append(Tail(source, metric, times, curve.sketch(times), theorem=curve.theorem))
    return findings
