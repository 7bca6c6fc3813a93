"""A depot with three stores: the best echelon levels, and a lower bound (Federgruen and Zipkin, 1984)."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats

import jaxnv
from experiments.simulations import judges
from experiments.simulations.cases import example, problem_of

AT_THE_DEPOT = 0.3  # the cost of holding a unit there, as in the example


class Network(NamedTuple):
    """Demand is normal, and so rarely below zero that the bound ignores the clipping."""

    means: tuple[float, ...]
    stds: tuple[float, ...]
    lead_time: int
    penalty: float

    @property
    def laws(self) -> list[Any]:
        return [stats.norm(mean, std) for mean, std in zip(self.means, self.stds, strict=True)]

    def problem(self) -> jaxnv.Problem:
        model = example("depot")["model"](self.lead_time, len(self.means))
        return problem_of(model, self.laws, holding_cost=1, shortage_cost=self.penalty)

    def cost(self, rule: judges.Rule, demand: np.ndarray) -> float:
        return judges.depot(rule, demand, self.lead_time, self.penalty, AT_THE_DEPOT)


NETWORKS = (
    Network((5, 8, 3), (1.5, 2.5, 1), 3, 9),
    Network((10, 10, 10), (3, 3, 3), 2, 4),
    Network((20, 6, 4), (3, 2, 1.3), 6, 39),
)


def echelon_rule(network: Network, sharing: str, levels: np.ndarray, state: dict[str, Any]) -> dict[str, np.ndarray]:
    """The first level is for all the stock, and the rest are the stores'. `sharing` is for a depot that is short.

    "in proportion" leaves it to the model. "balanced" leaves each store that is served the same number of standard
    deviations below its level, which is the best for the coming period. "relaxed" also takes stock back to that end.
    """
    position = state["depot"] + state["due"].sum(axis=1) + state["stores"].sum(axis=1)
    needs, stds = levels[1:] - state["stores"], np.array(network.stds)
    sent, served = np.maximum(needs, 0), (needs > 0) | (sharing == "relaxed")
    for _ in range({"in proportion": 0, "balanced": len(stds), "relaxed": 1}[sharing]):
        below = np.maximum((needs * served).sum(axis=1) - state["depot"], 0) / np.maximum(served @ stds, 1e-12)
        sent = (needs - below[:, None] * stds) * served
        served = sent > 0
    return {"buy": np.maximum(levels[0] - position, 0), "ask": sent if sharing == "relaxed" else np.maximum(sent, 0)}


def best_echelon_rule(network: Network, sharing: str) -> judges.Rule:
    """By Nelder and Mead's search on a simulation, from the levels that are best in the relaxation."""
    demand, rule = judges.demands(network.laws, periods=150, runs=512, seed=1), partial(echelon_rule, network, sharing)
    if sharing == "relaxed":
        return partial(rule, relaxation(network)[1])
    found = optimize.minimize(
        lambda levels: network.cost(partial(rule, levels), demand),
        relaxation(network)[1],
        method="Nelder-Mead",
        options={"xatol": 0.01, "fatol": 1e-4},
    )
    return partial(rule, found.x)


def relaxation(network: Network) -> tuple[float, np.ndarray]:
    """The least cost if stock could also be taken back from a store at no cost, and the levels that reach it.

    The stores then act as one, whose standard deviation is the sum of theirs, and the system is two stages in series.
    Stock y that has reached the depot is split between it and the stores, and a store's part meets two periods' demand.
    """
    means, stds, penalty = np.array(network.means), np.array(network.stds), network.penalty
    safety = stats.norm.ppf((penalty + AT_THE_DEPOT) / (penalty + 1))
    mean, spread = 2 * means.sum(), np.sqrt(2) * stds.sum()
    in_lead_time = stats.norm(network.lead_time * means.sum(), np.sqrt(network.lead_time * stds @ stds))
    demand = in_lead_time.ppf((np.arange(20_000) + 0.5) / 20_000)

    def cost(level: float) -> float:
        arrived = level - demand
        at_stores = np.minimum(arrived, mean + safety * spread)
        z = (at_stores - mean) / spread
        short = spread * (stats.norm.pdf(z) - z * stats.norm.sf(z))
        return float((AT_THE_DEPOT * (arrived - at_stores) + at_stores - mean + (1 + penalty) * short).mean())

    best = optimize.minimize_scalar(cost, (in_lead_time.mean(), in_lead_time.mean() + mean))
    return best.fun, np.append(best.x, 2 * means + safety * np.sqrt(2) * stds)
