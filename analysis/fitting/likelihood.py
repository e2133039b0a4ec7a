"""The likelihood of an MMPP and its gradient, for gaps and for counts per slot.

Both are products of one matrix for each observation. The parameters are one square array, with the
arrival rates on the diagonal and the switching rates off it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numba import njit
from scipy.linalg import expm, expm_frechet
from scipy.special import gammainc, gammaincc, gammaln

from forklab.analysis.fitting.sample import Integers
from forklab.jobs.settings import Floats

# The matrices, the logarithm of the factor taken out of each, and the chain rule back to the parameters.
Kernel = tuple[Floats, Floats, Callable[[Floats], Floats]]
_FLOOR = 1e-40
_LEAD_IN = 2000


def generator_of(parameters: Floats) -> Floats:
    return parameters - np.diag(parameters.sum(axis=1))


def log_likelihood(
    parameters: Floats, values: Floats, index: Integers, slot: float | None
) -> tuple[float, Floats]:
    """The value, and its gradient by the logarithms of the parameters.

    The trace is taken to follow its own end. Each state is then entered as often as it is left, so the
    fitted chain spends as long in each as the trace did, even in one that the trace saw only once.
    """
    matrices, scales, back = (
        _gap_kernel(parameters, values) if slot is None else _count_kernel(parameters, values, slot)
    )
    lead = index[-_LEAD_IN:]
    whole, weights = _forward_backward(matrices, np.concatenate([lead, index]))
    before, lead_weights = _forward_backward(matrices, lead)
    value = whole - before + float(np.bincount(index, minlength=len(values)) @ scales)
    return value, parameters * back(np.where(matrices > _FLOOR, weights - lead_weights, 0))


def _gap_kernel(parameters: Floats, gaps: Floats) -> Kernel:
    """exp((Q − Λ)t) Λ, through the eigenvectors of Q − Λ."""
    rates = np.diag(parameters)
    roots, right = np.linalg.eig(generator_of(parameters) - np.diag(rates))
    left, slowest = np.linalg.inv(right), roots.real.max()
    decay = np.exp(np.outer(gaps, roots - slowest))
    silent = ((right * decay[:, None, :]) @ left).real

    def back(weights: Floats) -> Floats:
        # The derivative of a matrix exponential in its eigenbasis has divided differences of exp.
        apart = roots[:, None] - roots
        close = np.abs(apart) * gaps[:, None, None] < 1e-6
        divided = (decay[:, :, None] - decay[:, None, :]) / np.where(apart == 0, 1, apart)
        divided = np.where(close, (gaps[:, None] * decay)[:, :, None], divided)
        inner = (right.T @ (weights * rates) @ left.T * divided).sum(axis=0)
        by_entry = (left.T @ inner @ right.T).real
        return _by_parameter(by_entry) + np.diag((weights * silent).sum(axis=(0, 1)) - np.diag(by_entry))

    return np.maximum(silent * rates, _FLOOR), slowest * gaps, back


def _count_kernel(parameters: Floats, counts: Floats, slot: float) -> Kernel:
    """exp(QΔ) times the law of a slot's count, given its first and last state.

    A slot that ends in another state is taken to switch once, at a uniform time. Without that, such
    slots would be fitted as further states with rates in between.
    """
    means, scaled = np.diag(parameters) * slot, generator_of(parameters) * slot
    steps, k = expm(scaled), counts[:, None]
    poisson = k * np.log(means) - means - gammaln(k + 1)
    # The mean of Poisson(k; x) over x from a to b, taken in the tail that keeps its digits.
    lower, upper = gammainc(k + 1, means), gammaincc(k + 1, means)
    mass = np.where(
        k[:, :, None] > means, lower[:, :, None] - lower[:, None, :], upper[:, None, :] - upper[:, :, None]
    )
    apart = means[:, None] - means
    alike = np.abs(apart) < 1e-6 * np.sqrt(means)
    apart = np.where(alike, 1, apart)
    with np.errstate(divide="ignore"):
        logs = np.where(alike, poisson[:, :, None], np.log(np.maximum(mass / apart, 0)))
    scales = logs.max(axis=(1, 2))
    laws, edge = np.exp(logs - scales[:, None, None]), np.exp(poisson - scales[:, None])

    def back(weights: Floats) -> Floats:
        by_entry = slot * expm_frechet(scaled.T, (weights * laws).sum(axis=0), compute_expm=False)
        slope = np.where(alike, laws * (k / means - 1)[:, :, None] / 2, (edge[:, :, None] - laws) / apart)
        flow = weights * steps
        by_mean = (slope * (flow + flow.transpose(0, 2, 1))).sum(axis=(0, 2))
        return _by_parameter(by_entry) + np.diag(by_mean * slot)

    return np.maximum(steps * laws, _FLOOR), scales, back


def _by_parameter(by_entry: Floats) -> Floats:
    """A switching rate stands in the generator twice: in its place, and negated on the diagonal."""
    return by_entry - np.diag(by_entry)[:, None]


@njit(cache=True, fastmath=True, nogil=True)
def _forward_backward(matrices: Floats, index: Integers) -> tuple[float, Floats]:
    """The logarithm of the product from a uniform start, and its derivative by each matrix entry."""
    steps, states = len(index), matrices.shape[1]
    ahead, shrink = np.empty((steps + 1, states)), np.empty(steps)
    for i in range(states):
        ahead[0, i] = 1 / states
    value, product = 0.0, 1.0
    for t in range(steps):
        total = 0.0
        for j in range(states):
            entry = 0.0
            for i in range(states):
                entry += ahead[t, i] * matrices[index[t], i, j]
            ahead[t + 1, j] = entry
            total += entry
        shrink[t] = 1 / total
        for j in range(states):
            ahead[t + 1, j] *= shrink[t]
        product *= total
        if not 1e-100 < product < 1e100:
            value, product = value + np.log(product), 1.0
    weights = np.zeros(matrices.shape)
    behind, after = np.ones(states), np.empty(states)
    for t in range(steps - 1, -1, -1):
        for j in range(states):
            after[j] = behind[j] * shrink[t]
        for i in range(states):
            entry = 0.0
            for j in range(states):
                weights[index[t], i, j] += ahead[t, i] * after[j]
                entry += matrices[index[t], i, j] * after[j]
            behind[i] = entry
    return value + np.log(product), weights
