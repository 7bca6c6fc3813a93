"""A tight budget with large packs: jaxnv's rule against a greedy one, on random shops, in a simulator of its own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxnv
from experiments.findings import print_table

Rule = Callable[[np.ndarray, np.ndarray], np.ndarray]  # called as `plan.rule` is
_WARM_UP = 60  # periods
_SAFETY_FACTORS = np.arange(-1, 3.1, 0.5)


class Shop(NamedTuple):
    """Its goods keep, its demand is Poisson, and nobody substitutes."""

    price: np.ndarray
    cost: np.ndarray
    mean: np.ndarray
    pack: np.ndarray
    holding_cost: np.ndarray
    lead_time: int
    budget: float  # for each period's order

    @classmethod
    def made_up(cls, seed: int) -> "Shop":
        """A pack holds up to six periods of demand. The budget buys 50% to 110% of all demand, or a typical pack."""
        rng = np.random.default_rng(seed)
        count = rng.integers(3, 9)
        mean, cost = rng.lognormal(2, 1, count).clip(0.5, 60).round(1), rng.uniform(1, 8, count).round(1)
        pack = np.maximum(6 * np.round(mean * rng.uniform(1, 6, count) / 6), 6)
        budget = max(rng.uniform(0.5, 1.1) * cost @ mean, rng.uniform(1, 1.5) * np.median(cost * pack))
        price = (cost * rng.uniform(1.2, 2.2, count)).round(1)
        return cls(price, cost, mean, pack, 0.01 * cost, int(rng.integers(1, 4)), round(budget))

    def problem(self) -> jaxnv.Problem:
        columns = {name: value for name, value in self._asdict().items() if name != "budget"}
        return jaxnv.Problem(
            {"name": [f"p{at}" for at in range(len(self.mean))], "walk_away": 1} | columns,
            jaxnv.Distribution("poisson"),
            constraints=jaxnv.Constraints(budget=self.budget, integer=True),
            replenishment=jaxnv.Replenishment(),
        )


def profits(shop: Shop, rule: Rule, seed: int, periods: int = 400, runs: int = 256) -> np.ndarray:
    """A period's, in each run."""
    rng, total = np.random.default_rng(seed), np.zeros(runs)
    shelf, due = np.zeros((runs, len(shop.mean))), np.zeros((runs, len(shop.mean), shop.lead_time))
    for period in range(_WARM_UP + periods):
        due[..., -1] = rule(shelf[..., None], due[..., :-1])
        if (due[..., -1] @ shop.cost > shop.budget + 1e-9).any() or (due[..., -1] % shop.pack).any():
            raise ValueError("the rule broke the budget or a pack")
        sold = np.minimum(rng.poisson(shop.mean, shelf.shape), shelf)
        total += (period >= _WARM_UP) * (sold @ (shop.price - shop.cost) - (shelf - sold) @ shop.holding_cost)
        shelf, due = shelf - sold + due[..., 0], np.roll(due, -1, axis=2)
    return total / periods


def greedy(shop: Shop, safety_factor: float) -> Rule:
    """In order of margin for the money, each product buys the packs that reach its level, as far as the money goes."""
    covered = shop.mean * (shop.lead_time + 1)
    levels = covered + safety_factor * np.sqrt(covered)

    def rule(shelf: np.ndarray, due: np.ndarray) -> np.ndarray:
        packs = np.maximum(np.ceil((levels - shelf.sum(axis=2) - due.sum(axis=2)) / shop.pack), 0)
        money = np.full(len(packs), shop.budget + 1e-9)
        for at in np.argsort(-shop.price / shop.cost, kind="stable"):
            packs[:, at] = np.minimum(packs[:, at], money // (shop.cost[at] * shop.pack[at]))
            money -= packs[:, at] * shop.cost[at] * shop.pack[at]
        return packs * shop.pack

    return rule


def best_greedy(shop: Shop) -> Rule:
    return max(
        (greedy(shop, factor) for factor in _SAFETY_FACTORS), key=lambda rule: profits(shop, rule, 0, 200).mean()
    )


def run(seeds: range = range(100, 130)) -> None:
    rows, leads = [], []
    for seed in seeds:
        shop = Shop.made_up(seed)
        ours, theirs = (profits(shop, rule, 1) for rule in (jaxnv.solve(shop.problem()).rule, best_greedy(shop)))
        leads.append(ours.mean() / theirs.mean() - 1)
        error = (ours - theirs).std() / np.sqrt(len(ours)) / theirs.mean()
        rows.append((seed, len(shop.mean), f"{theirs.mean():.2f}", f"{leads[-1]:+z.2%} ± {2 * error:.2%}"))
    print_table(("seed", "products", "the greedy rule's profit", "jaxnv's lead"), rows)
    least, median, most = np.quantile(leads, [0, 0.5, 1])
    print(f"The lead is {least:+z.2%} at least, {median:+z.2%} at the median and {most:+z.2%} at most.\n")
