"""The exact single-queue fork-join system, with Poisson arrivals and exponential tasks.

The number of tasks is an M/M/k queue with batch arrivals. Seen at the ticks of a Poisson clock of rate kμ,
a job needs a random number of ticks, which depends only on the number of tasks that it finds. The sums are
of positive terms, so the far tail keeps its digits.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import gammaln, xlogy

from forklab.analysis.theory.chernoff import largest_theta
from forklab.analysis.theory.curves import Curve, NotApplicable, require_positive, require_stable
from forklab.jobs.settings import Floats

NAME = "M^X/M/k queue of tasks"
MAX_AT_ONCE = 1024  # tasks of one job in service


class Ticks(Curve):
    """The time of the N-th tick. `survival[j]` is P(N > j); from its end on it falls by `ratio` a tick."""

    def __init__(self, survival: Floats, ratio: float, rate: float) -> None:
        self.theorem, self._survival, self._ratio, self._rate = NAME, survival, ratio, rate
        self.scale = max(self.mean(), 1 / rate)

    def _tail(self, times: Floats) -> Floats:
        blocks = np.array_split(self._rate * times, len(times) // 32 + 1)
        return np.concatenate([self._after(block[:, None]) for block in blocks])

    def _after(self, mean: Floats) -> Floats:
        """Averaged over the Poisson number of ticks, of which all but 1e-40 lies within reach of its mean."""
        reach, last = int(14 * math.sqrt(mean.max(initial=0))) + 60, len(self._survival) - 1
        first = np.maximum(mean.astype(int) - reach, 0)
        j = first + np.arange(int((mean - first).max(initial=0)) + reach)
        chance = np.exp(xlogy(j, mean) - mean - gammaln(j + 1))
        survival = self._survival[np.minimum(j, last)] * self._ratio ** np.maximum(j - last, 0)
        return (chance * survival).sum(axis=1) / chance.sum(axis=1)

    def mean(self) -> float:
        return float(self._survival[:-1].sum() + self._survival[-1] / (1 - self._ratio)) / self._rate


def _found(offered: float, workers: int, tasks: int, ratio: float, length: int) -> tuple[Floats, Floats]:
    """P(n tasks in the system) and P(more than n), from the flow across each cut n − 1 | n."""
    law, block, total = [1.0], [1.0], 1.0
    older = [0.0] * (tasks + 1)  # sums over the end of the block before, so that nothing is subtracted
    for n in range(1, length):
        if len(block) == tasks:
            older = [*np.cumsum(block[::-1])[::-1].tolist(), 0.0]
            block, total = [], 0.0
        p = offered * (older[len(block)] + total) / min(n, workers)
        law.append(p)
        block.append(p)
        total += p
        if p > 1e200:
            law, block, older = ([x / p for x in values] for values in (law, block, older))
            total /= p
    found = np.array(law)
    more = np.cumsum(np.append(found[1:], found[-1] * ratio / (1 - ratio))[::-1])[::-1]
    return found / (found[0] + more[0]), more / (found[0] + more[0])


def _in_service(workers: int, tasks: int) -> Floats:
    """Row a: the law of a job's tasks in service when its last starts, if a of them start at once."""
    size = min(workers, tasks) + 1
    own = np.arange(size)
    step = np.diag(own / workers) + np.diag(1 - own[:-1] / workers, 1)
    laws, steps = np.eye(size), tasks - own
    while steps.any():
        odd = steps % 2 == 1
        laws[odd] = laws[odd] @ step
        steps //= 2
        step = step @ step if steps.any() else step
        # Subnormal numbers would slow the products down a hundredfold.
        step[step < 1e-100] = laws[laws < 1e-100] = 0
    return laws


def _draining(inflow: Floats, workers: int, length: int) -> Floats:
    """The chance that tasks are still in service after each tick, if `inflow[j, m]` joins at tick j."""
    ends = np.arange(1, inflow.shape[1]) / workers
    state, survival = np.zeros(len(ends)), np.zeros(length)
    for j in range(length):
        if j < len(inflow):
            state += inflow[j, 1:]
        elif j % 64 == 0:
            # The upper states empty first; what is left of them is below the last digit.
            size = np.flatnonzero(state > 1e-17 * state.max()).max(initial=0) + 1
            state, ends = state[:size], ends[:size]
            if size == 1:
                survival[j:] = state[0] * (1 - ends[0]) ** np.arange(length - j)
                break
        survival[j] = state.sum()
        leaving = state * ends
        state -= leaving
        state[:-1] += leaving[1:]
    return survival


def _convolve(a: Floats, b: Floats, ratio: float) -> Floats:
    """Both fall at least as fast as ratio^j. Levelling them keeps the FFT's error relative."""
    if len(a) <= 4096:
        return np.convolve(a, b)[: len(a)]
    tilt = np.minimum(-math.log(ratio) * np.arange(len(a)), 600)
    size = 1 << (2 * len(a)).bit_length()
    spectrum = np.fft.rfft(a * np.exp(tilt), size) * np.fft.rfft(b * np.exp(tilt), size)
    return np.maximum(np.fft.irfft(spectrum, size)[: len(a)], 0) * np.exp(-tilt)


def single_queue_exact(
    arrival_rate: float, rate: float, workers: int, tasks: int, resequence: bool = False
) -> dict[str, Curve]:
    """The sojourn, waiting and first_start of jobs of `tasks` tasks."""
    require_positive(arrival_rate=arrival_rate, rate=rate, workers=workers, tasks=tasks)
    if min(workers, tasks) > MAX_AT_ONCE:
        raise NotApplicable(
            f"The exact single-queue result is computed for up to {MAX_AT_ONCE} tasks at once."
        )
    clock = workers * rate
    require_stable(arrival_rate * tasks / clock)
    theta = largest_theta(
        lambda theta: -tasks * math.log1p(-theta / clock) - math.log1p(theta / arrival_rate),
        clock,
        tasks / clock,
    )
    ratio = 1 - theta / clock
    # By then the tail is either geometric to the last digit or below 1e-20.
    length = int(workers * (2 * math.log(workers) + 100)) + 60 * tasks
    found, more = _found(arrival_rate / rate, workers, tasks, ratio, length + workers)

    def until_start(task: int) -> Floats:
        ahead = np.arange(length) + workers - task
        return np.where(ahead < 0, 1.0, more[np.maximum(ahead, 0)])

    waiting = until_start(tasks)
    idle = np.arange(workers)  # the tasks found by a job that finds a worker idle
    if resequence:
        # The job leaves when everything in service at its last start has ended.
        rows, full = np.eye(workers + 1)[np.minimum(idle + tasks, workers)], np.eye(workers + 1)[-1]
    else:
        laws = _in_service(workers, tasks)
        rows, full = laws[np.minimum(workers - idle, tasks)], laws[0]
    lead = max(tasks - workers, 0)
    inflow = np.zeros((workers, rows.shape[1]))
    np.add.at(inflow, np.maximum(idle + tasks - workers, 0) - lead, found[:workers, None] * rows)
    slowest = max(ratio, 1 - 1 / workers)
    sojourn = waiting.copy()
    sojourn[lead:] += _draining(inflow, workers, length - lead)
    queued = found[workers : workers + length - tasks]
    sojourn[tasks:] += _convolve(queued, _draining(full[None], workers, length - tasks), slowest)
    return {
        "sojourn": Ticks(sojourn, slowest, clock),
        "waiting": Ticks(waiting, ratio, clock),
        "first_start": Ticks(until_start(1), ratio, clock),
    }
