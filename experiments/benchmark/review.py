"""Periodic review against a local search on a NumPy simulation."""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np

import jaxnv
from experiments.benchmark.measure import Comparison, Fact, in_new_process, timed_peer, timed_solve, timed_until
from experiments.review_cases import review_problem

SEEDS = (0, 1, 2)
PERIODS = (125, 250, 500, 1000, 2000, 4000, 8000)  # the peer gets the fewest that bring it to jaxnv's profit
NEAR = (5e-5, 3e-4)  # of profit: as near as the judging simulation can tell, and near enough for a shop


class Simulation:
    """Customers drawn once, with their second choices. Many levels and periods go through them together."""

    def __init__(self, problem: jaxnv.Problem, periods: int) -> None:
        self.products, rng, count = problem.products, np.random.default_rng(1), len(problem.names)
        self.salvaged, rates = problem.review.leftovers == "salvaged", self.products["rate"] * problem.review.period
        arrivals = rng.poisson(rates.sum(), periods)
        place = np.arange(1, arrivals.max() + 1)[:, None]
        first = rng.choice(count, (len(place), periods), p=rates / rates.sum())
        second = (rng.random(first.shape)[..., None] > problem.customers.matrix.cumsum(axis=1)[first]).sum(axis=-1)
        self.first, self.second = (np.where(place <= arrivals, choice, count) for choice in (first, second))
        self.remaining, self.rates = 1 - place / (arrivals + 1), rates

    def profits(self, levels: np.ndarray) -> np.ndarray:
        products, (plans, count), periods = self.products, levels.shape, self.first.shape[1]
        salvage = products["salvage" if self.salvaged else "cost"]
        sale, holding, penalty = (
            np.append(x, 0)
            for x in (products["price"] - salvage, products["holding_cost"], products["substitution_cost"])
        )
        stock = np.tile(np.pad(levels, ((0, 0), (0, 1))).T.astype(np.int32), (periods, 1))  # (period, product) × plans
        shelves, total = (count + 1) * np.arange(periods), np.zeros(plans)
        for first, second, remaining in zip(self.first, self.second, self.remaining, strict=True):
            own, other = stock[shelves + first], stock[shelves + second]
            direct = own > 0
            instead = ~direct & (other > 0)
            stock[shelves + second] = other - instead
            stock[shelves + first] = own - direct
            total += (sale[first] + holding[first] * remaining) @ direct
            total += (sale[second] + holding[second] * remaining - penalty[first]) @ instead
        outlay = (
            levels @ (products["cost"] - salvage + products["holding_cost"]) + (levels > 0) @ products["fixed_cost"]
        )
        return total / periods - outlay


def local_search(problem: jaxnv.Problem, periods: int) -> np.ndarray:
    """From mean demand: the best of every step up or down, exchange, and drop, with steps that halve to 1."""
    simulation = Simulation(problem, periods)
    levels, eye = simulation.rates.round(), np.eye(len(problem.names))
    moves = np.vstack([0 * eye[0], eye, -eye, *(one - other for one, other in itertools.permutations(eye, 2))])
    step = 2 ** int(np.log2(np.sqrt(levels.mean())) + 1)
    while step >= 1:
        dropped = (levels + levels[:, None] * problem.customers.matrix) * (1 - eye)
        trials = np.maximum(np.vstack([levels + step * moves, dropped.round() * (levels > 0)]), 0)
        best = simulation.profits(trials).argmax()
        levels, step = trials[best], step if best else step // 2
    return levels


def review(device: str) -> Iterator[Comparison | Fact]:
    jaxnv.solve(review_problem(9, 5, "matrix", 200, device=device))
    ours, theirs, leads = np.zeros(2), dict.fromkeys(NEAR, 0.0), {near: [] for near in NEAR}
    for seed in SEEDS:
        build = partial(review_problem, seed, 5, "matrix", 200, device=device)
        plan, *seconds = timed_until("Evaluating", build)
        judged = partial(jaxnv.evaluate, build().changed({"review.periods": 40_000, "review.seed": 5}))
        ours, profit, runs = ours + np.array(seconds) / len(SEEDS), judged(plan).expected_profit, []
        for periods in PERIODS:
            levels, peer_seconds = timed_peer(local_search, build(), periods)
            runs.append((profit / judged(levels).expected_profit - 1, peer_seconds))
            if runs[-1][0] <= min(NEAR):
                break
        for near in NEAR:
            lead, peer_seconds = next((run for run in runs if run[0] <= near), runs[-1])
            theirs[near] += peer_seconds / len(SEEDS)
            leads[near].append(lead)
    case, equal = "review of 5 products", min(NEAR)
    for near in NEAR:
        peer = f"NumPy search to within {near:.3%}"
        yield Comparison(case, peer, ours[0], theirs[near], np.mean(leads[near]))
    yield Comparison(
        f"{case}, with evaluation", f"NumPy search to within {equal:.3%}", ours[1], theirs[equal], np.mean(leads[equal])
    )
    slow, fast = (timed_solve(partial(review_problem, 0, 5, "matrix", each, device=device))[1] for each in (200, 2000))
    yield Fact("Review: ten times the customers, over the time for 1,000", f"{fast / slow:.1f}×")
    for rule in ("market-share", "matrix"):
        run = in_new_process("review", 50, rule, device)
        yield Fact(
            f"50 products, review, {rule}, with compilation", f"{run['seconds'][0]:.0f} s, {run['gigabytes']:.2f} GB"
        )
