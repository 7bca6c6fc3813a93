"""The simpler ways to plan from sales, and the best that could be done."""

import numpy as np
from scipy import optimize, special, stats

from experiments.sell_outs.shops import Shop


def tobit(sales: np.ndarray, sold_out: np.ndarray, design: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Demand from a censored lognormal regression for each product alone: a draw above the sales where it sold out."""
    demand = sales.astype(float)
    for own, logs, cut in zip(demand.T, np.log(np.maximum(sales, 0.5)).T, sold_out.T, strict=True):

        def loss(parameters: np.ndarray, logs: np.ndarray = logs, cut: np.ndarray = cut) -> float:
            scores = (logs - design @ parameters[1:]) * np.exp(-parameters[0])
            return -np.where(cut, special.log_ndtr(-scores), -(scores**2) / 2 - parameters[0]).sum()

        fitted = optimize.minimize(loss, [-1, *np.linalg.lstsq(design, logs)[0]], method="L-BFGS-B").x
        mean, spread = design[cut] @ fitted[1:], np.exp(fitted[0])
        own[cut] = np.exp(stats.truncnorm.rvs((logs[cut] - mean) / spread, np.inf, mean, spread, random_state=rng))
    return demand


def best_orders(shop: Shop, demand: np.ndarray) -> np.ndarray:
    """L-BFGS-B on a large sample of the true demand. Starving a product can pay, so one start starves each."""
    usual = np.diagonal(np.quantile(demand, 1 - shop.costs / shop.prices, axis=0))
    fractions, ones = shop.fractions, np.ones(len(usual))

    def loss(scale: np.ndarray) -> tuple[float, np.ndarray]:
        orders = scale * usual
        short = demand + np.maximum(demand - orders, 0) @ fractions > orders
        slopes = short * shop.prices - (demand > orders) * ((~short * shop.prices) @ fractions.T)
        return -shop.profit(orders, demand), (shop.costs - slopes.mean(axis=0)) * usual

    starts = [ones, *(1.2 * (1 - np.eye(len(usual))))]
    ends = [optimize.minimize(loss, start, jac=True, bounds=[(0, 5)] * len(usual), tol=1e-8) for start in starts]
    return min(ends, key=lambda end: end.fun).x * usual
