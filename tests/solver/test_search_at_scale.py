"""The local search, the time limit and other devices."""

import itertools
import re
import types

import jax
import numpy as np
import pytest

import jaxnv
from experiments import peers
from experiments.benchmark import accelerator
from experiments.cases import (
    ma_example,
    random_problem,
    seller_problem,
    shuffled_blocks,
    varied_problem,
)
from jaxnv.solver import tuning
from jaxnv.solver.runtime import dispatch


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["market-share", "matrix"])
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 41, 52])
def test_the_local_search_matches_the_exhaustive_one(seed, rule):
    local, every = (jaxnv.solve(varied_problem(seed, 15, rule, 1024, search=name)) for name in ("local", "exhaustive"))
    assert (local.search, every.search) == ("local", "exhaustive")
    assert local.expected_profit == pytest.approx(every.expected_profit, rel=2e-4)


def test_an_exhaustive_search_in_many_blocks_finds_the_same_plan(monkeypatch):
    whole = jaxnv.solve(ma_example(25))
    monkeypatch.setattr(tuning, "BLOCK_CELLS", 6 * 8)
    assert jaxnv.solve(ma_example(25)).expected_profit == pytest.approx(whole.expected_profit, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_hundred_shuffled_products_reach_the_sum_of_their_blocks_optima(seed):
    whole, blocks = shuffled_blocks(seed, 10, 256)
    plan = jaxnv.solve(whole)
    assert plan.search == "local"
    assert plan.expected_profit == pytest.approx(sum(jaxnv.solve(block).expected_profit for block in blocks), rel=5e-4)


@pytest.mark.parametrize("rule", ["market-share", "matrix"])
def test_every_policy_scales_and_the_global_one_matches_add_drop(rule):
    problem = random_problem(1, 100, rule, 256)
    plans = jaxnv.compare(problem)
    assert {plan.status for plan in plans.values()} == {"converged"}
    assert plans["assorted"].search == "local"
    assert jaxnv.solve(problem).expected_profit >= peers.add_drop(problem).profit * (1 - 1e-5)


@pytest.mark.parametrize(("count", "ticks"), [(6, 1), (6, 4), (6, 8), *((100, ticks) for ticks in (1, 8, 14, 20, 26))])
def test_a_time_limit_at_any_point_gives_an_evaluated_plan_marked_as_such(count, ticks, monkeypatch):
    full = jaxnv.solve(random_problem(1, count, "market-share", 256))
    monkeypatch.setattr("jaxnv.core.runtime.time", types.SimpleNamespace(monotonic=itertools.count().__next__))
    problem = random_problem(1, count, "market-share", 256, time_limit=ticks)
    plan = jaxnv.solve(problem)
    assert plan.status == "time-limit"
    assert plan.expected_profit == jaxnv.evaluate(problem, plan).expected_profit
    assert plan.expected_profit > 0.9 * full.expected_profit


def test_a_generous_time_limit_changes_nothing():
    assert jaxnv.solve(ma_example(25, time_limit=3600)).to_dict() == jaxnv.solve(ma_example(25)).to_dict()


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "constrained"), [("market-share", False), ("matrix", True)])
def test_a_gpus_layout_gives_the_same_plan_and_lowers_for_cuda_in_full_precision(rule, constrained):
    problem = random_problem(1, 6, rule, 4096)
    if constrained:
        problem = problem.changed({"constraints.budget": 700, "risk": jaxnv.Risk(0.2, 0.5)})
    # Each round compiles for itself, so the constrained case has just one assortment to ascend.
    policy = "substituted" if constrained else "global"
    with accelerator.gpu_layout(), accelerator.watching() as seen:
        on_gpu = jaxnv.solve(problem, policy)
    assert on_gpu.objective == pytest.approx(jaxnv.solve(problem, policy).objective, rel=1e-5)
    assert seen.real_rows >= 0.5
    assert seen.turns == []  # Every loop has a count that XLA knows.

    profit = jax.jit(jax.value_and_grad(jaxnv.smooth_profit, argnums=(0, 1)))
    for function, arguments in (
        (dispatch.compiled_ascend, seen.calls[0]),
        (profit, (jaxnv.smooth_model(problem), np.ones(6))),
    ):
        program = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
        products = re.findall(r"stablehlo.dot_general.*", program)
        assert products
        assert all("HIGHEST, HIGHEST" in line for line in products)


def test_the_sellers_allocations_fit_a_small_gpu():
    problem = seller_problem(1, 7, 16_384, 2.5).changed({"products.fixed_cost": 5})
    assert accelerator.peak_bytes(accelerator.first_call(problem, gigabytes=0.5)) <= 0.25 * 0.5 * 2**30


def test_an_assortment_that_wins_only_with_an_empty_shelf_is_found():
    default, thorough = (jaxnv.solve(varied_problem(1012, 6, "market-share", 4096, effort=each)) for each in (1, 3))
    assert default.stocked.tolist() == thorough.stocked.tolist() == [True, True, True, False, True, False]
    assert default.expected_profit == pytest.approx(thorough.expected_profit, rel=1e-5)


def test_calls_on_other_threads_share_one_compilation(compilations):
    jaxnv.solve(random_problem(0, 13, "market-share", 1280))
    assert len(compilations) == 1
