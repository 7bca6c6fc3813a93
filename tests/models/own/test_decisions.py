"""A user's own decisions and random values, against optima that are found without jaxnv."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxnv
from experiments import worked_examples
from experiments.own_models import EXAMPLES
from jaxnv import Decision
from jaxnv.errors import warnings_held

PAIR = {"name": ["navy", "red"], "price": [10, 12], "cost": [4, 5], "mean": [120, 90], "std": [40, 30]}
GAMMA = jaxnv.Distribution("gamma", scenarios=512)


@pytest.mark.parametrize("name", worked_examples.OPTIMA)
def test_a_worked_example_reaches_its_optimum_at_any_scale(name):
    scenarios = 4096 if name == "price_and_quantity" else 512  # That one's optimum is the distribution's own.
    best = worked_examples.OPTIMA[name](worked_examples.problem_of(name, scenarios=scenarios))
    for money, demand in ((1, 1), (0.01, 1e6), (1e6, 0.01)):
        plan = jaxnv.solve(worked_examples.problem_of(name, money, demand, scenarios))
        assert plan.expected_profit == pytest.approx(best * money * demand, rel=1e-4)
        assert (plan.status, plan.violations) == ("converged", ())


def test_petruzzi_and_dadas_plan_is_saved_and_evaluated_again(cli, tmp_path):
    given = [EXAMPLES / "price_and_quantity.toml", "--model", f"{EXAMPLES / 'price_and_quantity.py'}:profit"]
    for ending in ("json", "csv", "xlsx"):
        out = tmp_path / f"plan.{ending}"
        plan = json.loads(cli("solve", *given, "--json", "--out", out).out)
        again = json.loads(cli("evaluate", *given, "--plan", out, "--json").out)
        assert again["expected_profit"] == pytest.approx(plan["expected_profit"], rel=1e-12)
    assert (plan["decisions"]["tag"], plan["total_order"]) == (
        [pytest.approx(3.3385, abs=1e-3)],
        pytest.approx(105.656, abs=0.05),
    )
    assert "3.338" in cli("evaluate", *given, "--plan", out, "--report", tmp_path / "page.html").out
    assert "3.338" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_shadow_prices_under_random_yield_are_the_linear_programs():
    problem = worked_examples.problem_of("random_yield", scenarios=512)
    duals = -worked_examples.yield_program(problem).ineqlin.marginals[-2:]
    assert [limit.shadow_price for limit in jaxnv.solve(problem).binding] == pytest.approx(duals, rel=0.02)
    assert duals.min() > 0.1


def priced(orders, stocked, demand, products, plus, decisions):
    wanted = demand * jnp.maximum(1 - decisions["tag"] / products["choke"], 0)
    return (
        decisions["tag"] * (orders - plus(orders - wanted))
        - products["cost"] * orders
        - products["fixed_cost"] * stocked
    ).sum()


def by_grid_of_prices(problem, prices):
    """Each product's best profit, with its order at the exact quantile. `prices` has a column for each product."""
    products, demand = problem.products, np.sort(problem.scenarios.demand, axis=1)
    ranks = (np.clip(1 - products["cost"] / prices, 0, 1) * demand.shape[1]).astype(int)
    orders = np.take_along_axis(demand, ranks.T, axis=1).T
    each = prices * np.minimum(orders[..., None], demand).mean(axis=2) - products["cost"] * orders
    return np.maximum((np.maximum(1 - prices / products["choke"], 0) * each).max(axis=0) - products["fixed_cost"], 0)


def unlike_products(seed, decision):
    rng = np.random.default_rng(seed)
    cost, mean = 3 * 100 ** rng.random(8), 5 * 1000 ** rng.random(8)
    products = {"name": list("abcdefgh"), "price": 1, "cost": cost, "choke": cost * rng.uniform(1.3, 5, 8)}
    products |= {"mean": mean, "std": 0.3 * mean, "fixed_cost": 0.1 * mean * cost * rng.random(8)}
    return jaxnv.Problem(products, GAMMA, model=priced, decisions={"tag": decision})


@pytest.mark.parametrize("seed", range(3))
def test_prices_far_apart_are_found_with_no_bound_and_no_start(seed):
    problem = unlike_products(seed, Decision())
    grid = np.linspace(problem.products["cost"], problem.products["choke"], 1000)
    plan, best = jaxnv.solve(problem), by_grid_of_prices(problem, grid)
    assert plan.expected_profit == pytest.approx(best.sum(), rel=2e-5)
    assert plan.stocked.tolist() == (best > 0).tolist()


@pytest.mark.slow
def test_whole_prices_are_the_best_of_all_whole_numbers():
    problem = unlike_products(0, Decision(low="cost", high="choke", whole=True))
    plan = jaxnv.solve(problem)
    assert plan.expected_profit == pytest.approx(
        by_grid_of_prices(problem, np.arange(1.0, 1500)[:, None] + np.zeros(8)).sum(), rel=2e-5
    )
    assert not (plan.decisions["tag"] % 1).any()


@pytest.mark.slow
def test_a_whole_number_of_trucks_matches_brute_force():
    def profit(orders, stocked, demand, products, plus, decisions):
        hired = 170 * decisions["trucks"] + 9 * plus(orders.sum() - 70 * decisions["trucks"])
        return (products["price"] * (orders - plus(orders - demand)) - products["cost"] * orders).sum() - hired

    problem = jaxnv.Problem(PAIR, GAMMA, model=profit, decisions={"trucks": Decision(low=0, shape=(), whole=True)})
    levels, rows = np.arange(0, 250, 0.25), zip(PAIR["price"], PAIR["cost"], problem.scenarios.demand, strict=True)
    both = sum(
        np.ix_(
            *(price * np.minimum(levels[:, None], demand).mean(axis=1) - cost * levels for price, cost, demand in rows)
        )
    )
    best = [
        (both - 170 * trucks - 9 * np.maximum(levels[:, None] + levels - 70 * trucks, 0)).max() for trucks in range(6)
    ]
    plan = jaxnv.solve(problem)
    assert (plan.decisions["trucks"], plan.expected_profit) == (np.argmax(best), pytest.approx(max(best), rel=1e-4))
    assert jaxnv.evaluate(problem, plan.to_frame()).expected_profit == plan.expected_profit
    broken = jaxnv.evaluate(problem, plan, {"trucks": -0.5}).violations
    assert [limit.constraint for limit in broken] == ["decisions.trucks.low", "decisions.trucks.whole"]


@pytest.mark.slow
def test_a_hedge_under_risk_goes_below_zero():
    def profit(orders, stocked, demand, products, plus, decisions, random):
        return (
            random["spot"] * (orders - plus(orders - demand))
            - products["cost"] * orders
            + decisions["forward"] * (random["spot"] - 10)
        ).sum()

    keys = {"decisions": {"forward": Decision()}, "random": {"spot": stats.norm(10, 2)}, "risk": jaxnv.Risk(0.125, 0.7)}
    problem = jaxnv.Problem(
        {"name": "oil", "price": 10, "cost": 5, "mean": 100, "std": 20}, GAMMA, model=profit, **keys
    )
    (spot,), (demand,) = problem.scenarios.random["spot"], problem.scenarios.demand

    def loss(plan):
        profits = np.sort(spot * np.minimum(plan[0], demand) - 5 * plan[0] + plan[1] * (spot - 10))
        return -0.3 * profits.mean() - 0.7 * profits[:64].mean()

    plan = jaxnv.solve(problem)
    assert plan.objective == pytest.approx(-optimize.minimize(loss, [80, -50], method="Nelder-Mead").fun, rel=1e-4)
    assert plan.decisions["forward"] < -50


@pytest.mark.slow
def test_a_sweep_the_sensitivity_and_the_differentiable_solve_agree_on_the_price():
    problem = worked_examples.problem_of("price_and_quantity")
    table = jaxnv.sweep(problem, {"products.cost": [0.9, 1.1]})
    profit, price = (np.diff(table[column])[0] / 0.2 for column in ("expected_profit", "decision.tag.scarf"))
    result = jaxnv.sensitivity(problem)
    assert result.profit_gradient["cost"] == pytest.approx([profit], rel=5e-3)
    assert result.decision_gradient["tag"]["cost"].item() == pytest.approx(price, rel=0.02)
    slopes = jax.grad(lambda model: jaxnv.optimal_orders(model, return_decisions=True)[1]["tag"][0])(
        jaxnv.smooth_model(problem)
    )
    assert slopes.cost.item() == pytest.approx(price, rel=0.02)
    capped = jaxnv.sweep(problem, {"decisions.tag.high": [2.5, 3]})
    assert capped["decision.tag.scarf"].tolist() == [2.5, 3]


@pytest.mark.slow
def test_the_differentiable_solve_finds_a_whole_assembly():
    problem = worked_examples.problem_of("assemble_to_order", scenarios=512)
    orders = np.asarray(jaxnv.optimal_orders(problem), float)
    assert jaxnv.evaluate(problem, orders).expected_profit == pytest.approx(
        worked_examples.assemble_to_order(problem), rel=5e-4
    )


@pytest.mark.slow
def test_the_differentiable_solve_says_when_it_is_not_stationary():
    problem = jaxnv.Problem(PAIR | {"walk_away": 0.5}, GAMMA)
    with pytest.warns(jaxnv.InputWarning, match="not stationary"):
        jaxnv.optimal_orders(problem, extra=lambda orders: 20 * orders.sum())


def yielding(orders, stocked, demand, products, plus, random):
    good = random["fit"] * orders
    return (products["price"] * (good - plus(good - demand)) - products["cost"] * orders).sum()


def test_random_values_are_drawn_for_each_product_apart_from_demand_and_afresh_for_the_interval():
    problem = jaxnv.Problem(PAIR, jaxnv.Distribution("normal"), model=yielding, random={"fit": stats.uniform(0.5, 0.5)})
    drawn = np.vstack([problem.scenarios.demand, problem.scenarios.random["fit"]])
    assert np.corrcoef(drawn) == pytest.approx(np.eye(4), abs=0.01)
    good, mean, std = np.linspace(0.5, 1, 20001)[1::2, None] * [130, 100], np.array(PAIR["mean"]), np.array(PAIR["std"])

    def beyond(level):
        return std * stats.norm.pdf((level - mean) / std) - (level - mean) * stats.norm.sf((level - mean) / std)

    truth = (beyond(0) - beyond(good).mean(axis=0)) @ PAIR["price"] - 130 * 4 - 100 * 5
    fresh = jaxnv.evaluate(problem, [130, 100]).fresh_profit
    assert fresh.low < truth < fresh.high < fresh.low + 2
    assert list(problem.scenario_frame())[-2:] == ["fit.navy", "fit.red"]


def test_with_a_history_rows_go_with_their_periods_and_a_distribution_meets_every_period():
    products, sales = {"name": "bread", "price": 3, "cost": 1}, [[10], [20]]
    given = jaxnv.Problem(products, sales, model=yielding, random={"fit": [[0.25], [0.5]]})
    assert jaxnv.evaluate(given, [20]).period_profits.tolist() == [3 * 5 - 20, 3 * 10 - 20]
    drawn = jaxnv.Problem(products, sales, model=yielding, random={"fit": stats.uniform()})
    assert jaxnv.evaluate(drawn, [20]).expected_profit == pytest.approx(3 * (7.5 + 10) / 2 - 20, abs=1e-3)
    halved = drawn.changed({"random.fit.scale": 0.5})
    assert jaxnv.evaluate(halved, [20]).expected_profit == pytest.approx(3 * 5 - 20, abs=1e-3)


def tagged(orders, stocked, demand, products, plus, decisions):
    return (decisions["tag"] * orders).sum()


def misspelt(orders, stocked, demand, products, plus, decisions):
    return (decisions["tga"] * orders).sum()


def wrong_shape(orders, stocked, demand, products, plus, random):
    return (random["fit"] * orders).sum()


def with_a_root(orders, stocked, demand, products, plus, decisions):
    return (jnp.sqrt(decisions["tag"]) * orders).sum()


def evaluated(model=tagged, orders=(1, 1), chosen=None, **keys):
    jaxnv.evaluate(jaxnv.Problem(PAIR, GAMMA, model=model, **keys), list(orders), chosen)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"decisions": {"tag": Decision(low=5, high=1)}},
            r"line \d+: the decision 'tag': low 5 is above high 1.*Decision\(low=5",
        ),
        ({"decisions": {"tag": Decision(low=[1, 9], high=5)}}, "for 'red', low 9 is above high 5"),
        ({"decisions": {"tag": Decision(low=[1, 2, 3])}}, r"low has the shape \(3,\), and the decision has \(2,\)"),
        ({"decisions": {"tag": Decision(start=np.nan)}}, "start is or holds NaN"),
        ({"decisions": {"tag": Decision(0, 1, start=2)}}, "start 2 is not from 0 to 1"),
        ({"decisions": {"tag": Decision(0.2, 0.8, whole=True)}}, "no whole number lies"),
        ({"decisions": {"tag": Decision(low="kost")}}, "did you mean 'cost'"),
        ({"decisions": {"tag": Decision(shape=(2, 0))}}, "shape should be"),
        ({"decisions": {"tag": (0, 1)}}, "should be a jaxnv.Decision"),
        ({"decisions": {"tag": Decision()}}, "decision tag: has no value in this plan"),
        ({"decisions": {"tag": Decision()}, "chosen": {"tag": [1, 2, 3]}}, r"with the shape \(2,\)"),
        ({"decisions": {"tag": Decision()}, "chosen": {"tog": 1}}, "did you mean 'tag'"),
        ({"decisions": {"tag": Decision(), "spare": Decision()}}, "does not read the decision 'spare'"),
        ({"decisions": {"tag": Decision()}, "model": misspelt}, r"did you mean 'tag'.*decisions\[\"tga\"\]"),
        ({"decisions": {"tag": Decision()}, "model": None}, "only a model of your own reads it"),
        (
            {"decisions": {"tag": Decision()}, "model": with_a_root, "chosen": {"tag": -1}},
            "gives NaN.*tag at -1.*jnp.sqrt",
        ),
        ({}, r"reads decisions\['tag'\], which the problem does not have; give"),
        ({"model": yielding, "random": {"fit": np.ones((5, 2))}}, "has 5 rows, and demand has 512 scenarios"),
        ({"model": yielding, "random": {"fit": np.full((512, 2), np.nan)}}, "row 0 holds NaN"),
        ({"model": yielding, "random": {"fit": stats.beta}}, "give it its parameters"),
        ({"model": yielding, "random": {"fit": stats.beta(-1, 2)}}, "parameters are not valid"),
        ({"model": yielding, "random": {"fit": 0.9}}, "should be an array with a row for each scenario"),
        ({"model": yielding, "random": {"fit": {"distribution": "betta"}}}, "did you mean 'beta'"),
        ({"model": yielding, "random": {"fit": {"distribution": "beta", "a": 1}}}, "needs 'b'"),
        (
            {"model": wrong_shape, "random": {"fit": np.ones((512, 3))}},
            r"incompatible shapes.*random\[\"fit\"\] \* orders",
        ),
    ],
)
def test_a_fault_gets_one_message(keys, message):
    with warnings_held(), pytest.raises(jaxnv.InputError, match=message):
        evaluated(**keys)


def test_a_decision_that_earns_without_end_is_refused():
    def profit(orders, stocked, demand, products, plus, decisions):
        return (decisions["tag"] * (orders - plus(orders - demand)) - products["cost"] * orders).sum()

    with pytest.raises(jaxnv.InputError, match="keeps rising as the decision 'tag' moves"):
        jaxnv.solve(jaxnv.Problem(PAIR, GAMMA, model=profit, decisions={"tag": Decision(low=0)}))


@pytest.mark.slow
@pytest.mark.parametrize("budget", [2e7, None])
def test_derivatives_hold_for_a_decision_far_from_its_starting_scale(budget):
    def advertised(orders, stocked, demand, products, plus, decisions):
        wanted = demand * (1 + products["pull"] * jnp.sqrt(decisions["spend"] / 1e6 + 1e-12))
        sold = orders - plus(orders - wanted)
        return (products["price"] * sold - products["cost"] * orders - decisions["spend"]).sum()

    products = {"name": list("abc"), "price": [100, 250, 40], "cost": [60, 140, 18], "pull": [0.4, 0.5, 0.25]}
    problem = jaxnv.Problem(
        products | {"mean": [1e5, 4e4, 3e5], "std": [2.5e4, 1.5e4, 6e4]},
        GAMMA,
        model=advertised,
        decisions={"spend": Decision(low=0)},
        constraints=jaxnv.Constraints(budget=budget),
    )
    model = jaxnv.smooth_model(problem)

    @jax.jit
    def spend(pull):
        return jaxnv.optimal_orders(model.with_products({"pull": pull}), return_decisions=True)[1]["spend"][0]

    pull, step = model.products["pull"], np.array([0.01, 0, 0], np.float32)
    by_differences = float(spend(pull + step) - spend(pull - step)) / 0.02
    assert float(jax.grad(spend)(pull)[0]) == pytest.approx(by_differences, rel=0.02)


def test_a_plan_is_evaluated_from_its_dict_and_a_files_name_is_refused():
    problem = unlike_products(0, Decision())
    plan = jaxnv.evaluate(problem, [3] * 8, decisions={"tag": problem.products["choke"] / 2})
    assert jaxnv.evaluate(problem, plan.to_dict()).expected_profit == plan.expected_profit
    with pytest.raises(jaxnv.InputError, match="is a file's name"):
        jaxnv.evaluate(problem, "plan.csv")


@pytest.mark.slow
def test_float32_is_not_lured_to_an_absurd_price():
    for money, demand in ((1, 1), (1, 0.01), (1, 1e6)):
        problem = worked_examples.problem_of("logit_pricing", money, demand, 512)
        plan = jaxnv.solve(problem)
        reached = jaxnv.evaluate(problem, *jaxnv.optimal_orders(problem, plan.stocked, return_decisions=True))
        assert reached.expected_profit == pytest.approx(plan.expected_profit, rel=5e-4)
