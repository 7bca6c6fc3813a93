"""A user's model of many periods, against the same training in PyTorch, and a sweep of it."""

import importlib.util
import time
from collections.abc import Iterator
from functools import partial
from unittest import mock

import numpy as np

import jaxnv
from experiments.benchmark.measure import Comparison, Fact, in_new_process, timed, timed_solve
from experiments.simulations import cases, judges
from jaxnv.solver.training import ascent
from jaxnv.solver.training.pathwise import Pathwise

CASES = (("Poisson", 9, 2), ("Poisson", 19, 4), ("geometric", 39, 3))  # demand, penalty and lead time
STEPS = (50, 100, 200, 400, 800, 1600)  # The peer gets the fewest that bring it within NEAR of jaxnv's gap.
NEAR = 5e-4
# jaxnv's steps have 64 runs. PyTorch's time goes on each call and not on the arithmetic, so more runs suit it better.
RUNS = (64, 512)


def simulation(device: str) -> Iterator[Comparison | Fact]:
    run = in_new_process("simulation", device)
    yield Fact("Lost sales as a Simulation, with compilation", f"{run['seconds'][0]:.1f} s, {run['gigabytes']:.2f} GB")
    if importlib.util.find_spec("torch"):
        for case in CASES:
            yield from _against_pytorch(*case, device)
    else:
        yield Fact("The same training in PyTorch", "not run, as it needs the peers extra")
    problem = cases.zipkin(*CASES[0]).problem.changed({"solver.device": device})
    sweep = partial(jaxnv.sweep, problem, {"products.shortage_cost": np.linspace(4, 39, 100)})
    first, each = timed(sweep)[1] / 100, timed(sweep)[1] / 100
    alone = np.mean([timed(jaxnv.solve, problem.changed({"products.shortage_cost": x}))[1] for x in range(4, 40, 5)])
    yield Fact(
        "A point of a sweep of 100 lost-sales cases: compiled; with compilation; one solve alone, compiled",
        f"{each:.2f} s; {first:.2f} s; {alone:.2f} s",
    )


def _against_pytorch(family: str, penalty: int, lead_time: int, device: str) -> Iterator[Comparison]:
    from experiments.simulations import in_pytorch

    case = cases.zipkin(family, penalty, lead_time)
    build, cost = (
        partial(case.problem.changed, {"solver.device": device}),
        partial(case.judge, demand=judges.demands(case.laws)),
    )
    train = partial(in_pytorch.trained, case.laws[0], lead_time, penalty)
    jaxnv.solve(build()), train(2, RUNS[0])
    plan, seconds = timed_solve(build)
    ours = cost(plan.rule)
    for runs in RUNS:
        for steps in STEPS:
            rule, peer_seconds = timed(train, steps, runs)
            if (theirs := cost(rule)) <= (1 + NEAR) * ours:
                break
        yield Comparison(case.name, f"PyTorch, {steps} steps of {runs} runs", seconds, peer_seconds, theirs / ours - 1)
    steps, seconds = _gradient_steps(build())
    yield Comparison(
        f"{case.name}: its {steps} gradient steps alone", "PyTorch", seconds, timed(train, steps, RUNS[0])[1]
    )


def _gradient_steps(problem: jaxnv.Problem) -> tuple[int, float]:
    """How many steps of a solve differentiate the whole network through a simulation, and their time."""
    ascended, steps, seconds = ascent._ascended, [], []

    def watched(ascents: list[ascent.Ascent], *rest: object) -> list[ascent.Ascended]:
        began, result = time.perf_counter(), ascended(ascents, *rest)
        if isinstance(ascents[0].estimator, Pathwise) and ascents[0].position.parameters.hidden is not None:
            steps.append(len(ascents[0].rates))
            seconds.append(time.perf_counter() - began)
        return result

    with mock.patch.object(ascent, "_ascended", watched):
        jaxnv.solve(problem)
    return sum(steps), sum(seconds)
