"""A cost for each order, however large (Scarf, 1960). Orders arrive at once, and customers wait.

The best rule waits until stock is down to s, and then orders up to S. `with_two_levels` is given that form.
"""

import jax.numpy as jnp

import jaxnv


def step(state, action, demand, products, plus):
    stock = state["stock"] + action["order"] - demand
    cost = products["holding_cost"] * plus(stock) + products["shortage_cost"] * plus(-stock)
    return {"stock": stock}, -(cost + products["order_cost"] * (action["order"] > 0)).sum()


def two_levels(parameters, state, products):
    return {"order": jnp.where(state["stock"] <= parameters["s"], parameters["S"] - state["stock"], 0)}


start, actions = {"stock": "on_hand"}, {"order": jaxnv.Decision(low=0, whole=True)}
shop = jaxnv.Simulation(step, start, actions)
levels = {"s": jaxnv.Decision(whole=True), "S": jaxnv.Decision(whole=True)}
with_two_levels = jaxnv.Simulation(step, start, actions, rule=two_levels, parameters=levels)
