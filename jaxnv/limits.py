"""The largest problems that jaxnv accepts. Larger ones are refused before any work starts."""

from jaxnv.errors import InputError

PRODUCTS = 2_000
PRODUCTS_IN_CATEGORIES = 100_000  # in one season, where customers keep within categories of no more than `PRODUCTS`
INDEPENDENT_DISTRIBUTIONS = 20_000  # and with demand from a distribution, as each takes a dimension of the Sobol points
SCENARIOS = 4_000_000
PRODUCT_SCENARIOS = 50_000_000
SELLER_VARIABLES = 12_000_000
CUSTOMERS = 1_000_000  # in a review period
SIMULATED_PERIODS = 1_000_000
CHAIN_STATES = 20_000_000
CHAIN_WORK = 3e10  # states × products × customers: a few minutes
FILE_BYTES = 2_000_000_000
FILE_CELLS = 200_000_000
WORKBOOK_BYTES = 1_000_000_000
PERIODS_AHEAD = 400
ESTIMATE_CELLS = 1_000_000  # products in all outlets × periods
ESTIMATE_MATRIX_PRODUCTS = 100
LEAD_TIME = 200  # periods, as are the next two
SHELF_LIFE = 4_000
PERIODS_BETWEEN_ORDERS = 100
LEAD_TIMES = 12  # values that one supplier's may take
SUPPLIERS = 500
REPLENISHMENT_SIZE = 8_000_000  # products × (lead time + periods between orders + shelf life)²
DECISIONS = 4_000  # entries of all a user's decisions together
RANDOM_DIMENSIONS = 19_000  # With the products, they must not exceed the 21,201 that SciPy's Sobol points have.
STATE = 100_000  # numbers in the state of a user's simulation
STATE_SEEN = 1_000  # and those of them that the default rule reads for one product: its own, and those of no product
HORIZON = 10_000  # periods
POINTS = 1_000_000
EXHAUSTIVE_PRODUCTS = 22
RANDOM_WALK_PRODUCTS = 16
MAGNITUDE = 1e30  # far above any price or quantity, and far below where their products overflow


def check_size(products: int, scenarios: int = 1, place: str | None = None) -> None:
    for count, limit, what in (
        (products, PRODUCTS_IN_CATEGORIES, "products"),
        (scenarios, SCENARIOS, "scenarios"),
        (products * scenarios, PRODUCT_SCENARIOS, "products × scenarios"),
    ):
        if count > limit:
            raise InputError(f"{count:,} {what} is past the limit of {limit:,}; use fewer", place=place)


def check_estimate_size(cells: int, products_in_a_matrix: int) -> None:
    for count, limit, what, remedy in (
        (cells, ESTIMATE_CELLS, "products in all outlets × periods", "use fewer, with [demand] since or where"),
        (products_in_a_matrix, ESTIMATE_MATRIX_PRODUCTS, "products under a matrix", "use the market-share rule"),
    ):
        if count > limit:
            cause = f"{count:,} {what} is past the limit of {limit:,} for estimating demand; {remedy}"
            raise InputError(cause, place="[demand] columns")


def check_file(count: int, limit: int, what: str, source: str) -> None:
    if count > limit:
        raise InputError(f"has more than the limit of {limit:,} {what}; split it, or sum it by period first", source)


def check_seller_size(products: int, scenarios: int) -> None:
    if (count := products**2 * scenarios) > SELLER_VARIABLES:
        cause = f"{count:,} products² × scenarios is past the seller's limit of {SELLER_VARIABLES:,}; use fewer"
        raise InputError(cause, place="[substitution] directed_by")
