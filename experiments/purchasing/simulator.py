"""Play any rule in a case's shop. Nothing here comes from jaxnv."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from experiments.purchasing.cases import Case

Rule = Callable[[np.ndarray, np.ndarray, int], np.ndarray]  # called as `plan.rule` is
_WARM_UP = 60  # periods


class Played(NamedTuple):
    costs: np.ndarray  # of a period, as runs × suppliers
    fill_rate: np.ndarray
    stock: np.ndarray  # each product's mean at the end of a period
    least_orders: np.ndarray  # the value of each supplier's smallest

    @property
    def cost(self) -> float:
        return float(self.costs.sum(axis=1).mean())


def demands(case: Case, periods: int, runs: int, seed: int = 0) -> np.ndarray:
    """Periods × runs × products, after a warm-up. Each period's runs share out the quantiles, which spares noise."""
    rng, shape = np.random.default_rng(seed), (_WARM_UP + periods, len(case.mean), runs)
    levels = rng.permuted((np.arange(runs) + rng.random(shape)) / runs, axis=2)
    tables = stats.poisson(case.mean[:, None]).cdf(np.arange(stats.poisson(case.mean.max()).ppf(1 - 1e-12)))
    return np.stack([np.searchsorted(table, levels[:, at]) for at, table in enumerate(tables)], axis=2).astype(np.int16)


def play(case: Case, rule: Rule, demand: np.ndarray) -> Played:
    rng, (_, runs, products), count = np.random.default_rng(1), demand.shape, len(case.suppliers)
    leads, own = [case.lead_times(at) for at in range(count)], 1.0 * (case.supplier[:, None] == np.arange(count))
    longest, fee, free_from = max(map(max, leads)), case.terms("order_cost"), case.terms("free_from", np.inf)
    stock, due = np.zeros((runs, products)), np.zeros((runs, products, longest + 1))
    costs, short, held, least = np.zeros((runs, count)), np.zeros(products), np.zeros(products), np.full(count, np.inf)
    for period, wanted in enumerate(demand):
        orders = rule(stock[..., None], due[..., 1:longest], period)
        assert not (orders % case.pack).any()
        lead = np.column_stack([rng.choice(list(each), runs, p=list(each.values())) for each in leads])
        due[np.arange(runs)[:, None], np.arange(products), lead[:, case.supplier]] += orders
        stock = stock + due[..., 0]
        missed = wanted - np.clip(stock, 0, wanted)
        stock = stock - wanted if case.waits else np.maximum(stock - wanted, 0)
        value = (orders * case.cost) @ own
        least = np.minimum(least, np.where(value > 0, value, np.inf).min(axis=0))
        if period >= _WARM_UP:
            each = case.holding_cost * np.maximum(stock, 0) + case.penalty * (
                np.maximum(-stock, 0) if case.waits else missed
            )
            costs += each @ own + fee * ((value > 0) & (value < free_from - 1e-9))
            short, held = short + missed.sum(axis=0), held + np.maximum(stock, 0).mean(axis=0)
        due = np.concatenate([due[..., 1:], 0 * due[..., :1]], axis=2)
        stock, due[..., 0] = stock + due[..., 0], 0
    periods = len(demand) - _WARM_UP
    return Played(costs / periods, 1 - short / demand[_WARM_UP:].sum(axis=(0, 1)), held / periods, least)
