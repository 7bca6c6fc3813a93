"""A depot that supplies stores (Eppen and Schrage, 1981). Each product is a store, where customers wait.

If the stores ask for more than the depot has, each gets the same part of what it asked for.
"""

import jax.numpy as jnp

import jaxnv


def step(state, action, demand, products, plus):
    asked = action["ask"].sum()
    kept = plus(state["depot"] - asked)
    sent = action["ask"] * (state["depot"] - kept) / (asked + 1e-6)
    stock = state["stores"] - demand
    cost = products["holding_cost"] * plus(stock) + products["shortage_cost"] * plus(-stock)
    due = jnp.append(state["due"], action["buy"])
    return {"depot": kept + due[0], "due": due[1:], "stores": stock + sent}, -cost.sum() - 0.3 * kept


def model(lead_time=3, stores=3):
    start = {"depot": 0.0, "due": jnp.zeros(lead_time - 1), "stores": jnp.zeros(stores)}
    return jaxnv.Simulation(step, start, {"buy": jaxnv.Decision(low=0, shape=()), "ask": jaxnv.Decision(low=0)})


shop = model()
