"""Two suppliers (Veeraraghavan and Scheller-Wolf, 2008). One is slow, and the other is dear but delivers at once."""

import jax.numpy as jnp

import jaxnv


def step(state, action, demand, products, plus):
    stock = state["stock"] + action["fast"] - demand
    due = jnp.concatenate([state["due"], action["slow"][None]])
    cost = products["holding_cost"] * plus(stock) + products["shortage_cost"] * plus(-stock)
    return {"stock": stock + due[0], "due": due[1:]}, -(cost + products["premium"] * action["fast"]).sum()


def model(lead_time=2):
    units = jaxnv.Decision(low=0, whole=True)
    return jaxnv.Simulation(
        step, {"stock": [0.0], "due": jnp.zeros((lead_time - 1, 1))}, {"slow": units, "fast": units}
    )


shop = model()
