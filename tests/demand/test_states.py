import json

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import jaxnv
from experiments import dutta2007
from tests.oracles import CONFIGS

FASHION = CONFIGS / "fashion" / "problem.toml"


def shop(count):
    return {"name": [f"p{number}" for number in range(count)], "price": 3, "cost": 1, "walk_away": 1}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("family", ["lognormal", "gamma"])
def test_each_states_scenarios_have_its_moments(family, seed):
    rng, states = np.random.default_rng(seed), []
    for probability in (0.85, 0.15):
        mean, loadings = rng.uniform(20, 200, 15), rng.normal(0.15, 0.25, (15, 3))
        covariance = loadings @ loadings.T + 0.7 * np.eye(15)
        correlation = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
        states.append(
            jaxnv.State(
                probability,
                mean=mean,
                std=mean * rng.uniform(0.7, 1.1, 15).clip(max=1),
                correlation=np.maximum(correlation, -0.2),
            )
        )
    frame = jaxnv.Problem(shop(15), jaxnv.Distribution(family, states=states, seed=seed)).scenario_frame()
    assert len(frame) == 4096
    for state, (_, part) in zip(states, frame.groupby("state"), strict=True):
        demand = part.iloc[:, 2:]
        assert part["weight"].sum() == pytest.approx(state.probability)
        assert demand.mean().to_numpy() == pytest.approx(state.mean, rel=0.005)
        assert demand.std(ddof=0).to_numpy() == pytest.approx(state.std, rel=0.02)
        assert demand.corr().to_numpy() == pytest.approx(state.correlation, abs=0.02)


def test_the_matrix_that_is_offered_is_accepted_and_attained():
    def problem(correlation, **keys):
        return jaxnv.Problem(
            shop(3) | {"mean": 10, "std": 8}, jaxnv.Distribution("lognormal", correlation=correlation, **keys)
        )

    impossible = [[1, -0.9, 0], [-0.9, 1, 0.8], [0, 0.8, 1]]
    with pytest.raises(jaxnv.InputError, match="not positive semidefinite") as refusal:
        problem(impossible)
    offered = json.loads(str(refusal.value).partition("matrix is [[")[2].partition("]]")[0].join(("[[", "]]")))
    assert np.corrcoef(problem(offered).scenarios.demand) == pytest.approx(np.array(offered), abs=0.02)
    with pytest.warns(jaxnv.InputWarning, match="nearest attainable are used"):
        settled = problem(impossible, nearest_correlation=True)
    assert np.corrcoef(settled.scenarios.demand) == pytest.approx(np.array(offered), abs=0.02)


def test_exported_scenarios_read_back_as_the_same_problem(cli, tmp_path):
    assert (
        "State bright: 512 scenarios, with probability 0.4"
        in cli("scenarios", FASHION, "--out", tmp_path / "s.csv").out
    )
    problem = jaxnv.load(FASHION, {"substitution.rule": "none", "substitution.matrix": None})
    history = problem.changed({"demand": jaxnv.History(pd.read_csv(tmp_path / "s.csv"), weight="weight")})
    assert jaxnv.solve(history).expected_profit == pytest.approx(jaxnv.solve(problem).expected_profit, rel=1e-12)


def test_a_sweep_of_belief_moves_the_newsvendor_from_one_state_to_the_other():
    states = [jaxnv.State(0.5, "hit", low=[100], high=[200]), jaxnv.State(low=[0], high=[20])]
    problem = jaxnv.Problem(shop(1), jaxnv.Distribution("uniform", states=states))
    table = jaxnv.sweep(problem, {"demand.states.hit.probability": [0.2, 0.5, 1]})
    assert table["total_order"].tolist() == pytest.approx([20 * (2 / 3) / 0.8, 100 + 100 / 3, 100 + 200 / 3], abs=0.1)


@pytest.mark.parametrize(
    ("path", "assignment", "cause"),
    [
        (FASHION, "demand.states.dark.probability=0.7", "sum to 1.1 (0.7 + 0.4), not 1"),
        (FASHION, "demand.states.2.correlation=-0.5", "'bright', correlation: -0.5 is impossible"),
        (FASHION, "demand.states.dark.mean.nvy=3", "did you mean 'navy'"),
        (FASHION, "demand.states.dark.std=[1,2]", "each of the 4 products"),
        (FASHION, "demand.states.dark.probabilty=1", "did you mean 'probability'"),
        (FASHION, "products.min_fill_rate=0.5", "min_fill_rate has no meaning"),
        (FASHION, "substitution.rule=market-share", '"seller" needs rule = "matrix"'),
        (FASHION, "substitution.matrix.navy.lime=1.2", "1.2 is above 1"),
        (FASHION, "substitution.directed_by=customer", "sums to 1.1"),
        (FASHION, "solver.method=random-walk", "random walk"),
        (FASHION, "demand.scenarios=1000000", "seller's limit"),
        (CONFIGS / "dutta2007.toml", "products.plain.mode=900", "mode 900 is above high 800"),
        (CONFIGS / "dutta2007.toml", "products.plain.low=750", "low 750 is above mode 700"),
    ],
)
def test_faults_are_named(path, assignment, cause, cli):
    run = cli("solve", path, "--set", assignment)
    assert (run.code, run.err.count("\n")) == (2, 1)
    assert cause in run.err


def test_dutta_and_chakrabortys_tables():
    alone = jaxnv.fuzzy_pair(dutta2007.example(0, 64))
    assert [*alone.orders, *alone.profits_alone] == pytest.approx([*dutta2007.ORDERS, *dutta2007.PROFITS], abs=0.02)
    forms = [jaxnv.fuzzy_pair(dutta2007.example(tenths / 10, 64)) for tenths in range(11)]
    assert [each.profits[1] for each in forms] == pytest.approx(dutta2007.WITH_SUBSTITUTION, abs=0.02)
    assert (forms[-1].threshold, forms[-1].gain_percent) == pytest.approx((635.55, 2.71), abs=0.01)
    plan = jaxnv.solve(dutta2007.example(0, 4096))
    assert [*plan.orders, *plan.profit] == pytest.approx([1400 / 3, 680, 6500 / 3, 2560], abs=0.02)


@pytest.mark.parametrize("order", [610, 690, 730, 799, 900])
def test_the_closed_forms_are_the_expectations_that_they_stand_for(order):
    problem, levels = dutta2007.example(0.5, 2**16), (np.arange(100_000) + 0.5) / 100_000
    forms, demand = jaxnv.fuzzy_pair(problem, [450, order]), 600 + 200 * levels
    assert forms.profits[1] == pytest.approx(10 * np.minimum(demand + 0.5 * forms.shortage, order).mean() - 6 * order)
    true = integrate.dblquad(lambda d1, d2: min(order, d2 + 0.5 * max(d1 - 450, 0)), 600, 800, 400, 600, epsrel=1e-6)[0]
    assert jaxnv.evaluate(problem, [450, order]).profit[1] == pytest.approx(10 * true / 200**2 - 6 * order, abs=0.02)


def test_a_lopsided_fuzzy_number_has_half_its_mass_on_each_side():
    product = {"name": "x", "price": 4, "cost": 1, "low": 10, "mode": 20, "high": 60}
    assert jaxnv.solve(jaxnv.Problem(product, jaxnv.Distribution("fuzzy"))).orders == pytest.approx([40], abs=0.02)


def test_model_error_of_a_newsvendor_who_sees_one_mode(cli, tmp_path):
    text = 'products = [{name = "navy", price = 3, cost = 2}]\n[demand]\ndistribution = "uniform"\n'
    (tmp_path / "true.toml").write_text(
        text + "".join(f"[[demand.states]]\nprobability = 0.5\nlow = [{low}]\nhigh = [{low + 30}]\n" for low in (0, 90))
    )
    (tmp_path / "wrong.toml").write_text(text + "[defaults]\nlow = 0\nhigh = 120\n")
    result = json.loads(cli("model-error", tmp_path / "true.toml", "--assumed", tmp_path / "wrong.toml", "--json").out)
    # It orders 40 where 20 is best, and sells 33⅓ in its own mind, 27.5 in truth.
    assert [result[key] for key in ("expected", "earned", "forgone")] == pytest.approx([20, 2.5, 7.5], abs=0.02)
    assert "Profit forgone" in cli("model-error", tmp_path / "true.toml", "--one-mode").out


@pytest.mark.filterwarnings("ignore:.*nearest attainable are used")
def test_the_simplifications_keep_what_they_should():
    truth = jaxnv.load(FASHION)
    simpler = jaxnv.simplified(truth, average_substitution=True, one_mode=True, correlation=0.5)
    assert simpler.customers.matrix == pytest.approx(3.6 / 12 * (1 - np.eye(4)))
    assert simpler.scenarios.mean == pytest.approx(truth.scenarios.mean, rel=0.005)
    assert simpler.scenarios.std == pytest.approx(truth.scenarios.std, rel=0.02)
    assert np.corrcoef(simpler.scenarios.demand) == pytest.approx(0.5 + 0.5 * np.eye(4), abs=0.02)
    assert np.corrcoef(jaxnv.simplified(truth, one_mode=True).scenarios.demand)[0, 2] < -0.5
