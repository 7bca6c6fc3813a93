"""The example models at the values for which an optimum is known."""

import runpy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxnv
from experiments.replenishment.cases import ZIPKIN
from experiments.simulations import judges

EXAMPLES = Path(__file__).parents[2] / "configs" / "periods"


class Case(NamedTuple):
    name: str
    optimum: float
    problem: jaxnv.Problem
    laws: list[Any]  # of each product's demand
    judge: Callable[[judges.Rule, np.ndarray], float]

    def gap(self, rule: judges.Rule, **size: int) -> float:
        return self.judge(rule, judges.demands(self.laws, **size)) / self.optimum - 1


@cache
def example(name: str) -> dict[str, Any]:
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def problem_of(model: jaxnv.Simulation, laws: list[Any], **columns: Any) -> jaxnv.Problem:
    """A law that `Distribution` lacks is given as a history of its quantiles."""
    products, family = {"name": [f"p{at}" for at in range(len(laws))]} | columns, laws[0].dist.name
    if family == "poisson":
        return jaxnv.Problem(products | {"mean": [law.mean() for law in laws]}, jaxnv.Distribution(family), model=model)
    if family == "norm":
        moments = {"mean": [law.mean() for law in laws], "std": [law.std() for law in laws]}
        return jaxnv.Problem(products | moments, jaxnv.Distribution("normal"), model=model)
    return jaxnv.Problem(products, laws[0].ppf((np.arange(20_000) + 0.5) / 20_000)[:, None], model=model)


def zipkin(family: str, penalty: int, lead_time: int) -> Case:
    laws = [stats.poisson(5) if family == "Poisson" else stats.nbinom(1, 1 / 6)]
    problem = problem_of(example("lost_sales")["model"](lead_time), laws, holding_cost=1, shortage_cost=penalty)
    judge = partial(judges.lost_sales, lead_time=lead_time, penalty=penalty)
    return Case(
        f"{family}, p = {penalty}, L = {lead_time}", ZIPKIN[family][penalty][lead_time - 1], problem, laws, judge
    )


def backorders() -> Iterator[Case]:
    for lead_time, penalty, optimum in ((1, 4, 3.1674), (4, 9, 6.2788), (20, 39, 17.141)):
        laws, model = [stats.norm(5, 1.6)], example("backorders")["model"](lead_time)
        problem = problem_of(model, laws, holding_cost=1, shortage_cost=penalty)
        judge = partial(judges.backorders, lead_time=lead_time, penalty=penalty)
        yield Case(f"backorders, L = {lead_time}, p = {penalty}", optimum, problem, laws, judge)


def series() -> Iterator[Case]:
    for last, penalty, optimum in ((1, 4, 6.899), (1, 9, 8.367), (4, 9, 10.734), (4, 39, 13.910)):
        laws, lead_times = [stats.norm(5, 2)], (2, 4, 3, last)
        problem = problem_of(example("series")["model"](lead_times), laws, shortage_cost=penalty)
        judge = partial(judges.series, lead_times=lead_times, penalty=penalty)
        yield Case(f"four stages, L = {last}, p = {penalty}", optimum, problem, laws, judge)


def dual_sourcing() -> Iterator[Case]:
    for premium, penalty, optimum in ((5, 95, 16.77), (10, 495, 19.73), (20, 495, 23.07)):
        laws, costs = [stats.randint(0, 5)], {"holding_cost": 5, "shortage_cost": penalty, "premium": premium}
        problem = problem_of(example("dual_sourcing")["shop"], laws, **costs)
        judge = partial(judges.dual_sourcing, premium=premium, penalty=penalty)
        yield Case(f"dual sourcing, premium {premium}, p = {penalty}", optimum, problem, laws, judge)


def order_costs() -> Iterator[Case]:
    costs, alone, lost = (
        {"on_hand": 0, "holding_cost": 1, "shortage_cost": 9},
        *map(example, ("order_cost", "lost_sales")),
    )
    for mean, optimum in ((10, 35.022), (21, 50.406), (40, 64.512)):
        laws, judge = [stats.poisson(mean)], partial(judges.order_costs, for_the_order=64, for_each_line=0)
        yield Case(
            f"K = 64, mean {mean}", optimum, problem_of(alone["shop"], laws, order_cost=64, **costs), laws, judge
        )

    def with_lost_sales(state: Any, action: Any, demand: Any, products: Any, plus: Any) -> Any:
        state, profit = lost["step"](state, action, demand, products, plus)
        return state, profit - 5 * (action["order"] > 0).sum()

    def on_one_order(state: Any, action: Any, demand: Any, products: Any, plus: Any) -> Any:
        state, profit = alone["step"](state, action, demand, products, plus)
        return state, profit - 40 * jnp.any(action["order"] > 0)

    laws, model = [stats.poisson(5)], replace(lost["shop"], step=with_lost_sales)
    judge = partial(judges.lost_sales, lead_time=2, penalty=14, order_cost=5)
    yield Case("K = 5, lost sales", 11.463, problem_of(model, laws, holding_cost=1, shortage_cost=14), laws, judge)
    for line, optimum in ((0, 27.8757), (5, 30.6962)):
        laws, model = [stats.poisson(5), stats.poisson(3)], replace(alone["shop"], step=on_one_order)
        judge = partial(judges.order_costs, for_the_order=40, for_each_line=line)
        problem = problem_of(model, laws, order_cost=line, **costs)
        yield Case(f"two products, K = 40 and {line} for each line", optimum, problem, laws, judge)
