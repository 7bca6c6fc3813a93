"""Backorders with a lead time. Customers wait, so `stock` may be below zero.

The best rule orders up to a level, so `with_level` is given that form, and only the level is trained.
"""

import jax.numpy as jnp

import jaxnv


def step(state, action, demand, products, plus):
    stock = state["stock"] - demand
    due = jnp.concatenate([state["due"], action["order"][None]])
    cost = products["holding_cost"] * plus(stock) + products["shortage_cost"] * plus(-stock)
    return {"stock": stock + due[0], "due": due[1:]}, -cost.sum()


def up_to(parameters, state, products):
    return {"order": parameters["level"] - state["stock"] - state["due"].sum(axis=0)}


def model(lead_time=4, **form):
    start = {"stock": [0.0], "due": jnp.zeros((lead_time - 1, 1))}
    return jaxnv.Simulation(step, start, {"order": jaxnv.Decision(low=0)}, **form)


shop = model()
with_level = model(rule=up_to, parameters={"level": [0.0]})
