import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from support import exponential, model

from forklab.jobs.plan import PlanStream, draw_plan

CYCLE = [[0, 1, 0], [0, 0, 1], [1, 0, 0]]
FAR_APART = [1e-9, 1.0, 1e9]  # rates so unlike that a time shows which one it was drawn at
MMPP = {"law": "mmpp", "rates": [0, 2, 9], "generator": [[-1, 0.8, 0.2], [0, -0.5, 0.5], [2, 0, -2]]}
UNEQUAL = {
    "law": "per-worker",
    "workers": [
        {"law": "constant", "value": 2},
        exponential(4),
        {"law": "uniform", "low": 5, "high": 6},
        exponential(1),
    ],
}


def which_rate(times):
    return np.rint(1 - np.log10(times) / 9).astype(int)


def in_blocks(built, blocks, seed=1):
    stream = PlanStream(built, seed)
    return [stream.draw(jobs) for jobs in blocks]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"stages": 2, "tasks": 8},
        {"selection": [0.2, 0.5, 1, 1]},
        {"service": UNEQUAL},
        {"kind": "thinning", "service": UNEQUAL},
        {"kind": "thinning", "assignment": "random", "selection": [0.1, 0.2, 0.3, 0.4]},
        {"arrivals": {"law": "trace", "gaps": [1, 2, 3, 4, 5]}},
        {"arrivals": MMPP, "service": {"law": "modulated", "rates": [1, 2, 3]}},
        {"arrivals": {"law": "modulated", "rates": [1, 2]}, "chain": [[0.5, 0.5], [0.2, 0.8]]},
        {"service": {"law": "modulated", "rates": [1, 2, 3, 4], "provision": "round-robin"}},
    ],
    ids=str,
)
def test_a_plan_does_not_depend_on_its_blocks(settings):
    built = model(**settings)
    whole, blocks = draw_plan(built, 40, 1), in_blocks(built, [1, 7, 0, 32])
    for name in ("gaps", "service", "group", "selected"):
        if getattr(whole, name) is not None:
            np.testing.assert_array_equal(
                np.concatenate([getattr(b, name) for b in blocks]), getattr(whole, name)
            )


def test_seeds_and_streams_differ_and_systems_share_a_workload():
    built = model(arrivals=exponential(0.3))
    plans = [draw_plan(built, 9, seed, stream) for seed in (0, 1) for stream in (0, 1)]
    assert len({plan.gaps[0] for plan in plans}) == len({plan.service[0, 0, 0] for plan in plans}) == 4
    thinned = draw_plan(model("thinning", arrivals=exponential(0.3), assignment="random"), 9, 0)
    np.testing.assert_array_equal(thinned.gaps, plans[0].gaps)
    np.testing.assert_allclose(thinned.service[:, 0, 0], plans[0].service.sum(axis=(1, 2)))


@given(
    rate=st.floats(0.5, 4),
    burst=st.integers(1, 6),
    blocks=st.lists(st.integers(0, 40), min_size=1, max_size=6),
    seed=st.integers(0, 99),
)
def test_the_bucket_agrees_with_counting_tokens(rate, burst, blocks, seed):
    offered = draw_plan(model(arrivals=exponential(1)), sum(blocks), seed).arrivals
    tokens, now, expected = float(burst), 0.0, []
    for arrival in offered:
        if arrival > now:
            tokens, now = min(tokens + (arrival - now) * rate, burst), arrival
        if tokens < 1:
            tokens, now = 1.0, now + (1 - tokens) / rate
        tokens -= 1
        expected.append(now)
    shaped = model(arrivals=exponential(1) | {"bucket": {"rate": rate, "burst": burst}})
    gaps = np.concatenate([plan.gaps for plan in in_blocks(shaped, blocks, seed)])
    np.testing.assert_allclose(gaps.cumsum(), expected, atol=1e-9)


def test_a_state_sets_its_jobs_tasks_and_the_gap_after_it():
    modulated = {"law": "modulated", "rates": FAR_APART}
    plan = draw_plan(model(arrivals=modulated, service=modulated, chain=CYCLE), 30, 1)
    states = which_rate(plan.service[:, 0])
    assert (states == (states[0, 0] + np.arange(30)[:, None]) % 3).all()
    assert (which_rate(plan.gaps[1:]) == states[:-1, 0]).all()


def test_the_chain_is_walked_by_its_rows():
    chain = np.array([[0.1, 0.9, 0], [0.2, 0.3, 0.5], [0.6, 0, 0.4]])
    built = model(workers=1, service={"law": "modulated", "rates": FAR_APART}, chain=chain.tolist())
    states = which_rate(draw_plan(built, 60_000, 1).service[:, 0, 0])
    steps = np.bincount(3 * states[:-1] + states[1:], minlength=9).reshape(3, 3)
    np.testing.assert_allclose(steps / steps.sum(axis=1, keepdims=True), chain, atol=0.015)
    np.testing.assert_allclose(steps.sum(axis=1) / steps.sum(), built.environment.stationary, atol=0.01)


@pytest.mark.parametrize(("provision", "gap"), [("reactive", 0), ("proactive", 1)])
def test_a_provision_meets_fast_arrivals_with_fast_service(provision, gap):
    """Reactive follows the job's own state, and proactive the next one."""
    service = {"law": "modulated", "rates": [1e9, 1e-9, 1], "provision": provision}
    plan = draw_plan(
        model(arrivals={"law": "modulated", "rates": [1, 1e9, 1e-9]}, service=service, chain=CYCLE), 30, 1
    )
    assert (which_rate(plan.service[:28, 0, 0]) == which_rate(plan.gaps[1 + gap : 29 + gap])).all()


@pytest.mark.parametrize("step", [1, 2, 3])
def test_the_round_robin_provision_passes_the_rates_on(step):
    service = {"law": "modulated", "rates": FAR_APART, "provision": "round-robin", "step": step}
    rates = which_rate(draw_plan(model(workers=3, service=service), 20, 1).service[:, 0])
    assert (np.sort(rates, axis=1) == [0, 1, 2]).all()
    assert (rates[1:] == np.roll(rates[:-1], step, axis=1)).all()


def test_the_random_provision_shuffles_each_workers_own_rates():
    rows = np.arange(1.0, 13).reshape(4, 3)
    service = {"law": "modulated", "rates": rows.tolist(), "provision": "random"}
    placed = model(service=service, chain=CYCLE).environment.service_rates[:, :, 0]
    assert (np.sort(placed, axis=1) == rows).all()
    assert (placed != rows).any()


def test_mmpp_counts_agree_with_the_matrix_exponential():
    built = model(arrivals=MMPP)
    plan, generator, rates = draw_plan(built, 300_000, 1), np.array(MMPP["generator"]), np.diag(MMPP["rates"])
    counts = np.bincount(plan.arrivals.astype(int))[:-1]
    in_time = expm(1000 * generator)[0]
    for z in (0, 0.5, 0.9):
        assert np.mean(z**counts) == pytest.approx(
            (in_time @ expm(generator - (1 - z) * rates)).sum(), abs=0.006
        )
    environment = built.environment
    assert environment.stationary == pytest.approx(in_time @ rates / (in_time @ rates).sum(), abs=1e-9)
    transform = (environment.stationary @ environment.gap_kernel(1.5)).sum()
    assert np.exp(-1.5 * plan.gaps).mean() == pytest.approx(transform, abs=0.003)


def test_each_worker_draws_from_its_own_law():
    plan = draw_plan(model(service=UNEQUAL, tasks=8, stages=2), 20_000, 1)
    np.testing.assert_allclose(plan.service.mean(axis=0), [[4, 0.5, 11, 2]] * 2, rtol=0.02)
    plan = draw_plan(model("thinning", service=UNEQUAL, groups=2, tasks=2, assignment="random"), 40_000, 1)
    means = [plan.service[plan.group == group, 0].mean(axis=0) for group in (0, 1)]
    np.testing.assert_allclose(means, [[2, 0.25], [5.5, 1]], rtol=0.03)


def test_routing():
    selection = [0.1, 0.2, 0, 0.7]
    plan = draw_plan(model(selection=selection), 40_000, 1)
    np.testing.assert_allclose(plan.selected.mean(axis=0), selection, atol=0.01)
    plan = draw_plan(model("thinning", assignment="random", selection=selection), 40_000, 1)
    np.testing.assert_allclose(np.bincount(plan.group) / 40_000, selection, atol=0.01)
    built = model("thinning", 6, groups=3)
    workers = draw_plan(built, 4, 1).workers(built.system.discipline)
    assert workers[:, 0].tolist() == [[0, 1], [2, 3], [4, 5], [0, 1]]


def test_stage_times():
    same, fresh = (
        draw_plan(model(stages=3, stage_times=how), 9, 1).service for how in ("identical", "independent")
    )
    assert (same == same[:, :1]).all()
    assert np.unique(fresh).size == fresh.size


def test_a_trace_repeats_from_where_it_is_started():
    built = model(arrivals={"law": "trace", "gaps": [1, 2, 3]})
    assert PlanStream(built, 1, start=2).draw(5).gaps.tolist() == [3, 1, 2, 3, 1]
