"""Customers arrive through the season, and each chooses by a logit rule among whatever is left.

    jaxnv solve configs/own/logit.toml --model configs/own/logit.py:profit

A product's weight is its demand while everything is in stock. For each customer who wants it, `browsers` more come
and would then buy nothing, which is the weight of leaving. Under a logit rule, all that remains sells in proportion
to its weight. So by the end each has sold min(order, weight × clock), where the one clock has run for just long
enough to use up all the visitors. This is the fluid form of Mahajan and van Ryzin's model.
"""

import jax


def profit(orders, stocked, demand, products, plus):
    leaving = (products["browsers"] * demand).sum() + 1e-9  # A scenario may have no demand at all.
    visitors = leaving + demand.sum()

    def sold(clock):
        return orders - plus(orders - demand * clock)

    def newton_step(_, clock):
        unserved, slope = jax.value_and_grad(lambda clock: visitors - leaving * clock - sold(clock).sum())(clock)
        return clock - unserved / slope

    # Each step passes at least one sell-out, so there is an exact answer after as many steps as products.
    sales = sold(jax.lax.fori_loop(0, len(orders), newton_step, 1.0 + 0 * visitors))
    revenue = products["price"] * sales + products["salvage"] * (orders - sales)
    return (revenue - products["cost"] * orders - products["fixed_cost"] * stocked).sum()
