"""Seeded synthetic problems, shared by the experiments and the tests."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

import jaxnv

MA_SHARES = (0.09, 0.12, 0.15, 0.18, 0.21, 0.25)


def ma_example(std: float, correlation: float = 0.0, transfer: str = "scaled", **solver: object) -> jaxnv.Problem:
    """The six products of Ma et al.'s section V."""
    return jaxnv.Problem(
        {"name": [f"p{number}" for number in range(1, 7)], "share": MA_SHARES},
        jaxnv.Distribution("normal", mean=100, std=std, correlation=correlation),
        jaxnv.Substitution(transfer=transfer),
        defaults={"price": 9, "cost": 6, "salvage": 3, "fixed_cost": 15, "walk_away": 0.5},
        solver=jaxnv.Settings(**solver),
    )


def ma_grid(spreads: int) -> dict[str, np.ndarray]:
    """The ranges that Ma et al. study, at 100 points for each of so many spreads."""
    return {
        "demand.std": np.linspace(10, 40, spreads),
        "defaults.walk_away": np.linspace(0, 1, 10),
        "defaults.fixed_cost": np.linspace(0, 30, 10),
    }


def ma_sweep(rule: str, spreads: int, **solver: object) -> tuple[jaxnv.Problem, dict[str, np.ndarray]]:
    """That grid, or one in which every product has the same part of each other's customers."""
    problem, grid = ma_example(25, **solver), ma_grid(spreads)
    if rule == "market-share":
        return problem, grid
    grid["substitution.matrix"] = (1 - grid.pop("defaults.walk_away")) / (len(MA_SHARES) - 1)
    return problem.changed({"substitution.rule": "matrix", "substitution.matrix": 0.1}), grid


def random_products(rng: np.random.Generator, count: int, willing: bool = False) -> dict[str, np.ndarray]:
    """Unequal prices, margins and spreads, with fixed costs that make some products not worth stocking.

    With `willing` customers, few walk away and nothing has a fixed cost, so it pays to starve products.
    """
    price, mean = rng.uniform(5, 20, count), rng.lognormal(3.5, 0.6, count)
    cost = price * rng.uniform(0.35, 0.85, count)
    return {
        "name": np.array([f"p{number}" for number in range(count)]),
        "price": price,
        "cost": cost,
        "salvage": cost * rng.uniform(0, 0.6, count),
        "fixed_cost": (not willing) * (price - cost) * mean * rng.uniform(0, 0.45, count),
        "walk_away": rng.uniform(0.05, 0.15, count) if willing else rng.uniform(0.4, 0.9, count),
        "mean": mean,
        "std": mean * rng.uniform(0.15, 0.6, count),
    }


def random_matrix(rng: np.random.Generator, walk_away: np.ndarray) -> np.ndarray:
    """Every entry is positive, and a few in each row take most of it."""
    count = len(walk_away)
    liking = rng.gamma(min(4 / count, 1), size=(count, count)) + 1e-9
    np.fill_diagonal(liking, 0)
    return (1 - walk_away[:, None]) * liking / np.maximum(liking.sum(axis=1, keepdims=True), 1e-300)


def random_problem(seed: int, count: int, rule: str, scenarios: int, /, **solver: object) -> jaxnv.Problem:
    """The benchmarks' problem: correlated normal demand, and margins close enough that no product dominates."""
    rng = np.random.default_rng([seed, count])
    products = random_products(rng, count)
    products["price"], products["cost"] = rng.uniform(10, 12, count), rng.uniform(5.5, 6.5, count)
    products["salvage"] = rng.uniform(0, 4, count)
    products["fixed_cost"] = (products["price"] - products["cost"]) * products["mean"] * rng.uniform(0, 0.6, count)
    products["walk_away"] = rng.uniform(0.55, 0.95, count)
    matrix = random_matrix(rng, products["walk_away"]) if rule == "matrix" else None
    demand = jaxnv.Distribution("normal", correlation=0.2, scenarios=scenarios, seed=seed)
    return jaxnv.Problem(products, demand, jaxnv.Substitution(rule, matrix), solver=jaxnv.Settings(**solver))


def mixed_range(
    seed: int,
    count: int,
    scenarios: int,
    /,
    group: int | None = None,
    walk_away: float = 0.7,
    most: float = 0.02,
    **solver: object,
) -> jaxnv.Problem:
    """A whole shop as `init` describes it. Prices differ by up to 100 times, and the cheap products sell the most.

    `group` is the number of products in a category. Without it they all form one.
    """
    rng = np.random.default_rng([seed, count])
    products, price = random_products(rng, count), 100 ** rng.random(count)
    cost, mean = price * rng.uniform(0.35, 0.7, count), products["mean"] * 3 / np.sqrt(price)
    products |= {"price": price, "cost": cost, "salvage": cost * rng.uniform(0, 0.4, count), "walk_away": walk_away}
    products |= {"mean": mean, "std": products["std"] * mean / products["mean"]}
    products["fixed_cost"] = (price - cost) * mean * rng.uniform(0, 0.6, count)
    products["category"] = rng.permutation(count) // (group or count)
    demand = jaxnv.Distribution("normal", correlation=0.2, scenarios=scenarios, seed=seed)
    substitution = jaxnv.Substitution("similar", within="category", most_at_stake=most)
    return jaxnv.Problem(products, demand, substitution, solver=jaxnv.Settings(**solver))


def categories_of(problem: jaxnv.Problem) -> list[jaxnv.Problem]:
    """A `mixed_range` or a `whole_shop` as one problem for each category, on the same scenarios."""
    columns = {key: problem.products[key] for key in ("price", "cost", "salvage", "fixed_cost", "walk_away")}
    table, groups = pd.DataFrame({"name": problem.names, **columns}), np.array(problem.products.labels("category"))
    return [
        jaxnv.Problem(table[members], problem.scenarios.demand[members].T, jaxnv.Substitution("similar"))
        for members in (groups == group for group in np.unique(groups))
    ]


def seller_problem(seed: int, count: int, scenarios: int, row_sum: float, /, **solver: object) -> jaxnv.Problem:
    """Seller-directed substitution with skewed demand. Odd seeds have unequal margins, and even ones equal."""
    rng = np.random.default_rng([seed, count, 4])
    products = random_products(rng, count, willing=True)
    products["std"] = products["mean"] * rng.uniform(0.3, 1, count)
    if seed % 2 == 0:
        products |= {"price": 10, "cost": 4.5, "salvage": 1.5}
    liking = rng.gamma(1, size=(count, count)) * (1 - np.eye(count))
    matrix = np.minimum(row_sum * liking / liking.sum(axis=1, keepdims=True), 1)
    return jaxnv.Problem(
        products,
        jaxnv.Distribution("lognormal", correlation=0.15, scenarios=scenarios, seed=seed),
        jaxnv.Substitution("matrix", matrix, directed_by="seller"),
        solver=jaxnv.Settings(**solver),
    )


def with_budget_and_packs(problem: jaxnv.Problem, budget: float) -> jaxnv.Problem:
    """A `random_problem` whose products come in packs of about a sixth of their mean demand."""
    columns = ("price", "cost", "salvage", "fixed_cost", "walk_away", "mean", "std")
    products = {"name": problem.names, "pack": np.ceil(problem.products["mean"] / 6)}
    products |= {column: problem.products[column] for column in columns}
    limits = jaxnv.Constraints(budget=budget)
    return jaxnv.Problem(
        products, problem.sampler.distribution, problem.substitution, constraints=limits, solver=problem.solver
    )


def tight_problem(seed: int, /, **solver: object) -> jaxnv.Problem:
    """40 to 60 products in large packs, under a budget and a space that each allow well under what would be ordered."""
    rng = np.random.default_rng([seed, 6])
    count, rule = int(rng.choice([40, 50, 60])), ("market-share", "matrix")[seed % 2]
    base = random_problem(seed, count, rule, 512) if seed % 4 < 2 else varied_problem(seed, count, rule, 512)
    mean, columns = base.scenarios.mean, ("price", "cost", "salvage", "fixed_cost", "shortage_cost", "walk_away")
    products = {"name": base.names, "pack": np.ceil(mean * rng.uniform(0.15, 0.8, count))}
    products |= {"space": rng.uniform(0.5, 3, count).round(1)} | {column: base.products[column] for column in columns}
    part = rng.uniform(0.2, 0.6)
    budget, space = (round(float(products[use] @ mean * part * rng.uniform(0.85, 1.1))) for use in ("cost", "space"))
    limits = jaxnv.Constraints(budget=budget, space=space)
    return jaxnv.Problem(
        products, base.scenarios.demand.T, base.substitution, constraints=limits, solver=jaxnv.Settings(**solver)
    )


def varied_problem(seed: int, count: int, rule: str, scenarios: int, **solver: object) -> jaxnv.Problem:
    """A problem that may have any feature of the model: the quality checks' problem."""
    rng = np.random.default_rng([seed, count, 1])
    products = random_products(rng, count, willing=rng.random() < 0.4)
    if rng.random() < 0.4:  # Close margins make near ties.
        products["price"] = rng.uniform(9, 12, count)
        products["cost"] = rng.uniform(5, 7, count)
        products["salvage"] = rng.uniform(0, 4, count)
    if rng.random() < 0.3:
        products["shortage_cost"] = rng.uniform(0, 3, count)
    if rng.random() < 0.25:
        products["required"] = rng.random(count) < 0.25
    family = str(rng.choice(["normal", "normal", "lognormal", "gamma", "negative-binomial"]))
    if family == "negative-binomial":
        products["mean"] = products["mean"] / 8
        products["fixed_cost"] = products["fixed_cost"] / 8
        products["std"] = np.sqrt(products["mean"] * rng.uniform(1, 3, count))
    correlation = float(rng.choice([0, 0.3, 0.7, -0.5 / count]))
    matrix = random_matrix(rng, products["walk_away"]) if rule == "matrix" else None
    return jaxnv.Problem(
        products,
        jaxnv.Distribution(family, correlation=correlation, scenarios=scenarios, seed=seed),
        jaxnv.Substitution(rule, matrix, transfer=str(rng.choice(["pooled", "pooled", "scaled"]))),
        solver=jaxnv.Settings(**solver),
    )


def constrained_problem(seed: int, count: int, rule: str, scenarios: int, /, **solver: object) -> jaxnv.Problem:
    """A random mix of every constraint, and sometimes risk. Its required products may ask for too much."""
    base, rng = varied_problem(seed, count, rule, scenarios), np.random.default_rng([seed, count, 3])
    mean = base.scenarios.mean
    columns = ("price", "cost", "salvage", "fixed_cost", "shortage_cost", "walk_away", "required")
    products = {"name": base.names} | {column: base.products[column] for column in columns}

    def sometimes(chance: float, values: np.ndarray, each: float = 0.5) -> np.ndarray:
        return np.where((rng.random() < chance) & (rng.random(count) < each), values, np.nan)

    products["pack"] = sometimes(0.5, np.ceil(mean * rng.uniform(0.05, 0.6, count)), each=rng.choice([0.6, 1, 1]))
    products["min_order"] = sometimes(0.4, np.round(mean * rng.uniform(0.3, 1.2, count)))
    products["max_order"] = np.fmax(
        sometimes(0.3, np.ceil(mean * rng.uniform(0.6, 1.5, count))), products["min_order"] * 1.5
    )
    products["min_fill_rate"] = sometimes(0.35, rng.uniform(0.5, 0.97, count))
    limits = {"integer": bool(rng.random() < 0.4)}
    if rng.random() < 0.7:
        limits["budget"] = round(float(products["cost"] @ mean * rng.uniform(0.25, 1)))
    if rng.random() < 0.4:
        products["space"] = rng.uniform(0.5, 3, count).round(1)
        limits["space"] = round(float(products["space"] @ mean * rng.uniform(0.3, 1)))
    if rng.random() < 0.3:
        limits["max_products"] = int(rng.integers(count // 3 + 1, count + 1))
    risk = jaxnv.Risk(rng.choice([0.1, 0.25, 0.5]), rng.choice([0.3, 0.7, 1.0])) if rng.random() < 0.25 else None
    return jaxnv.Problem(
        products,
        base.scenarios.demand.T,
        base.substitution,
        constraints=jaxnv.Constraints(**limits),
        risk=risk,
        solver=jaxnv.Settings(**solver),
    )


def shuffled_blocks(
    seed: int, blocks: int, scenarios: int, **solver: object
) -> tuple[jaxnv.Problem, list[jaxnv.Problem]]:
    """A matrix problem made of independent ten-product blocks in shuffled order, and each block by itself."""
    rng = np.random.default_rng([seed, blocks, 2])
    parts = [random_products(rng, 10) for _ in range(blocks)]
    matrices = [random_matrix(rng, rng.uniform(0.1, 0.6, 10)) for _ in parts]
    products = {column: np.concatenate([part[column] for part in parts]) for column in parts[0]}
    products["name"] = np.array([f"p{number}" for number in range(10 * blocks)])
    order = rng.permutation(10 * blocks)
    whole = jaxnv.Problem(
        {column: values[order] for column, values in products.items()},
        jaxnv.Distribution("normal", scenarios=scenarios, seed=seed),
        jaxnv.Substitution("matrix", block_diag(*matrices)[np.ix_(order, order)]),
        solver=jaxnv.Settings(**solver),
    )
    demands = np.split(whole.scenarios.demand[np.argsort(order)], blocks)
    return whole, [
        jaxnv.Problem(part, demand.T, jaxnv.Substitution("matrix", matrix))
        for part, demand, matrix in zip(parts, demands, matrices, strict=True)
    ]


def whole_shop(seed: int, count: int, unequal: bool = False, days: int = 365, **keys: object) -> jaxnv.Problem:
    """A mixed range with a history, in categories of ten, or else of unequal sizes with that mean."""
    rng = np.random.default_rng([seed, count, 5])
    price = 30 ** rng.random(count)
    cost, mean = price * rng.uniform(0.35, 0.7, count), rng.lognormal(2.8, 0.7, count) / price**0.3
    sizes = rng.gamma(3, size=count // 10) if unequal else None
    category = rng.choice(len(sizes), count, p=sizes / sizes.sum()) if unequal else rng.permutation(count) // 10
    products = {"name": [f"p{at}" for at in range(count)], "price": price, "cost": cost, "category": category}
    products |= {"salvage": cost * rng.uniform(0, 0.4, count), "walk_away": rng.uniform(0.4, 0.9, count)}
    products["fixed_cost"] = (price - cost) * mean * rng.uniform(0, 0.5, count)
    sales = rng.poisson(mean * rng.gamma(8, 1 / 8, (days, count))).astype(float)
    return jaxnv.Problem(products, sales, jaxnv.Substitution("similar", within="category"), **keys)
