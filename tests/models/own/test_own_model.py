"""A model given as a function or a class: its plans, its derivatives, its faults, and what it closes over."""

import dataclasses
import inspect
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxnv
from experiments import own_models
from experiments.cases import constrained_problem, varied_problem
from jaxnv.studies.fingerprint import fingerprint
from tests import outside

PAIR = {"name": ["navy", "red"], "price": [9, 11], "cost": 6}
NORMAL = PAIR | {"mean": [40, 25], "std": [8, 5]}
SALES = [[10, 4], [14, 6], [8, 9], [12, 5], [11, 7]]


def newsvendor(orders, stocked, demand, products, plus):
    sold = orders - plus(orders - demand)
    return (products["price"] * sold - products["cost"] * orders - products["fixed_cost"] * stocked).sum()


def normal(model, **columns):
    return jaxnv.Problem(NORMAL | columns, jaxnv.Distribution("normal", scenarios=1024), model=model)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "seed", "count", "rule"),
    [
        *((varied_problem, seed, 6, "market-share") for seed in (0, 1, 2)),
        *((varied_problem, seed, 40, "market-share") for seed in (0, 7, 8)),  # Two of these stock 1 and 3 of the 40.
        (constrained_problem, 3, 6, "matrix"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*does not read")
def test_the_customers_model_as_a_function_gives_the_built_in_plan(build, seed, count, rule):
    built_in, own = own_models.both_ways(build(seed, count, rule, 512))
    plan = jaxnv.solve(own)
    assert plan.objective == pytest.approx(jaxnv.solve(built_in).objective, rel=2e-4)
    assert plan.objective == pytest.approx(jaxnv.evaluate(built_in, plan).objective, rel=1e-12)
    assert (plan.status, plan.violations) == ("converged", ())


@pytest.mark.parametrize("name", own_models.SALES)
@pytest.mark.filterwarnings("ignore:.*does not read")
@pytest.mark.slow
def test_the_worked_examples_match_scipy_on_every_assortment(name):
    for seed in range(2):
        problem = own_models.example_problem(name, seed, 3, 256)
        plan = jaxnv.solve(problem)
        exactly = own_models.expected_profit(problem, name, plan.stocked, plan.orders)
        assert plan.expected_profit == pytest.approx(exactly, rel=1e-9)
        assert plan.expected_profit == pytest.approx(own_models.by_scipy(problem, name), rel=5e-4)


def in_other_units(orders, stocked, demand, products, plus):
    units = products["per_order"] * orders
    sold = units - plus(units - demand)
    return products["exchange"][0] * (products["worth"] * sold - 6 * units).sum()


@pytest.mark.parametrize(("per_order", "exchange"), [(1, 1), (144, 1), (0.01, 1), (1, 1e6), (12, 1e-4)])
def test_nothing_is_taken_from_the_tables_prices_or_from_the_size_of_demand(per_order, exchange):
    # By the table, navy loses money on every unit, and salvage would make any order of red pay.
    with pytest.warns(jaxnv.InputWarning, match="does not read: 'salvage'"):
        plan = jaxnv.solve(
            normal(in_other_units, price=[1, 50], salvage=7, worth=[9, 11], per_order=per_order, exchange=exchange)
        )
    best = stats.norm.ppf([1 / 3, 5 / 11], [40, 25], [8, 5])
    np.testing.assert_allclose(plan.orders * per_order, best, rtol=3e-3)
    assert plan.status == "converged"


def test_a_loss_leader_is_stocked_for_what_it_brings_another_product():
    def profit(orders, stocked, demand, products, plus):
        return newsvendor(orders, stocked, demand * jnp.array([1, 1 + 2 * stocked[0]]), products, plus)

    plan = jaxnv.solve(jaxnv.Problem(PAIR | {"price": [5, 11], "fixed_cost": 9}, SALES, model=profit))
    assert plan.stocked.all()
    assert plan.orders.tolist() == pytest.approx([0, 18], abs=1e-8)  # Only an exact search ends on the kink.


def discounted(orders, stocked, demand, products, plus):
    """The first product's discount on all its units starts with a jump, and the others' with a ramp."""
    past = orders - products["break_at"]
    reached = (plus(past + 1) - plus(past)).at[0].set(past[0] >= 0)
    return newsvendor(orders, stocked, demand, products, plus) + (products["discount"] * reached * orders).sum()


@pytest.mark.parametrize("seed", range(8))
def test_a_quantity_discounts_second_peak_is_found(seed):
    rng = np.random.default_rng(seed)
    mean = rng.uniform(30, 90, 3)
    products = {"name": list("abc"), "price": 10, "cost": 6, "mean": mean, "std": 0.3 * mean}
    products |= {"fixed_cost": mean * rng.uniform(0, 3.5, 3), "break_at": (mean * rng.uniform(1, 1.9, 3)).round()}
    products |= {"discount": rng.uniform(0.3, 2.8, 3)}
    limits = jaxnv.Constraints(integer=seed % 4 == 3)
    problem = jaxnv.Problem(products, jaxnv.Distribution("normal", scenarios=512), constraints=limits, model=discounted)
    levels = np.arange(0, 250, 1 if limits.integer else 0.25)[:, None]
    sold = np.minimum(levels[..., None], problem.scenarios.demand).mean(axis=2)
    costs = (6 - products["discount"] * (levels >= products["break_at"])) * levels + products["fixed_cost"] * (
        levels > 0
    )
    plan = jaxnv.solve(problem)
    assert plan.expected_profit == pytest.approx((10 * sold - costs).max(axis=0).sum(), rel=1e-4)
    assert plan.status == "converged"


@pytest.mark.parametrize("seed", range(6))
def test_discounts_under_a_budget_and_packs_match_brute_force(seed):
    rng = np.random.default_rng(seed)
    mean = rng.uniform(30, 90, 3)
    products = {"name": list("abc"), "price": 10, "cost": 6, "mean": mean, "std": 0.3 * mean, "pack": 5}
    products |= {"break_at": (mean * rng.uniform(1, 1.6, 3)).round(), "discount": rng.uniform(0.3, 2.8, 3)}
    limits = jaxnv.Constraints(budget=6 * mean.sum() * rng.uniform(0.6, 1.2))
    problem = jaxnv.Problem(products, jaxnv.Distribution("normal", scenarios=512), constraints=limits, model=discounted)
    levels = np.arange(0, 200, 5)[:, None]
    sold = np.minimum(levels[..., None], problem.scenarios.demand).mean(axis=2)
    each = 10 * sold - (6 - products["discount"] * (levels >= products["break_at"])) * levels
    profits, units = sum(np.ix_(*each.T)), sum(np.ix_(*[levels[:, 0]] * 3))
    assert jaxnv.solve(problem).expected_profit == pytest.approx(profits[6 * units <= limits.budget].max(), rel=2e-4)


def test_an_evaluator_that_disagrees_with_the_profit_is_named():
    class Forgetful(outside.Spoilage):
        def profit(self, orders, stocked, demand, products, plus):
            return outside.spoilage(orders, 0 * stocked, demand, products, plus)

    with pytest.warns(jaxnv.InputWarning, match="but its evaluator gives"):
        jaxnv.solve(normal(Forgetful(), fit=0.9, fixed_cost=5))


def test_risk_is_that_of_the_built_in_model():
    risk, demand = jaxnv.Risk(0.2, 0.6), jaxnv.Distribution("normal", scenarios=1024)
    built_in = jaxnv.solve(jaxnv.Problem(NORMAL, demand, jaxnv.Substitution("none"), risk=risk))
    plan = jaxnv.solve(jaxnv.Problem(NORMAL, demand, risk=risk, model=newsvendor))
    assert plan.objective == pytest.approx(built_in.objective, rel=1e-4)


def test_the_profit_is_exact_in_float64_with_no_setting_changed():
    grants = np.array([1e9 / 3, 0.1])

    def profit(orders, stocked, demand, products, plus):
        return grants @ stocked + newsvendor(orders, stocked, demand, products, plus) + plus(orders.sum() - 15) / 3

    exactly = grants.sum() + np.mean(np.minimum(SALES, [10.1, 6]) @ [9, 11]) - 6 * 16.1 + 1.1 / 3
    problem = jaxnv.Problem(PAIR, SALES, model=profit)
    in_float32 = jax.jit(lambda orders: jaxnv.smooth_profit(problem, orders))
    assert in_float32(np.array([10.1, 6])) == pytest.approx(exactly, rel=1e-6)
    plan = jaxnv.evaluate(problem, [10.1, 6])
    assert plan.expected_profit == pytest.approx(exactly, abs=1e-6)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("jitted", ["the function", "a helper"])
def test_a_jitted_function_may_read_a_numpy_matrix(jitted):
    matrix = np.array([[0, 0.3], [0.4, 0]])
    jit = {part: jax.jit if part == jitted else lambda function: function for part in ("the function", "a helper")}
    arrivals = jit["a helper"](lambda missed: (matrix * missed[:, None]).sum(axis=0))

    @jit["the function"]
    def profit(orders, stocked, demand, products, plus):
        return newsvendor(orders, stocked, demand + arrivals(plus(demand - orders)), products, plus)

    built_in = jaxnv.Problem(PAIR, SALES, jaxnv.Substitution("matrix", matrix))
    plan = jaxnv.solve(jaxnv.Problem(PAIR, SALES, model=profit))
    assert plan.objective == pytest.approx(jaxnv.solve(built_in).objective, rel=2e-4)
    assert plan.objective == pytest.approx(jaxnv.evaluate(built_in, plan).objective, rel=1e-13)


def with_minimum(orders, stocked, demand, products, plus):
    return (products["price"] * jnp.minimum(products["fit"] * orders, demand) - products["cost"] * orders).sum()


def with_plus(orders, stocked, demand, products, plus):
    fit = products["fit"] * orders
    return (products["price"] * (fit - plus(fit - demand)) - products["cost"] * orders).sum()


@pytest.mark.slow
@pytest.mark.parametrize("model", [with_plus, with_minimum])
def test_derivatives_in_an_own_column_are_the_closed_forms(model):
    def best(fit):
        price, mean, std = np.array([9, 11]), np.array([40, 25]), np.array([8, 5])
        z = stats.norm.ppf(1 - 6 / (fit * price))
        return np.array([(price - 6 / fit) * mean - price * std * stats.norm.pdf(z), (mean + std * z) / fit])

    result, slopes = jaxnv.sensitivity(normal(model, fit=0.9)), (best(0.9001) - best(0.8999)) / 2e-4
    assert list(result.profit_gradient) == ["price", "cost", "fit", "mean", "std"]
    np.testing.assert_allclose(result.profit_gradient["fit"], slopes[0], rtol=5e-3)
    np.testing.assert_allclose(
        result.order_gradient["fit"].diagonal(), slopes[1], atol=0.1 * np.abs(best(0.9)[1]).max()
    )
    np.testing.assert_allclose(result.order_gradient["mean"].diagonal(), 1 / 0.9, rtol=0.02)


def test_an_own_column_is_swept_and_differentiated():
    problem = normal(with_plus, fit=0.9)
    table = jaxnv.sweep(problem, {"products.navy.fit": [0.8, 1.0]})
    best = stats.norm.ppf(1 - 6 / 9 / np.array([0.8, 1]), 40, 8) / [0.8, 1]
    np.testing.assert_allclose(table["order_navy"], best, rtol=3e-3)
    slopes = jax.grad(jaxnv.smooth_profit)(jaxnv.smooth_model(problem), jnp.array([1.0, 1.0]))
    np.testing.assert_allclose(slopes.products["fit"], [9, 11], rtol=1e-4)
    with pytest.raises(jaxnv.InputError, match="did you mean 'fit'"):
        jaxnv.sweep(problem, {"products.fitt": [1]})
    with pytest.warns(jaxnv.InputWarning, match="changes nothing, as the model with_plus does not read it"):
        jaxnv.sweep(problem, {"products.salvage": [0]})


@pytest.mark.slow
def test_a_changed_variable_is_never_answered_with_its_old_value(tmp_path, compilations):
    rebate, weights = 0.0, np.ones(2)

    def profit(orders, stocked, demand, products, plus):
        return newsvendor(orders, stocked, demand, products, plus) + rebate * (weights * orders).sum()

    def answers():
        row = jaxnv.sweep(problem, {"products.cost": [6]}, checkpoint=tmp_path / "points")
        return row["order_navy"][0], float(jaxnv.optimal_orders(model)[0]), jaxnv.evaluate(problem, [1, 0]).objective

    problem = normal(profit)
    model, early = jaxnv.smooth_model(problem), jaxnv.evaluate(problem, [1, 0])
    assert answers() == pytest.approx((stats.norm.ppf(3 / 9, 40, 8),) * 2 + (3,), rel=3e-3)
    compilations.clear()
    answers()
    assert not compilations
    rebate, weights[0] = 1.5, 2
    with pytest.warns(jaxnv.InputWarning, match="also holds points of a different problem"):
        assert answers() == pytest.approx((stats.norm.ppf(6 / 9, 40, 8),) * 2 + (6,), rel=3e-3)
    assert early.fresh_profit.mean == pytest.approx(3, rel=1e-3)
    assert pickle.loads(pickle.dumps(early)).to_dict() == early.to_dict()


def test_a_changed_attribute_is_never_answered_with_its_old_value():
    class Rebate(jaxnv.Model):
        rebate = 0.0

        def profit(self, orders, stocked, demand, products, plus):
            return newsvendor(orders, stocked, demand, products, plus) + self.rebate * orders.sum()

    own = Rebate()
    model = jaxnv.smooth_model(normal(own))
    own.rebate = 1.5
    assert jaxnv.optimal_orders(model)[0] == pytest.approx(40, rel=3e-3)


def test_a_checkpoint_tells_models_apart_by_what_they_compute():
    def digest(model):
        return fingerprint(normal(model, fit=0.9))

    def scaled(factor):
        return lambda *arguments: (factor * with_plus(*arguments)).sum()

    class OtherEvaluator(outside.Spoilage):
        def evaluator(self, instance, stocked):
            return jaxnv.Model.evaluator(self, instance, stocked)

    arrays = [np.ones(3), np.array([1, 1, 1 + 1e-12])]
    models = [*map(scaled, (1.0, 1 + 1e-12, *arrays)), with_minimum, outside.Spoilage(), OtherEvaluator()]
    assert len(set(map(digest, models))) == len(models)
    assert digest(scaled(2.0)) == digest(scaled(2.0))
    assert digest(outside.Spoilage()) == digest(outside.Spoilage())


def each_product(orders, stocked, demand, products, plus):
    sold = orders - plus(orders - demand)
    return products["price"] * sold  # here


def forgets_to_return(orders, stocked, demand, products, plus):
    orders.sum()  # here


def missing_column(orders, stocked, demand, products, plus):
    rebate = products["rebate"]  # here
    return rebate.sum()


def helper(products):
    return products["supplier"]  # here


def text_column(orders, stocked, demand, products, plus):
    return helper(products).sum()


def blank_column(orders, stocked, demand, products, plus):
    return products["weight"].sum()  # here


def python_branch(orders, stocked, demand, products, plus):
    if orders.sum() > 10:  # here
        return 1.0
    return 0.0


def uses_numpy(orders, stocked, demand, products, plus):
    sold = np.minimum(orders, demand)  # here
    return sold.sum()


def too_few_arguments(orders, demand):  # here
    return 0.0


def out_of_order(orders, demand, stocked, products, plus):  # here
    return newsvendor(orders, stocked, demand, products, plus)


def by_name(orders, stocked, demand, products, plus):
    return orders["navy"]  # here


def as_attribute(orders, stocked, demand, products, plus):
    return products.price.sum()  # here


def plus_of_two(orders, stocked, demand, products, plus):
    return plus(orders, 0).sum()  # here


def nan_when_empty(orders, stocked, demand, products, plus):
    share = stocked / stocked.sum()  # here
    return newsvendor(orders, stocked, demand * share, products, plus)


def nan_always(orders, stocked, demand, products, plus):
    bonus = jnp.log(-1 - demand)  # here
    return newsvendor(orders, stocked, demand, products, plus) + bonus.sum()


def nan_slope(orders, stocked, demand, products, plus):
    root = jnp.where(orders > 1e6, jnp.sqrt(orders - 1e6), 0)  # here
    return newsvendor(orders, stocked, demand, products, plus) + root.sum()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (each_product, r"returns an array of shape \(2,\), but must return one number"),
        (forgets_to_return, "returns None"),
        (missing_column, "'rebate', which the product table does not have"),
        (text_column, "'supplier', which is not numeric"),
        (blank_column, "'weight', which is blank for 'red'"),
        (python_branch, "cannot be traced by JAX: Python's if"),
        (uses_numpy, "cannot be traced by JAX: NumPy"),
        (too_few_arguments, "must take the five arguments"),
        (out_of_order, "has its arguments out of order"),
        (by_name, "entries are in the table's order"),
        (as_attribute, r'write products\["price"\]'),
        (plus_of_two, "plus takes one argument"),
        (nan_when_empty, "gives NaN when no product is stocked"),
        (nan_always, "gives NaN when every product is stocked"),
        (nan_slope, "has a slope of NaN"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
@pytest.mark.filterwarnings("ignore:.*does not read")
def test_a_faulty_function_gets_one_message_with_its_own_line(model, message):
    problem = jaxnv.Problem(PAIR | {"supplier": ["a", "b"], "weight": [1, None]}, SALES, model=model)
    with pytest.raises(jaxnv.InputError, match=message) as raised:
        jaxnv.solve(problem)
    lines, first = inspect.getsourcelines(helper if model is text_column else model)
    number = first + next(at for at, line in enumerate(lines) if "# here" in line)
    assert (raised.value.source, raised.value.place) == (__file__, f"line {number}")
    assert "\n" not in str(raised.value)


class Understated(outside.Spoilage):
    def bound(self, instance, solved):
        return 1.0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda problem: jaxnv.compare(problem), "'independent' needs to switch substitution off"),
        (
            lambda problem: jaxnv.solve(problem.changed({"products.min_fill_rate": 0.9})),
            "does not say what orders a fill rate needs",
        ),
        (lambda problem: jaxnv.plots.substitution(jaxnv.evaluate(problem, [1, 1])), "needs to know who bought what"),
        (lambda problem: problem.changed({"solver.method": "random-walk"}), "does not apply to a model of your own"),
        (lambda _: jaxnv.solve(normal(lambda q, *_: q.sum())), "profit keeps rising with the order of 'navy', 'red'"),
        (lambda _: jaxnv.solve(normal(newsvendor, fixed_cots=3)), "did you mean 'fixed_cost'"),
        (lambda _: jaxnv.solve(normal(jaxnv.Model())), "defines neither profit nor smooth_profit"),
        (lambda _: normal("shop.py:profit"), "should be a function or an instance"),
        (lambda _: jaxnv.solve(normal(Understated(), fit=0.9), certify=True), "so it is no bound"),
    ],
)
def test_what_a_model_cannot_give_is_refused_by_name(call, message):
    with pytest.raises(jaxnv.InputError, match=message):
        call(normal(newsvendor))


def test_a_frozen_class_can_give_numbers_of_its_own_and_new_ones_do_not_recompile(compilations):
    @dataclasses.dataclass(frozen=True)
    class Rebate(jaxnv.Model):
        rebate: float

        def parameters(self, instance):
            return super().parameters(instance) | {"rebate": self.rebate}

        def profit(self, orders, stocked, demand, products, plus):
            return jax.jit(newsvendor)(orders, stocked, demand, products, plus) + products["rebate"] * orders.sum()

    jaxnv.solve(normal(Rebate(0.0)))
    compilations.clear()
    assert jaxnv.solve(normal(Rebate(1.5))).orders[0] == pytest.approx(40, rel=3e-3)
    assert not compilations


@pytest.mark.slow
def test_a_forecast_plans_each_day_and_is_backtested_under_it():
    days = pd.date_range("2024-01-01", periods=84)
    sales = np.random.default_rng(0).poisson(np.where(days.day_of_week == 5, 60, 20), (2, 84))
    history, week = pd.DataFrame(sales.T, days, PAIR["name"]), jaxnv.Forecast(periods=7)
    with pytest.warns(jaxnv.InputWarning, match="time of year"):
        own, built_in = (
            jaxnv.Problem(PAIR, history, jaxnv.Substitution("none"), forecast=week, model=model)
            for model in (newsvendor, None)
        )
    plans, expected = (jaxnv.solve_each(problem, "period") for problem in (own, built_in))
    profits = [[plan.expected_profit for plan in each.values()] for each in (plans, expected)]
    np.testing.assert_allclose(*profits, rtol=2e-4)
    assert "Order sheet" in jaxnv.html_report(own, plans)
    earned = jaxnv.backtest(own, window=77).profits.mean()
    assert earned["global"] == pytest.approx(earned["forecast"], rel=0.01)


def test_the_command_takes_a_file_and_a_function(cli, shop, tmp_path):
    path, code = (
        shop(products="name,price,cost,fit\nnavy,9,6,0.9\nred,11,6,0.8\n", sales="navy,red\n10,4\n14,6\n"),
        "m.py",
    )
    (tmp_path / code).write_text(f"import jax.numpy as jnp\nprint('loading')\n{inspect.getsource(with_plus)}")
    model, out = f"{tmp_path / code}:with_plus", tmp_path / "plan.xlsx"
    plan = json.loads(cli("solve", path, "--model", model, "--json", "--out", out, "--set", "products.red.fit=1").out)
    assert [product["order"] for product in plan["products"]] == pytest.approx([10 / 0.9, 4], rel=1e-5)
    shown = cli("evaluate", path, "--model", model, "--plan", out, "--set", "products.red.fit=1").out
    assert f"{plan['expected_profit']:.2f}" in shown
    assert "nan" not in shown
    (tmp_path / "broken.py").write_text("x = 1\ndef profit(:\n")
    (tmp_path / "failing.py").write_text("x = 1\nimport nothing_of_the_kind\n")
    for given, message in (
        ("m.py", "write it as FILE.py:FUNCTION"),
        ("m.py:with_plu", "did you mean 'with_plus'"),
        ("m.py:jnp", "should be a function or a jaxnv.Model"),
        ("absent.py:profit", "absent.py"),
        ("broken.py:profit", "line 2: is not valid Python"),
        ("failing.py:profit", "line 2: running it failed with ModuleNotFoundError"),
    ):
        run = cli("solve", path, "--model", tmp_path / given)
        assert (run.code, run.err.removeprefix("loading\n").count("\n")) == (2, 1)
        assert message in run.err
    assert "unknown key 'model'" in cli("solve", path, "--set", f"model={model}").err


def with_a_second_order(orders, stocked, demand, products, plus):
    return (products["price"] * demand - products["cost"] * orders - products["rush"] * plus(demand - orders)).sum()


@pytest.mark.parametrize("rush", [[6.5, 8], [6.01, 30], [5, 9]])
def test_a_second_dearer_order_after_demand_is_seen_is_a_newsvendor(rush):
    plan, ratios = jaxnv.solve(normal(with_a_second_order, rush=rush)), 1 - 6 / np.array(rush)
    best = np.where(ratios > 0, stats.norm.ppf(ratios, [40, 25], [8, 5]), 0)
    exactly = jaxnv.evaluate(normal(with_a_second_order, rush=rush), best).expected_profit
    assert (plan.status, plan.expected_profit) == ("converged", pytest.approx(exactly, rel=1e-5))
