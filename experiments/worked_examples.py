"""The worked examples against independent optima, at many scales of money and demand.

python -m experiments.worked_examples
"""

import itertools

import numpy as np
from scipy import optimize, sparse, stats

import jaxnv
from experiments.benchmark.measure import timed
from experiments.own_models import EXAMPLES, example

SCALES = (0.01, 1, 1e6)
_MONEY = {"price", "cost", "salvage", "shortage_cost", "worth", "taste"}


def problem_of(name: str, money: float = 1, demand: float = 1, scenarios: int = 4096) -> jaxnv.Problem:
    """The example with its prices and its quantities counted in other units, which multiplies its profit by both."""
    problem = jaxnv.load(EXAMPLES / f"{name}.toml", {"demand.scenarios": scenarios}, model=example(name))
    factors = dict.fromkeys(_MONEY, money) | {"mean": demand, "std": demand}
    factors |= {"slope": demand / money, "fixed_cost": money * demand}
    columns = problem.products.complete_columns()
    changes = {
        f"products.{product}.{column}": factors[column] * value
        for column in factors.keys() & columns.keys()
        for product, value in zip(problem.names, columns[column], strict=True)
    }
    return problem.changed(
        changes | {f"constraints.{each.key}": demand * each.limit for each in problem.constraints.shared}
    )


def price_and_quantity(problem: jaxnv.Problem) -> float:
    """At any price the best order is a normal newsvendor's, whose profit has a closed form."""

    def profit(price: float) -> float:
        underage, overage = price - 1 + 1, 1 - 0.5
        return (price - 1) * (200 - 35 * price) - (underage + overage) * 20 * stats.norm.pdf(
            stats.norm.ppf(underage / (underage + overage))
        )

    return -optimize.minimize_scalar(lambda price: -profit(price), bounds=(1, 6), options={"xatol": 1e-9}).fun


def logit_pricing(problem: jaxnv.Problem) -> float:
    """Nelder-Mead on the prices of every assortment from several starts, with each order at its exact quantile."""
    products, market, best = problem.products, np.sort(problem.scenarios.demand, axis=1), 0.0
    for stocked in map(np.array, list(itertools.product([False, True], repeat=len(products)))[1:]):
        cost, worth, taste, sizes = (
            each[stocked] for each in (products["cost"], products["worth"], products["taste"], market)
        )

        def loss(margins: np.ndarray, cost=cost, worth=worth, taste=taste, sizes=sizes) -> float:
            price = cost + np.abs(margins) * taste
            appeal = np.exp((worth - price) / taste)
            orders = sizes[np.arange(len(cost)), ((1 - cost / price) * sizes.shape[1]).astype(int)]
            return (
                -appeal / (1 + appeal.sum()) @ (price * np.minimum(sizes, orders[:, None]).mean(axis=1) - cost * orders)
            )

        for start in (1.0, 4.0):
            found = optimize.minimize(
                loss, np.full(len(cost), start), method="Nelder-Mead", options={"xatol": 1e-3, "fatol": 1e-4}
            )
            best = max(best, -found.fun - products["fixed_cost"] @ stocked)
    return best


def yield_program(problem: jaxnv.Problem) -> optimize.OptimizeResult:
    """The linear program in the orders and each scenario's sales. The resources are its last rows."""
    products, (count, scenarios) = problem.products, problem.scenarios.demand.shape
    good = sparse.block_diag([sparse.coo_array(row[:, None]) for row in problem.scenarios.random["fit"]])
    usage = np.array([products[each.column] for each in problem.constraints.shared])
    return optimize.linprog(
        np.concatenate([products["cost"], -np.repeat(products["price"], scenarios) / scenarios]),
        sparse.block_array([[-good, sparse.eye_array(count * scenarios)], [usage, None]]),
        np.concatenate([np.zeros(count * scenarios), [each.limit for each in problem.constraints.shared]]),
        bounds=[(0, None)] * count + [(0, most) for most in problem.scenarios.demand.ravel()],
        method="highs-ipm",
    )


def assemble_to_order(problem: jaxnv.Problem) -> float:
    """The linear program in which each scenario's parts are allocated in the best way."""
    products, demand = problem.products, problem.scenarios.demand[:2]
    needs, scenarios = np.array([[1, 0], [0, 1], [1, 1]]), demand.shape[1]
    found = optimize.linprog(
        np.concatenate([products["cost"], -np.repeat(products["price"][:2], scenarios) / scenarios]),
        sparse.hstack(
            [
                -sparse.kron(sparse.eye_array(3), np.ones((scenarios, 1))),
                sparse.kron(needs, sparse.eye_array(scenarios)),
            ]
        ),
        np.zeros(3 * scenarios),
        bounds=[(0, None)] * 3 + [(0, most) for most in demand.ravel()],
        method="highs-ipm",
    )
    return -found.fun


OPTIMA = {
    "price_and_quantity": price_and_quantity,
    "logit_pricing": logit_pricing,
    "random_yield": lambda problem: -yield_program(problem).fun,
    "assemble_to_order": assemble_to_order,
}


def main() -> None:
    print(
        "| example | optimum | worst shortfall of `solve` | of `optimal_orders` | first solve | later solves |\n"
        + "|---" * 6
        + "|"
    )
    for name, optimum in OPTIMA.items():
        best, solved, differentiable, seconds = optimum(problem_of(name)), [], [], []
        for money, demand in itertools.product(SCALES, SCALES):
            plan, taken = timed(jaxnv.solve, problem := problem_of(name, money, demand))
            assert plan.status == "converged", (name, money, demand)
            orders, decisions = jaxnv.optimal_orders(problem, plan.stocked, return_decisions=True)
            solved.append(1 - plan.expected_profit / (best * money * demand))
            differentiable.append(
                1 - jaxnv.evaluate(problem, orders, decisions).expected_profit / (best * money * demand)
            )
            seconds.append(taken)
        figures = f"{max(solved):z.4%} | {max(differentiable):z.4%} | {seconds[0]:.1f} s | {np.median(seconds):.2f} s"
        print(f"| {name} | {best:.6g} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
