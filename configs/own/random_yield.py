"""Production with proportional random yield (Yano and Lee, 1995), on shared capacities.

Every unit that is started costs money and capacity, and only a random part of each batch is fit to sell.
"""


def profit(orders, stocked, demand, products, plus, random):
    good = random["fit"] * orders
    return (products["price"] * (good - plus(good - demand)) - products["cost"] * orders).sum()
