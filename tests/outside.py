"""A model that jaxnv knows nothing of, written as a user would: with the public names alone.

Only a part of each order arrives fit to sell, and a third of the customers who miss a product try the next one.
"""

import jax.numpy as jnp
import numpy as np

import jaxnv


def spoilage(orders, stocked, demand, products, plus):
    fit = products["fit"] * orders
    wanted = demand + jnp.roll(plus(demand - fit), 1) / 3
    sold = fit - plus(fit - wanted)
    return (products["price"] * sold - products["cost"] * orders - products["fixed_cost"] * stocked).sum()


def sales_by_loops(products, demand, orders):
    """Products × scenarios."""
    fit, sold = products["fit"] * np.asarray(orders), np.zeros(demand.shape)
    for j, i in enumerate(np.roll(range(len(fit)), 1)):
        sold[j] = np.minimum(fit[j], demand[j] + np.maximum(demand[i] - fit[i], 0) / 3)
    return sold


def profits_by_loops(products, demand, orders, stocked):
    outlay = products["cost"] @ orders + products["fixed_cost"] @ stocked
    return products["price"] @ sales_by_loops(products, demand, orders) - outlay


class SpoilageEvaluator(jaxnv.Evaluator):
    def scenario_profits(self, orders):
        return profits_by_loops(self.instance.products, self.instance.scenarios.demand, orders, self.stocked)

    def outcome(self, orders):
        products, scenarios = self.instance.products, self.instance.scenarios
        return jaxnv.Outcome(leftovers=orders - sales_by_loops(products, scenarios.demand, orders) @ scenarios.weights)


class Spoilage(jaxnv.Model):
    """The same, with an evaluator, a start and a bound of its own."""

    def profit(self, orders, stocked, demand, products, plus):
        return spoilage(orders, stocked, demand, products, plus)

    def evaluator(self, instance, stocked):
        return SpoilageEvaluator(instance, stocked)

    def start(self, instance, stocked):
        return instance.scenarios.mean / instance.products["fit"]

    def bound(self, instance, solved):
        margins = instance.products["price"] - instance.products["cost"] / instance.products["fit"]
        return max(margins.max(), 0) * instance.scenarios.mean.sum()
