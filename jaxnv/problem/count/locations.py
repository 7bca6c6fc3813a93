"""Which of a count's locations hold the stock of which of the history's stores."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxnv.demand.history.read import UNNAMED_PART
from jaxnv.errors import AmbiguityError, InputError, Reading, counted, listing, nearest, suggestion
from jaxnv.models.replenishment.keys import Replenishment
from jaxnv.problem.count.known import Known, loose_positions, loosely
from jaxnv.problem.count.lots import Count, how_to_rename
from jaxnv.tables.table import as_text, folded, positions_among

_MOST_READINGS = 8


def stores_of(locations: Sequence[str], stores: Sequence[str], renamed: Mapping[str, Any]) -> np.ndarray:
    """Each location's position among the stores, or -1."""
    labels = [as_text(renamed.get(store, store)) for store in stores]
    exact = np.array(positions_among([place or UNNAMED_PART for place in locations], labels), int)
    loose = loose_positions(locations, {label: at for at, label in enumerate(labels)})
    return np.where((exact < 0) & ~np.isin(loose, exact), loose, exact)


def chosen(count: Count, keys: Replenishment, known: Known, where: Mapping[str, Any]) -> Count:
    """The locations that the user lists, or else that of the one store whose sales are used.

    `where` has the entries of `[demand] where` that no column of the count is headed by.
    """
    count, renamed = count if keys.locations is None else _listed(count, keys.locations), keys.names or {}
    locations = np.array(count.locations, object)
    asked = [as_text(value) for column, value in where.items() if folded(column) == folded(known.outlet)]
    is_own = stores_of(count.locations, asked or [*map(as_text, where.values()), *_only_store(known)], renamed) >= 0
    is_others = ~is_own & (stores_of(count.locations, known.stores, renamed) >= 0)
    if asked and not len(locations) and len(known.stores) > 1:
        return count.noting(f"it names no location, so all of it is taken to be at {known.outlet} {asked[0]!r}")
    if not len(locations) or not (asked or is_own.any()):
        return count
    if is_others.all():
        return count.at([]).noting(f"has nothing for {known.outlet} {asked[0]!r}, so that is taken to have no stock")
    if keys.locations is not None:
        return count.at(locations[~is_others].tolist())
    if not is_own.any():
        readings = [Reading(f"it is {each!r}", {"replenishment.locations": each}) for each in locations[~is_others]]
        question = f"none of its locations is called {asked[0]!r}, like the {known.outlet} whose sales are used"
        raise AmbiguityError(question, count.table.source, count.table.title, readings[:_MOST_READINGS])
    count = count.at(locations[is_own].tolist())
    if not len(unknown := locations[~is_own & ~is_others]):
        return count
    return count.noting(
        f"only the stock at {count.locations[0]!r} is used, as the sales are that store's; to add that at "
        f"{listing(unknown, 4)}, list them in [replenishment] locations"
    )


def _only_store(known: Known) -> tuple[str, ...]:
    return known.stores if len(known.stores) == 1 else ()


def _listed(count: Count, given: Any) -> Count:
    wanted = [as_text(each) for each in (given if isinstance(given, list) else [given])]
    found = stores_of(count.locations, wanted, {})
    for at in np.setdiff1d(np.arange(len(wanted)), found)[:1]:
        remedy = suggestion(wanted[at], count.locations) if count.locations else "it names none; set columns.location"
        raise InputError(f"{wanted[at]!r} is not a location of the count; {remedy}", place="[replenishment] locations")
    return count.at([place for place, at in zip(count.locations, found, strict=True) if at >= 0])


def by_store(
    count: Count, by: str, stores: Sequence[str], keys: Replenishment, ranges: Sequence[np.ndarray] = ()
) -> tuple[list[Count], list[str]]:
    """Each store's own count, and the messages on stores and locations that have no counterpart.

    `ranges` mark the products that each store has sold. It needs no row for any other.
    """
    table, lots = count.table, count.lots
    if not len(table):
        return [count for _ in stores], []
    if table.find(by) is not None:
        labels = table.texts(by)
        count = replace(
            count, lots=lots.assign(location=labels.to_numpy()[lots["row"]]), locations=tuple(labels.unique())
        )
    elif not count.locations:
        table.fail(
            f"has no column {by!r} to say which store holds what; add it, or set [replenishment] columns.location"
        )
    locations = np.array(count.locations, object)
    owner = stores_of(count.locations, stores, keys.names or {})
    parts = [count.at(locations[owner == at].tolist()) for at in range(len(stores))]
    spare, bare = locations[owner < 0].tolist(), [store for at, store in enumerate(stores) if at not in owner]
    near = {store: match for store in bare[:_MOST_READINGS] if (match := _near(store, spare))}
    store, place = next(iter(near.items()), (bare[0], spare[0]) if bare and spare else ("", ""))
    remedy = how_to_rename(store, place) if store else ""
    if len(bare) == len(stores):
        table.fail(f"has {listing(spare, 4)}, and no {by} of the history, such as {store!r}{remedy}")
    notes = []
    if bare:
        guesses = "".join(f" (is {store!r} {place!r}?)" for store, place in list(near.items())[:3])
        notes.append(f"has nothing for {by} {listing(bare)}{guesses}, which is taken to have no stock{remedy}")
    if spare:
        notes.append(f"left out, as no {by} of the history is called so: the stock at {listing(spare)}")
    everywhere = set(count.lacking)
    sold = [set(itertools.compress(count.names, each)) for each in ranges] or [set(count.names)] * len(stores)
    gaps = {
        store: [name for name in part.lacking if name in own and name not in everywhere]
        for store, part, own in zip(stores, parts, sold, strict=True)
    }
    if partial := [f"{listing(names, 3)} in {store!r}" for store, names in gaps.items() if names and store not in bare]:
        more = f"; and others in {counted(len(partial) - 4, 'more store')}" * (len(partial) > 4)
        notes.append(f"taken to have no stock, as they have no row there: {'; '.join(partial[:4])}{more}")
    return parts, [f"{count.source}: {note}" for note in notes]


def _near(store: str, locations: Sequence[str]) -> str | None:
    """A system often adds a word to a store's name, as in "North Store" or "WH/North"."""
    holding = [place for place in locations if f" {loosely(store)} " in f" {loosely(place)} "]
    return holding[0] if holding else nearest(store, locations)
