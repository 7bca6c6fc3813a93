"""Simulators that give the long-run cost of a period under any rule. They share no code with jaxnv or the examples.

A rule is called as `plan.rule` is, with the runs along the first axis. Demand is periods × runs × products.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

Rule = Callable[[dict[str, np.ndarray]], dict[str, np.ndarray]]
WARM_UP = 200  # periods


def demands(laws: Sequence[Any], periods: int = 1000, runs: int = 4096, seed: int = 0) -> np.ndarray:
    """From a SciPy distribution for each product, clipped at zero. Each period's runs share out the quantiles."""
    rng, shape = np.random.default_rng(seed), (WARM_UP + periods, runs)

    def drawn(law: Any) -> np.ndarray:
        levels = rng.permuted((np.arange(runs) + rng.random(shape)) / runs, axis=1)
        if hasattr(law, "pmf"):  # SciPy is slow to invert the distribution of a count.
            return np.searchsorted(law.cdf(np.arange(law.ppf(1 - 1e-12))), levels)
        return np.maximum(law.ppf(levels), 0)

    return 1.0 * np.stack([drawn(law) for law in laws], axis=2)


def _mean(costs: Iterable[np.ndarray]) -> float:
    return float(np.mean([each.mean() for each in islice(costs, WARM_UP, None)]))


def _pipeline(lead_time: int, like: np.ndarray) -> deque[np.ndarray]:
    return deque([np.zeros(like.shape)] * (lead_time - 1))


def _listed(pipeline: deque[np.ndarray], like: np.ndarray) -> np.ndarray:
    return np.stack(pipeline, axis=1) if pipeline else np.zeros((len(like), 0, *like.shape[1:]))


def _of_stock(stock: np.ndarray, holding: float, penalty: float) -> np.ndarray:
    return np.where(stock > 0, holding * stock, -penalty * stock)


def lost_sales(rule: Rule, demand: np.ndarray, lead_time: int, penalty: float, order_cost: float = 0.0) -> float:
    def costs() -> Iterator[np.ndarray]:
        shelf, due = np.zeros(demand.shape[1:]), _pipeline(lead_time, demand[0])
        for wanted in demand:
            due.append(order := rule({"shelf": shelf, "due": _listed(due, shelf)})["order"])
            yield _of_stock(shelf - wanted, 1, penalty) + order_cost * (order > 0)
            shelf = np.maximum(shelf - wanted, 0) + due.popleft()

    return _mean(costs())


def backorders(rule: Rule, demand: np.ndarray, lead_time: int, penalty: float) -> float:
    def costs() -> Iterator[np.ndarray]:
        stock, due = np.zeros(demand.shape[1:]), _pipeline(lead_time, demand[0])
        for wanted in demand:
            due.append(rule({"stock": stock, "due": _listed(due, stock)})["order"])
            yield _of_stock(stock - wanted, 1, penalty)
            stock = stock - wanted + due.popleft()

    return _mean(costs())


def dual_sourcing(rule: Rule, demand: np.ndarray, premium: float, penalty: float) -> float:
    """The slow supplier takes two periods, and a unit costs 5 to hold."""

    def costs() -> Iterator[np.ndarray]:
        stock = coming = np.zeros(demand.shape[1:])
        for wanted in demand:
            orders = rule({"stock": stock, "due": coming[:, None]})
            stock = stock + orders["fast"] - wanted
            yield _of_stock(stock, 5, penalty) + premium * orders["fast"]
            stock, coming = stock + coming, orders["slow"]

    return _mean(costs())


def order_costs(rule: Rule, demand: np.ndarray, for_the_order: float, for_each_line: float) -> float:
    """Orders arrive at once, and a backorder costs 9."""

    def costs() -> Iterator[np.ndarray]:
        stock = np.zeros(demand.shape[1:])
        for wanted in demand:
            order = rule({"stock": stock})["order"]
            stock, lines = stock + order - wanted, np.count_nonzero(order, axis=1)
            yield _of_stock(stock, 1, 9).sum(axis=1) + for_the_order * (lines > 0) + for_each_line * lines

    return _mean(costs())


def series(rule: Rule, demand: np.ndarray, lead_times: Sequence[int], penalty: float) -> float:
    def costs() -> Iterator[np.ndarray]:
        stock, like = np.zeros((demand.shape[1], 4)), demand[0, :, 0]
        dues = [_pipeline(lead_time, like) for lead_time in lead_times]
        for wanted in demand[..., 0]:
            sent = rule({"stock": stock} | {f"due{at}": _listed(due, like) for at, due in enumerate(dues)})[
                "ask"
            ].copy()
            sent[:, 1:] = np.minimum(sent[:, 1:], stock[:, :3])
            stock = stock - np.column_stack([sent[:, 1:], wanted])
            yield stock[:, :3] @ [0.1, 0.2, 0.5] + _of_stock(stock[:, 3], 1, penalty)
            for stage, due in enumerate(dues):
                due.append(sent[:, stage])
                stock[:, stage] += due.popleft()

    return _mean(costs())


def depot(rule: Rule, demand: np.ndarray, lead_time: int, penalty: float, at_the_depot: float) -> float:
    """What is sent to a store is there in the next period. A unit costs 1 to hold there, and nothing on the way."""

    def costs() -> Iterator[np.ndarray]:
        held, stores = np.zeros(demand.shape[1]), np.zeros(demand.shape[1:])
        due = _pipeline(lead_time, held)
        for wanted in demand:
            action = rule({"depot": held, "due": _listed(due, held), "stores": stores})
            sent = action["ask"] * np.minimum(held / np.maximum(action["ask"].sum(axis=1), 1e-12), 1)[:, None]
            held = np.maximum(held - sent.sum(axis=1), 0)
            yield _of_stock(stores - wanted, 1, penalty).sum(axis=1) + at_the_depot * held
            due.append(action["buy"])
            held, stores = held + due.popleft(), stores - wanted + sent

    return _mean(costs())
