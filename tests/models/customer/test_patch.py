"""A move in a large range, estimated from the few products that it disturbs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from experiments.cases import random_problem, varied_problem
from jaxnv.problem.instances import instance_of


@given(st.integers(0, 50), st.sampled_from(["market-share", "matrix"]), st.randoms())
def test_a_patch_of_every_product_is_exact(seed, rule, random):
    instance, rng = instance_of(varied_problem(seed, 5, rule, 32)), np.random.default_rng(random.getrandbits(32))
    (before, after), mean = rng.random((2, 5)) < 0.7, instance.scenarios.mean
    before[:2] = after[1:3] = True
    old, new = (stocked * mean * rng.uniform(0.3, 2, 5) for stocked in (before, after))
    around = instance.model.hints.patches(instance.model.pytree(instance), old, 1.0 * before)
    gain = instance.evaluator(after).profit(new) - instance.evaluator(before).profit(old)
    assert around.patches(np.arange(5)[None], 1.0 * after[None]).gains(new[None])[0] == pytest.approx(gain, abs=1e-8)


@pytest.mark.parametrize("rule", ["market-share", "matrix"])
def test_a_patch_of_one_product_is_right_to_first_order(rule):
    problem = random_problem(0, 100, rule, 256).changed({"products.shortage_cost": 1})
    instance, stocked = instance_of(problem), np.arange(100) % 5 > 0
    orders = stocked * instance.scenarios.mean
    around, base = (
        instance.model.hints.patches(instance.model.pytree(instance), orders, 1.0 * stocked),
        instance.evaluator(stocked),
    )
    moved = orders[1:5, None] + 1e-4
    exact = [base.profit(orders + 1e-4 * (np.arange(100) == at)) - base.profit(orders) for at in range(1, 5)]
    assert around.patches(np.arange(1, 5)[:, None], np.ones((4, 1))).gains(moved) == pytest.approx(exact, abs=1e-8)
