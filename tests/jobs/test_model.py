import numpy as np
import pytest
from scipy import stats
from support import exponential, model

from forklab.jobs.model import Model

TWO_CLASS = {"law": "two-class", "slow_rate": 1, "fast_rate": 3, "slow_probability": 0.25}
TWO_STATES = [[0.5, 0.5], [0.1, 0.9]]


@pytest.mark.parametrize(
    ("servers", "weights"),
    [
        ({"law": "fixed", "count": 3}, [0, 0, 1, 0]),
        ({"law": "uniform"}, [1, 1, 1, 1]),
        ({"law": "binomial", "p": 0.35}, stats.binom.pmf([1, 2, 3, 4], 4, 0.35)),
        ({"law": "binomial", "p": 1}, [0, 0, 0, 1]),
        ({"law": "power-series", "kappa": 2}, [2, 4, 8, 16]),
        ({"law": "power-series", "kappa": 2, "coefficients": [1, 0, 0.5]}, [2, 0, 4, 0]),
        ({"law": "explicit", "probabilities": [0.25, 0.75]}, [1, 3, 0, 0]),
    ],
)
def test_a_strategy_gives_one_component_for_each_number_of_servers(servers, weights):
    parts = model(servers=servers, scaling=0.5).components()
    expected = {s: weight / sum(weights) for s, weight in enumerate(weights, 1) if weight}
    assert {part.system.workers: weight for weight, part in parts} == pytest.approx(expected)
    for _, part in parts:
        s = part.system.workers
        assert [law.mean for law in part.worker_laws()] == pytest.approx([s**-0.5] * s)
        assert Model.from_tables(part.to_tables()) == part


def test_two_classes_mix_binomially():
    parts = model(workers=2, service=TWO_CLASS, servers={"law": "uniform"}, scaling=0).components()
    found = {tuple(law.rate for law in part.worker_laws()): weight for weight, part in parts}
    assert found == pytest.approx({(1,): 1 / 8, (3,): 3 / 8, (1, 1): 1 / 32, (1, 3): 6 / 32, (3, 3): 9 / 32})


def test_hierarchical_rates_exceed_the_arrival_rate_by_an_exponential():
    built = model(arrivals=exponential(0.9), service={"law": "hierarchical", "mu0": 1.7, "draws": 500})
    parts = built.components(1)
    extra = np.array([[law.rate - 0.9 for law in part.worker_laws()] for _, part in parts])
    assert stats.kstest(extra.ravel(), stats.expon(scale=1 / 1.7).cdf).pvalue > 1e-3
    assert sum(weight for weight, _ in parts) == pytest.approx(1)
    assert parts == built.components(1) != built.components(2)


def test_scaling_reaches_modulated_rates():
    service = {"law": "modulated", "rates": [[1, 2], [3, 4]]}
    parts = model(workers=2, service=service, chain=TWO_STATES, servers={"law": "uniform"}).components()
    assert [part.environment.service_rates[:, :, 0].tolist() for _, part in parts] == [
        [[1, 2]],
        [[2, 4], [6, 8]],
    ]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"workers": 5000}, "4096"),
        ({"tasks": 6}, "multiple of 4"),
        ({"tasks": 4096, "stages": 17}, "at most 65536"),
        ({"required": 5}, "only 4 tasks"),
        ({"delays": [0, 0, 0, 1]}, "setting of split-merge"),
        ({"kind": "split-merge", "delays": [1]}, "each of the 4"),
        ({"kind": "thinning", "groups": 3}, "equal groups"),
        ({"kind": "thinning", "selection": [0.25] * 4}, "random"),
        ({"selection": [0, 0, 0, 0]}, "above 0"),
        ({"servers": {"law": "fixed", "count": 5}}, "only 4 workers"),
        ({"kind": "speed-scaling", "speeds": [5, 3]}, "slow below fast"),
        ({"arrivals": {"law": "saturated"}}, "speed-scaling"),
        ({"arrivals": {"law": "constant", "value": 0}}, "above 0"),
        ({"arrivals": exponential(1) | {"utilisation": 0.5}}, "both set the load"),
        ({"arrivals": {"law": "modulated", "rates": [1, 2]}}, r"needs a \[chain\]"),
        ({"arrivals": {"law": "modulated", "rates": [1]}, "chain": TWO_STATES}, "2 states"),
        ({"arrivals": {"law": "mmpp", "rates": [1, 2], "generator": TWO_STATES}}, "sum to 0"),
        (
            {"arrivals": {"law": "modulated", "rates": [1, 2]}, "chain": [[1, 0], [0.5, 0.5]]},
            "cannot be reached",
        ),
        ({"arrivals": {"law": "mmpp", "rates": [1, 2], "generator": [[-1e6, 1e6], [1e6, -1e6]]}}, "Poisson"),
        ({"chain": TWO_STATES}, "nothing follows"),
        ({"service": {"law": "modulated", "rates": []}, "chain": TWO_STATES}, "2 states"),
        ({"service": {"law": "modulated", "rates": [], "provision": "round-robin"}}, "4 workers"),
        (
            {"service": {"law": "modulated", "rates": [1, 2], "provision": "reactive"}, "chain": TWO_STATES},
            "follows",
        ),
        ({"service": {"law": "per-worker", "workers": [exponential(1)]}}, "each of the 4"),
        ({"kind": "single-queue", "service": TWO_CLASS}, "queues of their own"),
        ({"service": exponential(1e-200)}, "unit of time"),
        ({"arrivals": exponential(1e200)}, "unit of time"),
    ],
)
def test_a_bad_model_is_refused_with_its_reason(settings, message):
    with pytest.raises(ValueError, match=message):
        model(**settings)
