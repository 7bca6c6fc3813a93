"""Helvacıoğlu (2009): the five cases of Table 5.1, and the studies of section 5.3 beside Tables 5.4 to 5.15.

python -m experiments.helvacioglu2009
"""

import itertools
import time
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

import jaxnv
from experiments.findings import print_table
from experiments.review_cases import HOLDING, thesis_case, thesis_problem
from jaxnv.models.review.keys import baseline_levels
from jaxnv.problem.instances import instance_of

RATES = ("10-10-10-10-10", "30-5-5-5-5", "20-15-5-5-5", "15-15-15-2.5-2.5")
MARGINS = ("10-15-20-40-30", "50-60-70-50-40")
SPANS = {"LL": (10, 10), "HL": (50, 10), "LH": (10, 30), "HH": (50, 30)}  # Table 5.13: the least margin, and the range
FACTORS = {
    "rates": RATES,
    "margins": MARGINS,
    "desired": (85, 90, 95),
    "minimum": (40, 50, 60),
    "δ": (0.4, 0.6, 0.8, 1),
    "K": (-0.5, -0.25, 0, 0.25, 0.5),
    "substitution cost": (0, 10, 20, 30),
}
PERIODS = 64  # simulated in each case, with a seed of its own, so a mean over cases rests on many thousands

# The thesis's mean profits with and without allowing for substitution, in the order of each table's rows.
PRINTED = {
    "5.4": "340.16 324.19",
    "5.5": "358.65 341.04  323.46 303.90  330.99 317.12  347.56 334.70",
    "5.6": """223.33 201.46  175.17 143.75  170.91 152.58  159.79 147.89
              493.98 480.63  471.75 464.06  491.06 481.67  535.34 521.50""",
    "5.7": "325.77 305.89  340.30 323.83  354.41 342.85",
    "5.8": "342.23 324.19  340.27 324.19  337.99 324.19",
    "5.9": "334.13 324.46  338.10 324.31  342.21 324.12  346.21 323.88",
    "5.10": "201.95 180.12  192.20 170.77  182.40 161.42  172.49 152.07  162.44 142.72",
    "5.11": """184.45 162.27  183.01 161.70  181.58 161.14  180.16 160.57  178.74 160.01
               177.33 159.44  175.93 158.88  174.56 158.31  173.20 157.75  171.86 157.18""",
    "5.12": "182.30 161.42  498.03 486.96",
    "5.14": "111.30 104.94  468.04 465.72  169.08 145.87  521.68 506.65",
    "5.15": """265.25 264.23  340.30 336.98  340.27 336.77  283.72 282.61
               265.23 264.23  367.56 337.26  343.70 336.93  283.71 282.61
               265.22 264.23  367.54 337.26  362.50 337.19  283.71 282.61
               265.14 264.23  367.55 337.26  364.47 337.19  326.36 283.17""",
}
TABLE_5_3 = (1789.672, 2242.521, 4706.625, 1640.325, 4430.293)


def design(**factors: Sequence[Any]) -> pd.DataFrame:
    factors = FACTORS | factors
    return pd.DataFrame(itertools.product(*factors.values()), columns=list(factors))


def point(case: dict[str, Any], seed: int) -> dict[str, float]:
    """Section 5.3.1, as the keys of a problem."""
    rates = np.array(case["rates"].split("-"), float)
    if case["margins"] in SPANS:
        least, span = SPANS[case["margins"]]
        margins = least + span * (rates.max() - rates) / (np.ptp(rates) or 1)
    else:
        margins = np.array(case["margins"].split("-"), float)
    cost = 1 - case["K"] * rates / rates.sum()
    profit = cost * margins / 100
    columns = {
        "rate": rates,
        "cost": cost,
        "price": cost + profit,
        "holding_cost": HOLDING * cost,
        "substitution_cost": profit * case["substitution cost"] / 100,
    }
    keys = {f"products.P{at + 1}.{column}": values[at] for column, values in columns.items() for at in range(5)}
    keys |= {
        "review.service_level": case["desired"] / 100,
        "defaults.min_fill_rate": case["minimum"] / 100,
        "review.seed": seed,
    }
    if "substitute" not in case:
        return keys | {"defaults.walk_away": 1 - case["δ"]}
    pairs = ((i, j) for i in range(1, 6) for j in range(1, 5) if i != j)
    return keys | {f"substitution.matrix.P{i}.P{j}": case["δ"] * (j == case["substitute"]) for i, j in pairs}


def prepared(cases: pd.DataFrame) -> tuple[jaxnv.Problem, list[dict[str, float]]]:
    changes = {"review.periods": PERIODS}
    changes |= {"substitution.rule": "matrix", "substitution.matrix": 0} if "substitute" in cases else {}
    seeds = cases.groupby([factor for factor in cases if factor != "minimum"], sort=False).ngroup()
    points = [point(case, seed) for case, seed in zip(cases.to_dict("records"), seeds, strict=True)]
    return thesis_problem([10] * 5).changed(changes), points


def baseline_profits(cases: pd.DataFrame, divide_by_rate: bool = True) -> list[float]:
    """Equation E.1 divides the allowed shortfall by the fill rate. Without that, the levels are a little higher."""
    (problem, points), by_seed = prepared(cases), {}
    for keys in {keys["review.seed"]: keys for keys in points}.values():  # the baseline knows no minimum
        each, rate = problem.changed(keys), keys["review.service_level"]
        levels = baseline_levels(20 * each.products["rate"], rate if divide_by_rate else 1 / (2 - rate))
        by_seed[keys["review.seed"]] = instance_of(each).evaluator(levels > 0).profit(levels)
    return [by_seed[keys["review.seed"]] for keys in points]


def solved(cases: pd.DataFrame) -> pd.DataFrame:
    """The cases with the profit of jaxnv's levels (WS) and of Appendix E's (WOS), on the same customers."""
    began, (problem, points) = time.perf_counter(), prepared(cases)
    table = jaxnv.sweep(problem, pd.DataFrame(points))
    statuses = ", ".join(f"{count:,} {status}" for status, count in table["status"].value_counts().items())
    print(f"One sweep of {len(cases):,} cases took {time.perf_counter() - began:.0f} s: {statuses}.\n", flush=True)
    return cases.assign(WS=table["expected_profit"], WOS=baseline_profits(cases))


def other_reading() -> None:
    means = design().assign(WOS=baseline_profits(design(), divide_by_rate=False)).groupby("desired")["WOS"].mean()
    print(
        f"Table 5.7's WOS if equation E.1 does not divide by the fill rate: {', '.join(map('{:.1f}'.format, means))}."
    )


def beside(table: str, cases: pd.DataFrame, *by: str) -> Iterable[tuple[str, ...]]:
    groups = cases.groupby(list(by), sort=False) if by else [((), cases)]
    for (labels, group), printed in zip(groups, np.array(PRINTED[table].split(), float).reshape(-1, 2), strict=True):
        row = ", ".join(f"{name} {label}" for name, label in zip(by, labels, strict=True)) or "all cases"
        figures = [
            (f"{ws:.1f}", f"{wos:.1f}", f"{ws / wos - 1:.1%}") for ws, wos in (printed, group[["WS", "WOS"]].mean())
        ]
        yield table, row, *figures[0], *figures[1]


def five_cases() -> Iterable[tuple[object, ...]]:
    for number, printed in enumerate(TABLE_5_3, start=1):
        problem, levels = thesis_case(number)
        plan, longer = jaxnv.solve(problem), problem.changed({"review.periods": 20_000})
        ours, theirs = (jaxnv.evaluate(longer, each).expected_profit for each in (plan, levels))
        shown = (", ".join(f"{level:.0f}" for level in each) for each in (levels, plan.orders))
        yield (
            number,
            next(shown),
            f"{printed:.1f}",
            f"{theirs:.1f}",
            next(shown),
            f"{ours:.1f}",
            f"{ours / theirs - 1:+z.3%}",
        )


def main() -> None:
    print_table(
        ("case", "the thesis's levels", "Table 5.3", "simulated here", "jaxnv's levels", "profit", "lead"), five_cases()
    )
    cases = solved(design())
    low = cases[cases["margins"] == MARGINS[0]]  # the means of Tables 5.10 and 5.11 show that they hold only these
    dearer = solved(design(margins=MARGINS[:1], K=[0], **{"substitution cost": range(40, 100, 10)}))
    spans = design(margins=list(SPANS), K=[0])
    # A balanced third of the one-item cases: each minimum meets each value of every other factor equally often.
    third = spans[(spans["desired"] // 5 + spans["minimum"] // 10 + spans.index // 48) % 3 == 0]
    one_item = solved(pd.concat([third.assign(substitute=number) for number in range(1, 5)], ignore_index=True))
    rows = itertools.chain(
        beside("5.4", cases),
        beside("5.5", cases, "rates"),
        beside("5.6", cases.sort_values("margins", kind="stable"), "margins", "rates"),
        beside("5.7", cases, "desired"),
        beside("5.8", cases, "minimum"),
        beside("5.9", cases, "δ"),
        beside("5.10", low, "K"),
        beside("5.11", pd.concat([low, dearer]), "substitution cost"),
        beside("5.12", cases, "margins"),
        beside("5.14", solved(spans), "margins"),
        beside("5.15", one_item, "substitute", "rates"),
    )
    print_table(("table", "cases", "thesis WS", "WOS", "gain", "jaxnv WS", "WOS", "gain"), rows)
    other_reading()


if __name__ == "__main__":
    main()
