"""Lost sales with a lead time (Zipkin, 2008). Customers who find an empty shelf leave.

`due` holds the orders that are on the way, the next to arrive first.
"""

import jax.numpy as jnp

import jaxnv


def step(state, action, demand, products, plus):
    left = plus(state["shelf"] - demand)
    lost = demand - (state["shelf"] - left)
    due = jnp.concatenate([state["due"], action["order"][None]])
    cost = products["holding_cost"] * left + products["shortage_cost"] * lost
    return {"shelf": left + due[0], "due": due[1:]}, -cost.sum()


def model(lead_time=2, products=1):
    start = {"shelf": jnp.zeros(products), "due": jnp.zeros((lead_time - 1, products))}
    return jaxnv.Simulation(step, start, {"order": jaxnv.Decision(low=0, whole=True)})


shop = model()
