"""Scenarios that are drawn together on the device are those that each sampler draws by itself, with SciPy."""

import numpy as np
import pytest

import jaxnv
from jaxnv.demand import together
from jaxnv.problem.problem import changed_together

MEAN = np.array([30.0, 12, 4])
COLUMNS = {"mean": MEAN, "std": [9, 5, 2.2]}
CASES = {
    "normal": ({"distribution": "normal"}, COLUMNS, "cpu"),
    "gamma": ({"distribution": "gamma"}, COLUMNS, "cpu"),
    "correlated, sorted on the device": ({"distribution": "lognormal", "correlation": 0.4}, COLUMNS, "gpu"),
    "correlated": ({"distribution": "normal", "correlation": -0.3}, COLUMNS, "cpu"),
    "uniform": ({"distribution": "uniform"}, COLUMNS, "cpu"),
    "Poisson": ({"distribution": "poisson"}, {"mean": MEAN}, "cpu"),
    "negative binomial": ({"distribution": "negative-binomial"}, COLUMNS, "cpu"),
    "fuzzy": ({"distribution": "fuzzy"}, {"low": MEAN / 2, "mode": MEAN, "high": 2 * MEAN}, "cpu"),
    "states": ({"states": [jaxnv.State(0.3, mean=[50, 20, 9]), jaxnv.State()]}, COLUMNS, "cpu"),
}


@pytest.mark.parametrize(
    "case", [name if name == "gamma" else pytest.param(name, marks=pytest.mark.slow) for name in CASES]
)
def test_a_block_gets_the_scenarios_that_each_point_would_draw(case, monkeypatch):
    keys, columns, platform = CASES[case]
    table = {"name": list("abc"), "price": 3, "cost": 1, "walk_away": 0.5} | columns
    problem = jaxnv.Problem(table, jaxnv.Distribution(**keys))
    changes = [{f"products.a.{'mode' if case == 'fuzzy' else 'mean'}": value} for value in range(24, 34)]
    on_the_host, matched = [], together.matched
    monkeypatch.setattr(together, "matched", lambda *given: on_the_host.append(1) or matched(*given))

    def draw(samplers):
        together.draw_together(samplers, platform)
        assert all("scenarios" in vars(each) for each in samplers)

    for drawn, values in zip(changed_together(problem, changes, draw), changes, strict=True):
        alone = problem.changed(values).scenarios
        np.testing.assert_allclose(drawn.scenarios.demand, alone.demand, rtol=1e-10, atol=1e-10)
        np.testing.assert_array_equal(drawn.scenarios.weights, alone.weights)
    assert not on_the_host
