"""Customers who find their substitute sold out too may try once more.

    jaxnv solve configs/own/second_attempt.toml --model configs/own/second_attempt.py:profit

Each attempt goes to the other stocked products in proportion to their shares. Of those who miss a product,
`walk_away` leave at once. Of those who miss their substitute, `persistence` make a second attempt.
"""

import jax.numpy as jnp


def profit(orders, stocked, demand, products, plus):
    share = stocked * products["share"]
    rivals = (1 - jnp.eye(len(share))) @ share

    def arrivals(leaving):
        """How many reach each product, of those who leave the others to look elsewhere."""
        per_share = leaving / jnp.where(rivals > 0, rivals, 1)  # A product may have no rivals.
        return share * (per_share.sum() - per_share)

    wanted = demand
    missed = plus(wanted - orders)
    wanted += arrivals((1 - products["walk_away"]) * missed)
    missed_again = plus(wanted - orders) - missed
    wanted += arrivals(products["persistence"] * missed_again)

    left_over = plus(orders - wanted)
    revenue = products["price"] * (orders - left_over) + products["salvage"] * left_over
    return (revenue - products["cost"] * orders - products["fixed_cost"] * stocked).sum()
