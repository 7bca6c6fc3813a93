"""Four stages in series (Clark and Scarf, 1960). The first buys from outside, and customers wait at the last.

Each stage can get only what the one before it has. Stock on the way costs nothing to hold.
"""

import jax.numpy as jnp

import jaxnv

HOLDING_COSTS = jnp.array([0.1, 0.2, 0.5, 1.0])


def step(state, action, demand, products, plus):
    asked, stock = action["ask"], state["stock"]
    kept = plus(stock[:-1] - asked[1:])
    sent = jnp.append(asked[0], stock[:-1] - kept)
    stock = jnp.append(kept, stock[-1] - demand[0])
    cost = HOLDING_COSTS @ jnp.append(kept, plus(stock[-1])) + products["shortage_cost"][0] * plus(-stock[-1])
    due = [jnp.append(state[f"due{stage}"], sent[stage]) for stage in range(4)]
    stock += jnp.array([each[0] for each in due])
    return {"stock": stock} | {f"due{stage}": each[1:] for stage, each in enumerate(due)}, -cost


def model(lead_times=(2, 4, 3, 1)):
    start = {"stock": jnp.zeros(4)} | {f"due{stage}": jnp.zeros(lead - 1) for stage, lead in enumerate(lead_times)}
    return jaxnv.Simulation(step, start, {"ask": jaxnv.Decision(low=0, shape=4)})


shop = model()
