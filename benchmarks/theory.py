"""The speed of the bounds and of the delay optimiser, beside their targets: python benchmarks/theory.py"""

import statistics
import time

import numpy as np

from forklab.analysis.optimisers import best_delays
from forklab.analysis.theory import Range, bounds, solve
from forklab.jobs.distributions import Constant, Erlang, Exponential, Pareto, Uniform
from forklab.jobs.model import Model

rng = np.random.default_rng(1)
EXPONENTIAL = {"law": "exponential", "rate": 1.0}


def model(kind, workers, service=EXPONENTIAL, arrivals=EXPONENTIAL, **tables):
    tables |= {"system": {"kind": kind, "workers": workers}, "arrivals": arrivals, "service": service}
    return Model.from_tables(tables).at_utilisation(0.7)


def modulated(kind, workers, states=64):
    return model(
        kind,
        workers,
        {"law": "modulated", "rates": rng.uniform(1, 2, (workers, states)).tolist()},
        {"law": "modulated", "rates": rng.uniform(0.5, 1, states).tolist()},
        chain={"transitions": rng.dirichlet(np.ones(states), states).tolist()},
    )


def unequal(servers):
    makers = [
        lambda size: Pareto(shape=3, minimum=size),
        lambda size: Erlang(stages=2, rate=2 / size),
        lambda size: Uniform(low=size / 2, high=1.5 * size),
        lambda size: Exponential(rate=2 / size),
    ]
    return [makers[i % 4](size) for i, size in enumerate(rng.uniform(1, 5, servers).tolist())]


def report(name, target, work, repeats=5):
    """Nothing is kept from one repeat to the next."""
    wall, cpu = [], []
    for _ in range(repeats):
        began = time.perf_counter(), time.process_time()
        result = work()
        wall.append(time.perf_counter() - began[0])
        cpu.append(time.process_time() - began[1])
    seconds = statistics.median(wall)
    verdict = "" if target is None else f"target {target:g} s: {'met' if seconds < target else 'MISSED'}"
    print(f"{name:<58}{seconds:9.4f} s  (CPU {statistics.median(cpu):7.4f} s)  {verdict}", flush=True)
    return result


def one_bound(subject):
    bound = bounds(subject)[0]
    return bound.quantile(0.999), bound.mean()


def main():
    renewal = {
        "Cor. 1, 16 workers": model("fork-join", 16),
        "Th. 4, 16 workers": model("single-queue-fork-join", 16),
        "Th. 1, split-merge, 16 Erlang": model("split-merge", 16, {"law": "erlang", "stages": 3, "rate": 1}),
        "Cor. 1, Weibull (MGF by integration)": model(
            "fork-join", 16, {"law": "weibull", "shape": 2, "scale": 1}
        ),
    }
    for name, subject in renewal.items():
        report(f"One renewal bound: {name}", 0.05, lambda subject=subject: one_bound(subject))
    for name, subject in renewal.items():
        report(f"All of solve: {name}", None, lambda subject=subject: solve(subject))
    for kind, workers in (("fork-join", 5), ("split-merge", 20)):
        subject = modulated(kind, workers)
        report(
            f"All of solve: 64 states, {kind}, {workers} unequal", 1, lambda subject=subject: solve(subject)
        )

    study = [Pareto(shape=3, minimum=3.3), Erlang(stages=2, rate=1), Constant(value=5)]
    for p in (0.5, 0.9):
        report(f"Delay optimum: 3 servers, quantile {p}", 2, lambda p=p: best_delays(study, p), 3)
    laws = unequal(100)
    for p in (0.5, 0.9):
        best = report(
            f"Delay optimum: 100 unequal servers, quantile {p}", 60, lambda p=p: best_delays(laws, p), 1
        )
        print(f"    the range falls from {Range(laws).quantile(p):.4f} to {best.range:.4f}")


if __name__ == "__main__":
    main()
