"""Ma, Sahin, Dallery and Jemai (2015): Table I, and the profits behind it.

python -m experiments.ma2015
"""

import sys

import jaxnv
from experiments.cases import ma_example

COLUMNS = ("independent", "assorted", "substituted", "sequential", "global", "global, correlation 1", "global, pooled")

# For each σ, (assumed profit, assortment size) in the order of COLUMNS. The first five sizes are the paper's
# Table I. The paper only plots its profits, so the rest were recomputed with a separate NumPy program.
EXPECTED = {
    10: ((186.06, 6), (188.64, 5), (191.38, 6), (193.67, 5), (193.67, 5), (188.64, 5), (194.48, 5)),
    20: ((162.13, 6), (165.78, 5), (172.75, 6), (175.84, 5), (175.84, 5), (165.78, 5), (178.66, 4)),
    25: ((150.16, 6), (154.94, 4), (163.44, 6), (166.55, 4), (166.93, 5), (154.94, 4), (171.20, 4)),
    30: ((138.21, 6), (144.25, 4), (154.15, 6), (158.18, 4), (158.18, 4), (144.25, 4), (163.90, 3)),
    40: ((114.73, 6), (123.24, 4), (135.98, 6), (141.81, 4), (141.81, 4), (123.24, 4), (151.88, 3)),
}


def plans(std: float) -> list[jaxnv.Plan]:
    return [
        *jaxnv.compare(ma_example(std)).values(),
        jaxnv.solve(ma_example(std, correlation=1)),
        jaxnv.solve(ma_example(std, transfer="pooled")),
    ]


def main() -> int:
    print("| σ | " + " | ".join(COLUMNS) + " |\n" + "|---" * (len(COLUMNS) + 1) + "|")
    wrong_sizes, worst = 0, 0.0
    for std, expected in EXPECTED.items():
        row = plans(std)
        print(f"| {std} | " + " | ".join(f"{plan.assumed_profit:.2f} ({plan.assortment_size})" for plan in row) + " |")
        for plan, (profit, size) in zip(row, expected, strict=True):
            wrong_sizes += plan.assortment_size != size
            worst = max(worst, abs(plan.assumed_profit / profit - 1))
    print(f"\nAssortment sizes that differ: {wrong_sizes}. Largest difference in profit: {worst:.3%}.")
    return int(wrong_sizes > 0 or worst > 1e-3)


if __name__ == "__main__":
    sys.exit(main())
