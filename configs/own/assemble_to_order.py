"""Assemble to order, with a common part (Gerchak and Henig, 1989).

Parts are bought before demand is known. Each of the first two rows is a finished product and the part that only it
needs. Both also need one of the last row, which goes to the dearer product first.
"""


def profit(orders, stocked, demand, products, plus):
    sellable = orders - plus(orders - demand)
    dearer = sellable[0] - plus(sellable[0] - orders[2])
    cheaper = sellable[1] - plus(sellable[1] - (orders[2] - dearer))
    return products["price"][0] * dearer + products["price"][1] * cheaper - products["cost"] @ orders
