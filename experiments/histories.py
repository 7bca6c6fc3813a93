"""Backtests on two real histories from the ddop package. Their prices and substitution are assumed.

python -m experiments.histories
"""

import warnings
from pathlib import Path

import jaxnv
from experiments.findings import print_table

CONFIGS = Path(__file__).parents[1] / "configs"

if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxnv.InputWarning)
    for name in ("restaurant", "bakery"):
        try:
            problem = jaxnv.load(CONFIGS / f"{name}.toml", {"demand.closed": "drop"})
        except jaxnv.InputError as error:
            print(f"Skipped the {name}, whose history is not part of jaxnv: {error}\n")
            continue
        result = jaxnv.backtest(problem)
        print(f"The {name}: {result}\n")
        rows = [
            (policy, f"{profit:.2f}", f"{gain:+.2f} ({low:.2f} to {high:.2f})" * (policy != "mean"), f"{assumed:+.2f}")
            for policy, profit, gain, low, high, assumed in result.to_frame(assumed=True).itertuples(index=False)
        ]
        print_table(("policy", "profit a day", "gain over the mean (95% interval)", "assumed"), rows)
