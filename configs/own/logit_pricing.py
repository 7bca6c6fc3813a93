"""Prices and stock for a range whose customers choose by a logit rule (Aydin and Porteus, 2008).

`demand` is the size of the market as each product sees it. A customer who finds their choice sold out leaves.
"""

import jax.numpy as jnp


def profit(orders, stocked, demand, products, plus, decisions):
    appeal = stocked * jnp.exp((products["worth"] - decisions["tag"]) / products["taste"])
    wanted = demand * appeal / (1 + appeal.sum())
    sold = orders - plus(orders - wanted)
    return (decisions["tag"] * sold - products["cost"] * orders - products["fixed_cost"] * stocked).sum()
