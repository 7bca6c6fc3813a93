"""Price and quantity together, with additive demand (Petruzzi and Dada, 1999).

`demand` is the customers who would come at a price of nothing, and each unit of price loses `slope` of them.
"""


def profit(orders, stocked, demand, products, plus, decisions):
    wanted = demand - products["slope"] * decisions["tag"]
    left_over, short = plus(orders - wanted), plus(wanted - orders)
    takings = decisions["tag"] * (orders - left_over) + products["salvage"] * left_over
    return (stocked * (takings - products["shortage_cost"] * short) - products["cost"] * orders).sum()
