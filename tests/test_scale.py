"""The local search, the time limit and other devices."""

import itertools
import re
import types

import jax
import numpy as np
import pytest

import jaxnv
from experiments import peers
from experiments.cases import ma_example, random_problem, shuffled_blocks, varied_problem, with_budget_and_packs
from jaxnv.solver import tuning
from jaxnv.solver.runtime import clock, devices, dispatch
from jaxnv.solver.search import engine


@pytest.mark.parametrize("rule", ["market-share", "matrix"])
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 41, 52])
def test_the_local_search_matches_the_race_of_every_assortment(seed, rule):
    local, every = (jaxnv.solve(varied_problem(seed, 15, rule, 1024, search=name)) for name in ("local", "exhaustive"))
    assert (local.search, every.search) == ("local", "exhaustive")
    assert local.expected_profit == pytest.approx(every.expected_profit, rel=2e-4)


def test_a_race_in_many_blocks_finds_the_same_plan(monkeypatch):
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


@pytest.mark.parametrize("count", [6, 100])
@pytest.mark.parametrize("ticks", [1, 8, 14, 20, 26])
def test_a_time_limit_at_any_point_gives_a_priced_plan_marked_as_such(count, ticks, monkeypatch):
    full = jaxnv.solve(random_problem(1, count, "market-share", 256))
    monkeypatch.setattr(clock, "time", types.SimpleNamespace(monotonic=itertools.count().__next__))
    problem = random_problem(1, count, "market-share", 256, time_limit=ticks)
    plan = jaxnv.solve(problem)
    assert plan.status == "time-limit"
    assert plan.expected_profit == jaxnv.evaluate(problem, plan).expected_profit
    assert plan.expected_profit > 0.9 * full.expected_profit


def test_a_generous_time_limit_changes_nothing():
    assert jaxnv.solve(ma_example(25, time_limit=3600)).to_dict() == jaxnv.solve(ma_example(25)).to_dict()


def gpu(gigabytes):
    return types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes * 2**30})


def test_batches_are_sized_to_the_device():
    small, large = (devices.layout_for(gpu(size), 1000, 1024, True).batch for size in (1, 80))
    assert 1 <= small < large
    assert (
        devices.layout_for(gpu(16), 12, 4096, False).batch
        > 10 * devices.layout_for(jax.devices()[0], 12, 4096, False).batch
    )


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("rule", ["market-share", "matrix"])
def test_a_gpus_layout_gives_the_same_plan_and_lowers_for_cuda_in_full_precision(rule, constrained, monkeypatch):
    problem = random_problem(1, 6, rule, 4096)
    if constrained:
        problem = with_budget_and_packs(problem, budget=700)
        problem.risk = jaxnv.Risk(0.2, 0.5)
    on_cpu, calls, ascend = jaxnv.solve(problem), [], dispatch.compiled_ascend
    monkeypatch.setattr(engine, "layout_for", lambda _, *shape: devices.layout_for(gpu(0.02), *shape))
    monkeypatch.setattr(dispatch, "compiled_ascend", lambda *arguments: calls.append(arguments) or ascend(*arguments))
    assert jaxnv.solve(problem).expected_profit == pytest.approx(on_cpu.expected_profit, rel=1e-5)

    profit = jax.jit(jax.value_and_grad(jaxnv.smooth_profit, argnums=(0, 1)))
    for function, arguments in ((ascend, calls[-1]), (profit, (jaxnv.smooth_model(problem), np.ones(6)))):
        program = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
        products = re.findall(r"stablehlo.dot_general.*", program)
        assert products
        assert all("HIGHEST, HIGHEST" in line for line in products)
