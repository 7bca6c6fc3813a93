"""The ascent and its gradient by themselves, with no assortment dropped."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxnv
from experiments import peers
from experiments.benchmark.measure import Comparison, timed, timed_peer
from experiments.cases import random_problem
from jaxnv.core.instance import Job
from jaxnv.core.runtime import Clock, Runtime
from jaxnv.devices import find_device
from jaxnv.problem.instances import instance_of
from jaxnv.solver.runtime.threads import one_blas_thread
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.engine import Engine
from jaxnv.solver.tuning import FAIR, FINE

SOLVED = 1024
DIFFERENTIATED = 256


def solved_in_full(device: str) -> Iterator[Comparison]:
    problem = random_problem(1, 12, "market-share", 4096)
    instance = instance_of(problem)
    stocked = np.random.default_rng(0).choice(peers.assortments(problem)[1:], SOLVED, replace=False)

    def ours() -> Candidates:
        with one_blas_thread():
            engine = Engine.of(Job.of(instance), Runtime(Clock(None), (find_device(device),)))
            candidates = engine.surrogate.starts(stocked, stocked)
            return engine.run(engine.run(candidates, FAIR.schedule, ""), FINE.schedule, "")

    ours()
    candidates, seconds = sorted((timed(ours) for _ in range(3)), key=lambda run: run[1])[1]
    results, peer_seconds = timed_peer(lambda: [peers.Assortment(problem, row).solve() for row in stocked])
    profits = [instance.evaluator(row).profit(orders) for row, orders in zip(stocked, candidates.orders, strict=True)]
    lead = sum(profits) / sum(result.profit for result in results) - 1
    yield Comparison(
        f"{SOLVED:,} assortments of 12 × 4,096, each in full", "SciPy L-BFGS-B", seconds, peer_seconds, lead
    )


def _plain_profit(model, demand, orders, stocked):
    """The model as one would first write it, with demand as scenarios × products."""
    share, width = model.share * stocked, 0.05 * model.spread
    moved = demand @ ((1 - stocked) * (1 - model.walk_away))
    first = stocked * demand + moved[:, None] * share / share.sum()
    rivals = share * (1 - jnp.eye(len(share)))
    alpha = (stocked * (1 - model.walk_away) / (rivals.sum(axis=1) + 1e-12))[:, None] * rivals
    wanted = first + (width * jax.nn.softplus((first - orders) / width)) @ alpha
    left_over = width * jax.nn.softplus((orders - wanted) / width)
    return stocked @ ((model.price - model.cost) * orders - (model.price - model.salvage) * left_over.mean(axis=0))


def gradient(device: str) -> Iterator[Comparison]:
    problem = random_problem(1, 12, "market-share", 4096)
    stocked = np.random.default_rng(0).choice(peers.assortments(problem)[1:], DIFFERENTIATED).astype(np.float32)
    model, orders, stocked = jax.device_put(
        (jaxnv.smooth_model(problem), np.float32(stocked * problem.scenarios.mean), stocked), find_device(device)
    )
    demand = model.demand.T.copy()
    plain = jax.jit(jax.vmap(jax.grad(_plain_profit, argnums=2), in_axes=(None, None, 0, 0)))

    @jax.jit
    def tuned(model, orders, stocked):
        slope = jax.grad(jaxnv.smooth_profit, argnums=1)
        return jax.lax.map(lambda plan: slope(model, *plan), (orders, stocked), batch_size=4)

    calls = (lambda: tuned(model, orders, stocked), lambda: plain(model, demand, orders, stocked))
    np.testing.assert_allclose(*(call() for call in calls), atol=1e-3)
    seconds = [np.median([timed(lambda call=call: call().block_until_ready())[1] for _ in range(9)]) for call in calls]
    yield Comparison(f"{DIFFERENTIATED} gradients of 12 × 4,096", "plain vmap(grad) of softplus", *seconds)
