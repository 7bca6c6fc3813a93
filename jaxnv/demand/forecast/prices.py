"""The features that are the products' price and cost, and how a price moves its rivals' sales and later ones."""

from collections.abc import Sequence

from jaxnv.demand.history.details import EACH_PRODUCT, Details
from jaxnv.demand.history.keys import History
from jaxnv.demand.history.vocabulary import read_name
from jaxnv.errors import AmbiguityError, Reading, listing

MONEY = ("price", "cost")

# With one of these words, a header is about a price and does not hold one.
_OTHER_THINGS = {"rate", "total", "is", "has", "index", "change", "promo", "promotion"}


def money_features(features: Sequence[str], history: History, details: Details | None) -> dict[str, str]:
    """The feature that is the price, and the one that is the cost, if `columns` or their headers say so."""
    found = {}
    for role in MONEY:
        numbers = [each for each in features if details and details.columns[each].kind == "number"]
        if (given := history.headers(role)) is not None:
            meant = [
                each for each in numbers if each.strip().casefold() in (header.strip().casefold() for header in given)
            ]
        else:
            names = {each: read_name(each.replace(EACH_PRODUCT, "")) for each in numbers}
            meant = [
                each
                for each, name in names.items()
                if name.meaning == role and name.generic and not _OTHER_THINGS & set(name.words.split())
            ]
            meant = [each for each in meant if names[each].words == role] or meant
        if len(meant) > 1:
            readings = [Reading(f"{each!r} is", {f"demand.columns.{role}": each}) for each in meant]
            readings.append(Reading("none of them is", {f"demand.columns.{role}": ""}))
            question = f"any of {listing(meant)} could be the {role} that sets a period's margin"
            raise AmbiguityError(question, place="[forecast] features", readings=readings)
        if meant:
            found[role] = meant[0]
    return found
