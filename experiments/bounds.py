"""How near to the best plan `certify` proves a plan to be, as problems grow.

python -m experiments.bounds
"""

import jaxnv
from experiments import cases

SEEDS = range(3)
SIZES = ((6, 64), (10, 1024), (30, 1024), (100, 1024))


def main() -> None:
    print("| products × scenarios | rule | method | gap | bound over profit |\n" + "|---" * 5 + "|")
    for count, scenarios in SIZES:
        for rule in ("matrix", "market-share"):
            builders = (cases.random_problem, cases.varied_problem)
            problems = (build(seed, count, rule, scenarios) for seed in SEEDS for build in builders)
            plans = [jaxnv.solve(problem, certify=True) for problem in problems]
            plans = [plan for plan in plans if plan.gap is not None]
            methods = " or ".join(sorted({plan.bound_method.partition(",")[0] for plan in plans}))
            gaps, excess = [plan.gap for plan in plans], [plan.upper_bound / plan.objective - 1 for plan in plans]
            ranges = " | ".join(f"{min(each):.1%} to {max(each):.1%}" for each in (gaps, excess))
            print(f"| {count} × {scenarios:,} | `{rule}` | {methods} | {ranges} |", flush=True)


if __name__ == "__main__":
    main()
